"""The data files behind a plugin, such as weights: those in its options, and those that it opens.

A file's digest stands for its contents, so a tally never outlives the file that it came from.
"""

import contextlib
import functools
import hashlib
import itertools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import FrameType
from typing import Any, Literal, NamedTuple

from mimo_bench.plugin.options import state_of
from mimo_bench.plugin.sources import digest_of, is_bundled, is_library

# A folder with more files than this is a data set or a workspace. It is not read as a whole.
_MOST_FILES = 1000
_NOT_DATA = (".py", ".pyc", ".pyi", ".so", ".nbi", ".nbc")
_SYSTEM = (
    *("/proc/", "/sys/", "/dev/fd/", "/dev/std", "/etc/"),
    *("/usr/bin/", "/usr/lib/", "/usr/share/fonts/", "/usr/share/zoneinfo/"),
)
_LONGEST_NAME = 4096
_MOST_CALLS = 100_000  # by then a training loop repeats itself, and should run at full speed

_opened: dict[str, bool] | None = None


class DataFile(NamedTuple):
    """It is `written` if the plugin writes it itself, and `recent` if it changed during the run."""

    kind: Literal["read", "recent", "written"]
    digest: str


def option_paths(plugin: object) -> list[Path]:
    """The `Path` values that a plugin holds, directly or in a list, tuple or dictionary."""
    found = []
    for value in state_of(plugin).values():
        items = value.values() if isinstance(value, dict) else value
        many = items if isinstance(value, list | tuple | dict) else [value]
        found += [item for item in many if isinstance(item, Path)]
    return found


def option_digests(plugin: object) -> dict[Path, str]:
    """The digest of each of those that exists."""
    digests = {path: contents_digest(path) for path in option_paths(plugin)}
    return {path: digest for path, digest in digests.items() if digest}


def files_in(path: Path) -> list[Path]:
    """`path` if it is a file, else the files below it. Nothing for the working folder or above."""
    if not path.is_dir():
        return [path] if path.is_file() else []
    if Path.cwd().is_relative_to(path.resolve()):
        return []
    found = list(itertools.islice(filter(Path.is_file, path.rglob("*")), _MOST_FILES + 1))
    return [] if len(found) > _MOST_FILES else sorted(f for f in found if f.suffix != ".pyc")


def contents_digest(path: Path) -> str | None:
    """Of a file or a folder. None if there is nothing to read."""
    with contextlib.suppress(OSError):
        digests = {file: _file_digest(file.absolute(), _stamp(file)) for file in files_in(path)}
        if path in digests:
            return digests[path]
        if digests:
            return digest_of(f"{f.relative_to(path)} {d}".encode() for f, d in digests.items())
    return None


def changed_file(known: Iterable[dict[str, str]]) -> str | None:
    """Says so, if a file no longer has its known digest. A cluster's file may not be here."""
    for name, digest in {pair for files in known for pair in files.items()}:
        if contents_digest(Path(name)) not in (digest, None):
            return f"{name} has changed"
    return None


def _stamp(file: Path) -> tuple[int, ...]:
    status = file.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@functools.lru_cache(4096)
def _file_digest(file: Path, stamp: tuple[int, ...]) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()[:16]


@contextlib.contextmanager
def recording(opened: dict[str, bool]) -> Iterator[None]:
    """Note in `opened` each path that Python or SQLite opens meanwhile, and if it is written."""
    global _opened
    _listen()
    _opened = opened
    try:
        yield
    finally:
        _opened = None


@functools.cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if _opened is None or event not in ("open", "sqlite3.connect"):
            return
        if not isinstance(arguments[0], int):
            path = os.fsdecode(arguments[0])
            is_written = event == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))
            _opened[path] = _opened.get(path, False) or is_written

    sys.addaudithook(hook)


@contextlib.contextmanager
def noting_names(module: str, *, held_too: bool = False) -> Iterator[None]:
    """While `recording`, count a file as read if the plugin passes its name to a library.

    Python does not see what compiled code such as HDF5 opens, but it sees the names. This slows
    Python's calls, so it is not for what is timed.

    Args:
        held_too: also the names that the plugin's functions hold, which they may pass straight to
            compiled code or to another program. Some of those files may never be read.
    """
    opened, before, calls = _opened, sys.gettrace(), itertools.count()
    names: set[str] = set()

    def note(values: Iterable[object]) -> None:
        for value in values:
            # By its type first: `isinstance` would wake a lazy or deprecated object.
            is_name = issubclass(type(value), str | bytes | Path)
            if (
                is_name
                and isinstance(value, str | bytes | Path)
                and sys.getsizeof(value) < _LONGEST_NAME
            ):
                names.add(os.fsdecode(value))

    def on_call(frame: FrameType, *_: object) -> Any:
        owner, caller = _owner(frame, module), frame.f_back
        if owner != "python" and caller and _owner(caller, module) == "plugin":
            if owner == "library":
                with contextlib.suppress(Exception):  # such as bytes that are no name
                    note(_unpacked(frame.f_locals.values(), tuple, dict))
            if next(calls) > _MOST_CALLS:
                sys.settrace(before)
        frame.f_trace_lines = False
        return on_return if held_too and owner == "plugin" else None

    def on_return(frame: FrameType, *_: object) -> Any:
        with contextlib.suppress(Exception):
            note(_held_by(frame))
        return on_return

    if opened is None:
        yield
        return
    sys.settrace(on_call)
    try:
        yield
    finally:
        sys.settrace(before)
        opened |= {name: False for name in names - opened.keys() if os.path.isfile(name)}


def _owner(frame: FrameType, module: str) -> str:
    return _owner_of(frame.f_code.co_filename, frame.f_globals.get("__name__"), module)


@functools.cache
def _owner_of(file: str, name: str | None, plugin: str) -> Literal["python", "plugin", "library"]:
    package = str(name).partition(".")[0]
    if package in sys.stdlib_module_names or is_bundled(package):
        return "python"
    is_own = package == plugin.partition(".")[0] or not is_library(Path(file))
    return "plugin" if is_own else "library"


def _held_by(frame: FrameType) -> Iterator[object]:
    """A function's constants, its variables, the globals that it uses, and its object's fields."""
    code, variables = frame.f_code, frame.f_locals
    used = [frame.f_globals.get(name) for name in code.co_names]
    fields = getattr(variables.get("self"), "__dict__", {}).values()
    return _unpacked([*code.co_consts, *variables.values(), *used, *fields], tuple, list, dict)


def _unpacked(values: Iterable[Any], *containers: type) -> Iterator[object]:
    for value in list(values):
        if type(value) in containers:
            yield from itertools.islice(value.values() if type(value) is dict else value, 100)
        else:
            yield value


def describe(opened: dict[str, bool], since: float) -> dict[str, DataFile]:
    """The data files among `opened`, by name. The run began at the time `since`."""
    found: dict[str, DataFile] = {}
    for path, is_written in opened.items():
        file = Path(path).absolute()
        if path.endswith(_NOT_DATA) or str(file).startswith(_SYSTEM) or is_library(file):
            continue
        with contextlib.suppress(OSError):
            if not file.is_file():
                continue
            if is_written:
                found[name_of(file)] = DataFile("written", "")
            else:
                status, digest = file.stat(), _file_digest(file, _stamp(file))
                # On Windows, st_ctime is the time of creation.
                is_recent = (status.st_mtime if os.name == "nt" else status.st_ctime) > since
                found.setdefault(name_of(file), DataFile("recent" if is_recent else "read", digest))
    return found


def name_of(file: Path) -> str:
    """Relative if it lies below the working folder, so that a project can be moved."""
    whole, here = Path(os.path.abspath(file)), Path.cwd()
    return str(whole.relative_to(here) if whole.is_relative_to(here) else whole)


class KnownFiles:
    """The files that one detector has read. All its workers must have read the same contents.

    A file that changes during a run and was never read before is a plugin's scratch file, such as
    the answer of an outside program. It is not tracked, and nor is one that the plugin writes.
    """

    def __init__(self, digests: dict[str, str]) -> None:
        self.digests = digests
        self._recent: dict[str, str] = {}
        self._written: set[str] = set()

    @classmethod
    def of(cls, plugin: object) -> "KnownFiles":
        """At first, those of its `Path` options."""
        digests = option_digests(plugin).items()
        return cls({name_of(path): digest for path, digest in digests if path.is_file()})

    def conflict(self, described: Mapping[str, DataFile]) -> str | None:
        """Take in a worker's report. Returns a file that has been read with two contents."""
        for name, (kind, digest) in described.items():
            if kind == "written" and len(self._written) < _MOST_FILES:
                self._written.add(name)
                self.digests.pop(name, None)
            if kind == "written" or name in self._written:
                continue
            if kind == "read" and len(self.digests) < _MOST_FILES:
                self.digests.setdefault(name, digest)
            elif len(self._recent) < _MOST_FILES:
                self._recent.setdefault(name, digest)
            known = self.digests.get(name)
            if known is not None and {digest, self._recent.get(name, digest)} != {known}:
                return name
        return None
