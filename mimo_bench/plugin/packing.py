"""A detector or channel model packed for another process."""

import io
import pickle
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle

from mimo_bench.errors import DetectorError
from mimo_bench.plugin.data_files import contents_digest, files_in, noting_names, option_digests
from mimo_bench.plugin.numba_cache import guard_numba_cache
from mimo_bench.plugin.options import state_of
from mimo_bench.plugin.sources import (
    PluginFile,
    file_of,
    installed_digest,
    locate,
    temporary_folder,
)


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


@dataclass(frozen=True)
class PackedHolder:
    """A pickled object of the host, without the plugins that it holds. `plugins` numbers those."""

    pickled: bytes
    plugins: frozenset[int]

    @classmethod
    def pack(cls, holder: object, numbers: Mapping[int, int]) -> "PackedHolder":
        """`numbers` gives the number of each plugin, by its `id`."""
        file, held = io.BytesIO(), set()

        class Pickler(pickle.Pickler):
            def persistent_id(self, value: object) -> int | None:
                held.add(number := numbers.get(id(value)))
                return number

        Pickler(file).dump(holder)
        return cls(file.getvalue(), frozenset(each for each in held if each is not None))

    def open(self, plugin: Callable[[int], object]) -> object:
        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> object:
                return plugin(number)

        return Unpickler(io.BytesIO(self.pickled)).load()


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
