"""Each use of another library's private names works as expected, and has its fallback."""

import atexit
import contextlib
import ctypes
import functools
import re

import numba
import pytest
from numba.core import caching, event

from mimo_bench.plugin import numba_cache, patches
from mimo_bench_detectors import jit
from mimo_bench_detectors.convex import blas
from tests.run import test_compiling
from tests.run.test_compiling import result, write
from tests.support import ROOT

cache = test_compiling.cache
pytestmark = pytest.mark.usefixtures("here")


def test_the_libraries_are_as_expected():
    assert patches._has_patched_cache(numba_cache._is_guarded, numba_cache._CheckedFiles)
    assert {"_nrt", "no_cfunc_wrapper"} <= jit._SUBROUTINE.keys()
    assert callable(atexit._run_exitfuncs)


def test_numba_tells_when_it_compiles(monkeypatch):
    seen, listeners = [], []

    @contextlib.contextmanager
    def noting(kind):
        seen.append(kind)
        yield
        seen.append("end")

    monkeypatch.setattr(
        event, "register", lambda *pair, real=event.register: (listeners.append(pair), real(*pair))
    )
    for kind in ("compiler_lock", "compile"):
        patches.around_numba(f"numba:{kind}", functools.partial(noting, kind))
    monkeypatch.undo()
    inner = numba.njit(lambda: 1)
    numba.njit(lambda: inner()).compile(sig=())
    for pair in listeners:
        event.unregister(*pair)
    assert seen == ["compiler_lock", "compile", "end", "end"]


@pytest.mark.parametrize("change", ["a renamed helper", "a new method", "a renamed class"])
def test_with_another_numba_old_code_is_still_never_run(monkeypatch, change):
    class Files(caching.IndexDataCacheFile):
        if change == "a new method":
            load_many = caching.IndexDataCacheFile.load
        if change == "a renamed helper":
            _dump = property()

    patched = caching.Cache.__init__
    original = patched.__closure__[patched.__code__.co_freevars.index("original")].cell_contents
    monkeypatch.setattr(caching.Cache, "__init__", original)
    monkeypatch.setattr(patches, "_has_patched_cache", patches._has_patched_cache.__wrapped__)
    monkeypatch.setenv("NUMBA_CACHE_DIR", "")
    for weight in (1, -1):
        with monkeypatch.context() as changed:
            changed.setattr(caching, "IndexDataCacheFile", Files)
            if change == "a renamed class":
                changed.delattr(caching, "Cache")
            numba_cache.guard_numba_cache()
        assert caching.Cache.__init__ is original
        write(weight=weight)
        assert result() == weight


def test_an_unknown_option_is_left_out(monkeypatch):
    assert jit._if_known("_renamed", False) == {}
    monkeypatch.delattr(numba.core.cpu, "CPUTargetOptions")
    assert jit._if_known("_nrt", False) == {}


def test_no_other_file_imports_numbas_internals():
    sources = [*ROOT.glob("mimo_bench/**/*.py"), *ROOT.glob("plugins/mimo_bench_*/**/*.py")]
    using = {each.name for each in sources if re.search(r"numba\.core", each.read_text("utf-8"))}
    assert using == {"patches.py", "jit.py"}


def test_a_lapack_that_reads_other_integers_is_refused():
    @ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)
    def big_end_first(letter, size, matrix, stride, status):
        """It would read a size of 0, and do nothing."""

    with pytest.raises(ImportError, match="unknown width"):
        blas.check_integers(ctypes.cast(big_end_first, ctypes.c_void_p).value)
