"""Every use of another library's private names. If one changes, a run is slower but still right.

tests/run/test_patches.py fails when that happens.
"""

import atexit
import contextlib
import functools
import inspect
import os
import sys
import threading
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, Protocol

from mimo_bench.plugin.sources import temporary_folder


class CacheFiles(Protocol):
    """What Numba asks of the files behind a cached function."""

    def load(self, key: tuple[object, ...]) -> object: ...
    def save(self, key: tuple[object, ...], data: object) -> None: ...
    def flush(self) -> None: ...


# From a function's module, the start of its files' paths, and Numba's way to pickle its code.
MakeFiles = Callable[[str, Path, Callable[[object], bytes]], CacheFiles]


def run_exit_handlers() -> None:
    """For an exit that Python does not make itself. Otherwise temporary files would stay."""
    with contextlib.suppress(Exception):
        atexit._run_exitfuncs()


def with_numba(action: Callable[[], object]) -> None:
    """Do this now, or when Numba is first imported. Many workers never need it."""
    if "numba" in sys.modules:
        action()
        return
    if _AfterNumba not in sys.meta_path:
        sys.meta_path.insert(0, _AfterNumba)
    if action not in _AfterNumba.actions:
        _AfterNumba.actions.append(action)


class _AfterNumba:
    actions: list[Callable[[], object]] = []  # noqa: RUF012

    @classmethod
    def find_spec(cls, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        finders = [each for each in sys.meta_path if each is not cls] if name == "numba" else []
        spec = next(filter(None, (each.find_spec(name, None) for each in finders)), None)
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_act(module: ModuleType) -> None:
                execute(module)
                for action in cls.actions:
                    action()

            vars(spec.loader)["exec_module"] = execute_and_act
        return spec


def around_numba(kind: str, context: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
    """Be in `context` during each of Numba's events of this kind; nested ones count as one."""
    stack, guard, depth = contextlib.ExitStack(), threading.Lock(), 0

    def on_start(*_: object) -> None:
        nonlocal depth
        with guard:
            depth += 1
            if depth == 1:
                stack.enter_context(context())

    def on_end(*_: object) -> None:
        nonlocal depth
        with guard:
            depth -= 1
            if depth == 0:
                stack.close()

    def listen() -> None:
        with contextlib.suppress(Exception):  # `warm_up` then still keeps compiling out of timings
            from numba.core import event

            methods = {"on_start": on_start, "on_end": on_end}
            event.register(kind, type("Listener", (event.Listener,), methods)())

    with_numba(listen)


def replace_cache_files(applies: Callable[[str], bool], make: MakeFiles) -> None:
    """Use `make`'s files for the functions of each module that `applies` to.

    If this Numba is not as expected, then its cache moves to a new, empty folder instead.
    """
    if not _has_patched_cache(applies, make):
        with contextlib.suppress(OSError):
            folder = temporary_folder()
            os.environ["NUMBA_CACHE_DIR"] = sys.modules["numba"].config.CACHE_DIR = folder


@functools.cache
def _has_patched_cache(applies: Callable[[str], bool], make: MakeFiles) -> bool:
    """`njit`, `vectorize`, `guvectorize` and `cfunc` all keep their code through one class."""

    def parts(cache: Any) -> tuple[Path, Callable[[object], bytes]]:
        return Path(cache.cache_path, cache._impl.filename_base), cache._cache_file._dump

    def methods(cls: type) -> dict[str, list[str]]:
        members = inspect.getmembers(cls, inspect.isfunction)
        return {name: [*inspect.signature(f).parameters] for name, f in members if name[0] != "_"}

    def initialise(cache: Any, py_func: FunctionType) -> None:
        if not applies(py_func.__module__):
            original(cache, py_func)
            return
        try:
            original(cache, py_func)
        except RuntimeError:  # no folder can be written
            cache.disable()
        else:
            cache._cache_file = make(py_func.__module__, *parts(cache))
            cache.save_overload = functools.partial(save_if_possible, cache)

    def save_if_possible(cache: Any, *arguments: object) -> None:
        with contextlib.suppress(OSError):  # its folder may be gone
            type(cache).save_overload(cache, *arguments)

    try:
        from numba.core.caching import Cache, FunctionCache

        original, example = Cache.__init__, FunctionCache(run_exit_handlers)
        parts(example)
        example.disable()
        example.save_overload(None, None)
        if [*inspect.signature(original).parameters] != ["self", "py_func"]:
            return False
        if methods(type(example._cache_file)) != methods(CacheFiles):
            return False
        Cache.__init__ = initialise
    except Exception:
        return False
    return True
