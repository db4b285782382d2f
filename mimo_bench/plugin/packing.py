"""A detector or channel model packed for another process."""

import pickle
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from mimo_bench.errors import DetectorError
from mimo_bench.plugin.code import PluginFile, file_of, installed_digest, locate, temporary_folder
from mimo_bench.plugin.data_files import contents_digest, files_in, noting_names, option_digests
from mimo_bench.plugin.numba_cache import guard_numba_cache
from mimo_bench.plugin.options import state_of


@dataclass(frozen=True)
class PackedPlugin:
    """A pickled plugin. Its code travels as a `file`, is inside the pickle, or is installed.

    Attributes:
        module: the name of the module of its class.
        packages: the digest of each top-level package that must be the same on the other side.
        data: for each `Path` option, its digest and its files by their paths below it.
    """

    pickled: bytes
    module: str
    file: PluginFile | None
    packages: dict[str, str]
    data: dict[Path, tuple[str, dict[Path, bytes]]] = field(default_factory=dict)

    @classmethod
    def pack(cls, plugin: object, with_data: bool = False) -> "PackedPlugin":
        """`with_data` is for another machine, which may lack the files of its `Path` options."""
        name = type(plugin).__module__
        data = {
            path: (digest, {each.relative_to(path): each.read_bytes() for each in files_in(path)})
            for path, digest in (option_digests(plugin) if with_data else {}).items()
        }
        if file := file_of(name):
            return cls(cloudpickle.dumps(plugin), name, file, {}, data)
        if locate(name):
            packages = {name.partition(".")[0]: installed_digest(name)}
            return cls(cloudpickle.dumps(plugin), name, None, packages, data)
        return cls(_by_value(plugin), name, None, {}, data)

    def open(self) -> Any:
        changed = [name for name, known in self.packages.items() if installed_digest(name) != known]
        if self.file is not None and not self.file.has_same_neighbours():
            changed.append(f"the modules beside {self.file.path}")
        if changed:
            raise other_code(changed[0])
        guard_numba_cache(self.module)
        with noting_names(self.module):
            if self.file is not None:
                self.file.load()
            return pickle.loads(self.pickled)

    def restore_data(self, plugin: object) -> None:
        """Point each `Path` option whose file is missing or different here to a copy of it."""
        copies = {}
        for path, (digest, files) in self.data.items():
            if contents_digest(path) != digest:
                copies[path] = Path(temporary_folder(), path.name)
                for below, contents in files.items():
                    (copies[path] / below).parent.mkdir(parents=True, exist_ok=True)
                    (copies[path] / below).write_bytes(contents)

        def moved(value: Any) -> Any:
            if type(value) is dict:
                return {key: moved(item) for key, item in value.items()}
            if type(value) in (list, tuple):
                return type(value)(map(moved, value))
            return copies.get(value, value) if isinstance(value, Path) else value

        for name, value in state_of(plugin).items() if copies else ():
            object.__setattr__(plugin, name, moved(value))


def other_code(what: str) -> DetectorError:
    return DetectorError(
        f"a worker has other code for {what} than this run started with; have the same version "
        "everywhere, and run again"
    )


def _by_value(plugin: object) -> bytes:
    name = type(plugin).__module__
    if name not in sys.modules or name in cloudpickle.list_registry_pickle_by_value():
        return bytes(cloudpickle.dumps(plugin))
    cloudpickle.register_pickle_by_value(sys.modules[name])
    try:
        return bytes(cloudpickle.dumps(plugin))
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[name])
