"""Where a plugin's source lives, its digest, and loading a plugin that is one Python file."""

import ast
import atexit
import contextlib
import functools
import hashlib
import importlib
import os
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder, all_suffixes
from pathlib import Path
from types import ModuleType

from mimo_bench.errors import InputError

_OURS = (
    "mimo_bench",
    "mimo_bench_channels",
    "mimo_bench_codes",
    "mimo_bench_detectors",
    "mimo_bench_paper",
)
_STANDARD = sysconfig.get_path("stdlib")
_CODE_SUFFIXES = tuple(suffix for suffix in all_suffixes() if suffix != ".pyc")

_STAND_IN = """\
import sys
from mimo_bench.plugin.sources import PluginFile
from mimo_bench.plugin.numba_cache import guard_numba_cache
guard_numba_cache()
del sys.modules[__name__]
{!a}.load()
"""

_folders: set[str] = set()  # that plugin files have put on sys.path
_imported: dict[str, str] = {}  # the digest of each neighbour that they have imported


@dataclass(frozen=True)
class PluginFile:
    """A `--plugin` file, read once so that every worker runs the same text.

    `neighbours` names the modules beside it that it imports, with their digests.
    """

    path: str
    source: bytes
    neighbours: tuple[tuple[str, str], ...]

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "PluginFile":
        file = Path(os.path.expanduser(path))
        try:
            source = file.read_bytes()
            return cls(str(file.resolve()), source, _neighbours(file.resolve(), source))
        except OSError as error:
            raise InputError(
                f"cannot read the plugin {file}: {error.strerror}; give the path of a .py file"
            ) from error

    @property
    def digest(self) -> str:
        return digest_of([self.source, repr(self.neighbours).encode()])

    def has_same_neighbours(self) -> bool:
        """Whether they are here, and now, as they were when the file was read."""
        return set(self.neighbours) <= set(_neighbours(Path(self.path), self.source))

    def load(self) -> ModuleType:
        """Run the file as a module, under a name that no other file or text can have."""
        self._prepare_imports()
        name = f"mimo_bench_plugin_{digest_of([os.fsencode(self.path), self.digest.encode()])}"
        self._make_importable(name)
        if name in sys.modules:
            return sys.modules[name]
        module = ModuleType(name)
        module.__file__ = self.path
        vars(module)["__plugin_file__"] = self
        sys.modules[name] = module
        try:
            exec(compile(_text(self.source), self.path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        return module

    def _make_importable(self, name: str) -> None:
        """A plugin's own pool needs that, unless it forks. Its processes inherit `sys.path`."""
        if PathFinder.find_spec(name) is None:
            with contextlib.suppress(OSError):
                folder = _stand_ins(os.getpid())
                os.makedirs(folder, exist_ok=True)  # old temporary files get cleaned away
                Path(folder, f"{name}.py").write_text(_STAND_IN.format(self), "ascii")
                if folder not in sys.path:
                    sys.path.append(folder)
                importlib.invalidate_caches()

    def _prepare_imports(self) -> None:
        """Let it import its own neighbours as they are now, not same-named ones of another run."""
        folder = os.path.dirname(self.path)
        if folder in _folders or folder not in sys.path:
            _folders.add(folder)
            others = [each for each in sys.path if each in _folders - {folder}]
            sys.path[:] = [each for each in sys.path if each not in _folders] + [folder, *others]
        for name, digest in self.neighbours:
            if _imported.setdefault(name, digest) != digest:
                _imported[name] = digest
                for loaded in [each for each in sys.modules if each.partition(".")[0] == name]:
                    del sys.modules[loaded]
        importlib.invalidate_caches()


def temporary_folder() -> str:
    """A new one, which is removed when this process exits."""
    folder = tempfile.mkdtemp(prefix="mimo-bench-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def _stand_ins(process: int) -> str:
    return temporary_folder()


def file_of(module_name: str) -> PluginFile | None:
    """The plugin file behind a loaded module, if it came from one."""
    return getattr(sys.modules.get(module_name), "__plugin_file__", None)


def refuse_shared_names(files: list[PluginFile]) -> None:
    """Python holds one module of a name, so two plugins would silently share the first."""
    seen: dict[str, tuple[str, str]] = {}
    for file in files:
        for name, digest in file.neighbours:
            first_digest, first_path = seen.setdefault(name, (digest, file.path))
            if first_digest != digest:
                raise InputError(
                    f"{first_path} and {file.path} each import a different {name}; rename one"
                )


def locate(module_name: str) -> Path | None:
    """The file or folder from which a fresh process would import this module's top package."""
    top = module_name.partition(".")[0]
    if top in ("", "__main__"):
        return None
    spec = next(filter(None, (finder.find_spec(top, None) for finder in sys.meta_path)), None)
    if spec is None:
        return None
    if spec.submodule_search_locations:
        return Path(next(iter(spec.submodule_search_locations)))
    return Path(spec.origin) if spec.has_location and spec.origin else None


def is_library(path: Path) -> bool:
    return path.is_relative_to(_STANDARD) or bool(
        {"site-packages", "dist-packages"} & {*path.parts}
    )


def is_bundled(module_name: str) -> bool:
    return module_name.partition(".")[0] in _OURS


def forget_user_modules() -> None:
    """Have the user's own modules imported afresh, with whatever files they read as they load."""
    files = {
        name: file
        for name, module in list(sys.modules.items())
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
    }
    kept = {"__main__", "__mp_main__", *_OURS}
    own: set[str] = set()
    for name, file in files.items():
        top = name.partition(".")[0]
        if top not in kept and top not in sys.stdlib_module_names:
            # Compiled code cannot be loaded twice.
            is_fixed = file.endswith(tuple(EXTENSION_SUFFIXES)) or is_library(Path(file))
            if name == top and not is_fixed:  # a library from `pip install --target`
                is_fixed = any(Path(file).parent.parent.glob(f"{top}-*.dist-info"))
            (kept if is_fixed else own).add(top)
    for name in list(sys.modules):
        if name.partition(".")[0] in own - kept:
            del sys.modules[name]


def installed_digest(module_name: str) -> str:
    """A digest of all the code in the top-level package of a module, as it is on disk now."""
    path = locate(module_name)
    if path is None:
        return ""
    if path.is_file():  # a library's neighbours are all the other libraries
        return digest_of([path.read_bytes()]) if is_library(path) else PluginFile.read(path).digest
    sources = tuple(_sources_in(os.fspath(path)))
    return _remembered_digest(sources) if is_bundled(module_name) else digest_of(sources)


def _sources_in(folder: str) -> Iterator[bytes]:
    """In the order of their paths. A run reads them often, and `pathlib` would triple the time."""
    entries = []
    with contextlib.suppress(OSError):
        entries = sorted(os.scandir(folder), key=lambda entry: os.path.normcase(entry.name))
    for entry in entries:
        if entry.is_dir(follow_symlinks=False):
            yield from _sources_in(entry.path)
        elif entry.name.endswith(_CODE_SUFFIXES) and entry.is_file():
            with open(entry, "rb", buffering=0) as file:
                yield file.read()


@functools.lru_cache(len(_OURS))
def _remembered_digest(sources: tuple[bytes, ...]) -> str:
    return digest_of(sources)


def digest_of(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(len(part).to_bytes(8, "little") + part)
    return digest.hexdigest()[:16]


def _text(source: bytes) -> str | bytes:
    # PowerShell's `>` writes UTF-16, which Python itself does not read.
    return source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source


def _neighbours(path: Path, source: bytes) -> tuple[tuple[str, str], ...]:
    found: dict[str, str] = {}
    unread = [source]
    while unread:
        for name in _imports(unread.pop()) - found.keys() - {"mimo_bench", path.stem}:
            files = [path.parent / f"{name}.py", *sorted((path.parent / name).rglob("*.py"))]
            if sources := [file.read_bytes() for file in files if file.is_file()]:
                found[name] = digest_of(sources)
                unread += sources
    return tuple(sorted(found.items()))


def _imports(source: bytes) -> set[str]:
    names: set[str] = set()
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(_text(source))):
            if isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
    return {name.partition(".")[0] for name in names}
