"""Keeps a plugin's functions with Numba's `cache=True` from running old machine code.

Numba watches only the file of the function itself. It misses an edit to a function that is called
from another file, and new weights in a global array, which are compiled in. And after a failed
write, or writes from two machines, its index can point to old code or to another processor's.
"""

import contextlib
import functools
import glob
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType

from mimo_bench.plugin import patches
from mimo_bench.plugin.sources import digest_of, file_of, installed_digest, is_bundled, is_library

_TURN_SECONDS = 120

_packages: set[str] = set()  # of the plugins that are not bundled
_turns: list[Callable[[Path], None]] = []


def guard_numba_cache(module: str = "__main__") -> None:
    """Call this before a plugin's module is imported. Any but a bundled one extends the guard to
    the user's own modules, which it may import."""
    if not is_bundled(module):
        _packages.add(module.partition(".")[0])
    patches.with_numba(_replace_files)


def _replace_files() -> None:
    patches.replace_cache_files(_is_guarded, _CheckedFiles)


@contextlib.contextmanager
def taking_turns(parent: int) -> Iterator[None]:
    """Meanwhile, a worker that needs what another of this `parent` is compiling waits, and then
    finds the code on disk. Other runs have other locks, so a suspended run stalls none."""

    def take(path: Path) -> None:
        import filelock

        _turns.clear()  # with one lock each, two workers never wait for each other
        lock = path.with_suffix(f".{parent}.lock")
        with contextlib.suppress(OSError, NotImplementedError):  # taking turns only saves work
            stack.callback(_remove, lock)
            stack.enter_context(filelock.FileLock(lock, timeout=_TURN_SECONDS))

    with contextlib.ExitStack() as stack:
        _turns.append(take)
        stack.callback(_turns.clear)
        yield


class _CheckedFiles:
    """One file for each signature and processor, and no index.

    It starts with a checksum of the code and of all that this was compiled from and for. So a file
    that is stale, foreign or damaged is a miss, and is overwritten.
    """

    def __init__(self, module: str, stem: Path, dumps: Callable[[object], bytes]) -> None:
        self._module, self._stem, self._dumps = module, stem, dumps
        self._bundled = _bundled_digest(module) if is_bundled(module) else None

    def load(self, key: tuple[object, ...]) -> object:
        if (code := self._read(key)) is None and _turns:
            _turns[0](self._path(key))
            code = self._read(key)
        with contextlib.suppress(Exception):  # it may name a module that is no longer loaded
            return pickle.loads(code) if code else None
        return None

    def save(self, key: tuple[object, ...], data: object) -> None:
        copy = self._stem.with_name(f"{uuid.uuid4().hex[:16]}.tmp")
        with contextlib.suppress(Exception):  # the function runs all the same
            code = self._dumps(data)
            copy.write_bytes(self._checksum(key, code) + b"\n" + code)
            os.replace(copy, self._path(key))
        _remove(copy)

    def flush(self) -> None:
        for path in self._stem.parent.glob(f"{glob.escape(self._stem.name)}.*.nbc"):
            _remove(path)

    def _read(self, key: tuple[object, ...]) -> bytes | None:
        with contextlib.suppress(OSError):
            checksum, _, code = self._path(key).read_bytes().partition(b"\n")
            if checksum == self._checksum(key, code):
                return code
        return None

    def _path(self, key: tuple[object, ...]) -> Path:
        return Path(f"{self._stem}.{digest_of([repr(key[:2]).encode()])}.nbc")

    def _checksum(self, key: tuple[object, ...], code: bytes) -> bytes:
        versions = [sys.modules[name].__version__ for name in ("numba", "numpy")]
        origin = key, versions, self._bundled or _code_digest(self._module)
        return digest_of([repr(origin).encode(), code]).encode()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def _is_guarded(module_name: str) -> bool:
    return is_bundled(module_name or "") or _is_users(module_name or "")


def _is_users(module_name: str) -> bool:
    file = getattr(sys.modules.get(module_name), "__dict__", {}).get("__file__")
    if not _packages or not isinstance(file, str) or is_bundled(module_name):
        return False
    return module_name.partition(".")[0] in _packages or not is_library(Path(file))


_package_digest = functools.cache(installed_digest)


def _bundled_digest(module_name: str) -> str:
    """Of its package, and of the bundled plugins from which it has imported a function."""
    values = vars(sys.modules[module_name]).values()
    names = {module_name, *(each.__module__ for each in values if type(each) is FunctionType)}
    packages = {name.partition(".")[0] for name in names if name and is_bundled(name)}
    return " ".join(map(_package_digest, sorted(packages - {"mimo_bench"})))


def _code_digest(module_name: str) -> str:
    """Of the module with what it imports, and of the arrays and numbers in the user's globals."""
    import numpy as np

    file = file_of(module_name)
    own_file = getattr(sys.modules.get(module_name), "__file__", None) or __file__
    code = (
        file.digest if file else installed_digest(module_name) + Path(own_file).read_text("latin1")
    )
    parts = [module_name.encode(), code.encode()]
    seen, unread = set(), [module_name]
    while unread:
        if (name := unread.pop()) in seen or not _is_users(name):
            continue
        seen.add(name)
        for key, value in list(vars(sys.modules[name]).items()):
            if isinstance(value, np.ndarray) and value.dtype != object:
                parts += [f"{key}{value.dtype}{value.shape}".encode(), value.tobytes()]
            elif isinstance(value, int | float | complex | str | bytes | np.generic | tuple):
                with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
                    parts.append(f"{key}{value!r}".encode())
            elif isinstance(value, ModuleType):
                unread.append(value.__name__)
            elif callable(value):  # compiled or not
                unread.append(getattr(getattr(value, "__wrapped__", value), "__module__", "") or "")
    return digest_of(parts)
