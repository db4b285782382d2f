"""Finds plugins. One that fails to load does not stop the others."""

import dataclasses
import inspect
import os
import re
import traceback
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import pluggy

from mimo_bench.errors import InputError, one_line, unknown
from mimo_bench.parameters import Paths
from mimo_bench.plugin import hooks
from mimo_bench.plugin.contract import Channel, Code, Detector, Impairment
from mimo_bench.plugin.function import FunctionDetector
from mimo_bench.plugin.numba_cache import guard_numba_cache
from mimo_bench.plugin.options import defaults_of
from mimo_bench.plugin.sources import PluginFile, locate, refuse_shared_names
from mimo_bench.scenario import constellation
from mimo_bench.scenario.constellation import Constellation

BUNDLED = "mimo-bench"

Offered = TypeVar("Offered", covariant=True)


class Origin(NamedTuple):
    """Where a plugin came from: a distribution with its version, or a file."""

    name: str
    version: str | None = None
    is_file: bool = False

    def __str__(self) -> str:
        return self.name if self.version is None else f"{self.name} {self.version}"


class NameTable(Generic[Offered]):
    """What the plugins offer of one kind, such as detectors or channel models, by name.

    A plugin may have taken a name before a later release bundled something under it. So a plugin's
    offer replaces a bundled one, unless the bundled module lists the name in `RESERVED_NAMES`.

    Attributes:
        offers: name → each (class or constellation, origin) that claims it.
        replaced: the names whose bundled offer a plugin has replaced.
    """

    def __init__(self, kind: str, base: type[Offered], hook: str) -> None:
        self.kind, self.base, self.hook = kind, base, hook
        self.offers: dict[str, list[tuple[Any, Origin]]] = {}
        self.reserved: set[str] = set()
        self.replaced: set[str] = set()

    def check(self, item: Any) -> None:
        """Raise TypeError unless the host can use `item`."""
        if self.base is Path:
            if not isinstance(item, str | os.PathLike) or not os.path.isfile(item):
                raise TypeError(f"offer the paths of suite files, not {item!r}")
            return
        if self.base is Constellation:
            if not isinstance(item, Constellation):
                raise TypeError(f"offer Constellation(name, points, labels), not {item!r}")
            return
        if not (isinstance(item, type) and issubclass(item, self.base)):
            hint = "; wrap a function in as_detector" if inspect.isfunction(item) else ""
            raise TypeError(f"offer subclasses of {self.base.__name__}, not {item!r}{hint}")
        name = getattr(item, "name", None)
        if not isinstance(name, str) or not re.fullmatch(r"[^\s:,]([^:,]*[^\s:,])?", name):
            raise TypeError(f'give {item.__name__} a name without ":" or ",", as in name = "mine"')
        if name.lower() == "all":
            raise TypeError(f"rename {item.__name__}: 'all' stands for every detector")
        if inspect.isabstract(item):
            missing = ", ".join(sorted(vars(item)["__abstractmethods__"]))
            raise TypeError(f"{item.__name__} must define {missing}")

    def key(self, name: str) -> str:
        return constellation.spelling(name) if self.base is Constellation else name.lower()

    def add(self, item: Any, origin: Origin) -> None:
        name = self.key(Path(item).stem if self.base is Path else item.name)
        claims = self.offers.setdefault(name, [])
        if any(other is item for other, _ in claims):
            return
        if claims and claims[0][1].name == BUNDLED and name not in self.reserved:
            self.replaced.add(name)
            del claims[0]
        claims.append((item, origin))

    def clash(self, name: str) -> str | None:
        """What is wrong, if several plugins claim `name`."""
        if len(self.offers[name]) == 1:
            return None
        claims = " and ".join(
            f"{origin} ({getattr(item, '__name__', item)})" for item, origin in self.offers[name]
        )
        return f"the {self.kind} name '{name}' is claimed by {claims}; rename or remove one"

    def find(self, name: str) -> tuple[Any, Origin]:
        if name not in self.offers:
            raise unknown(self.kind, name, self.offers)
        if clash := self.clash(name):
            raise InputError(clash)
        return self.offers[name][0]


class Registry:
    """All that the installed plugins and the given plugin files offer.

    A light one lacks the bundled detectors, whose import of Numba takes a second.

    Attributes:
        broken: the name, the reason and the origin of each plugin that failed to load.
    """

    def __init__(self, files: Paths = (), is_light: bool = False) -> None:
        self.detectors = NameTable("detector", Detector, "mimo_detectors")  # type: ignore[type-abstract]
        self.channels = NameTable("channel model", Channel, "mimo_channels")  # type: ignore[type-abstract]
        self.constellations = NameTable("modulation", Constellation, "mimo_constellations")
        self.codes = NameTable("code", Code, "mimo_codes")  # type: ignore[type-abstract]
        self.impairments = NameTable("impairment", Impairment, "mimo_impairments")
        self.suites = NameTable("suite", Path, "mimo_suites")
        self.broken: list[tuple[str, str, Origin]] = []
        self.tables = [each for each in vars(self).values() if isinstance(each, NameTable)]
        self._manager = pluggy.PluginManager(hooks.PROJECT)
        self._manager.add_hookspecs(hooks)

        points = entry_points(group=hooks.PROJECT)
        metadata = {dist: dist.metadata for dist in {each.dist for each in points} if dist}
        origins = {dist: Origin(each["Name"], each["Version"]) for dist, each in metadata.items()}
        installed = [(origins[each.dist], each) for each in points if each.dist]
        installed.sort(key=lambda each: (each[0].name != BUNDLED, each[0].name))
        for origin, point in installed:
            if is_light and origin.name == BUNDLED and point.name == "detectors":
                for path in (locate(point.module) or Path()).glob("suites/*.toml"):
                    self.suites.add(path, origin)
            else:
                self._load(point.name, origin, point.load)
        paths = [files] if isinstance(files, str | os.PathLike) else files
        self.files = list(dict.fromkeys(PluginFile.read(path) for path in paths))
        refuse_shared_names(self.files)
        for file in self.files:
            self._load(os.path.basename(file.path), Origin(file.path, is_file=True), file.load)

        # A clash between installed plugins is an error only when the name is used. A file was
        # asked for, so its clash is one at once.
        for table in self.tables:
            for name, claims in table.offers.items():
                if any(origin.is_file for _, origin in claims):
                    table.find(name)

    @property
    def all_detectors(self) -> list[str]:
        """The names that `all` stands for: not a bundled one that has an option with no default."""
        return [
            name
            for name, ((cls, origin), *_) in self.detectors.offers.items()
            if origin.name != BUNDLED or dataclasses.MISSING not in defaults_of(cls).values()
        ]

    def origin_of(self, cls: type) -> Origin:
        """The origin of a detector class that was handed over in Python."""
        claims = (claim for each in self.detectors.offers.values() for claim in each)
        return next((origin for item, origin in claims if item is cls), Origin("Python"))

    def constellation(self, choice: str | Constellation) -> Constellation:
        table = self.constellations
        if not isinstance(choice, Constellation) and table.key(choice) in table.offers:
            found: Constellation = table.find(table.key(choice))[0]
            return found
        try:
            return constellation.find_constellation(
                choice, (c[0][0] for c in table.offers.values())
            )
        except InputError as error:
            raise self.with_load_failures(error) from None

    def with_load_failures(self, error: InputError) -> InputError:
        """A name may be unknown because its plugin failed to load."""
        return InputError("; ".join([str(error), *(reason for _, reason, _ in self.broken)]))

    def _load(self, name: str, origin: Origin, load: Callable[[], Any]) -> None:
        if origin.name != BUNDLED:
            guard_numba_cache()
        try:
            plugin = load()
            offered = self._offers_of(plugin)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == origin.name]
            where = f" at line {lines[-1]}" if lines else ""
            self.broken.append((name, f"{origin} failed to load{where}: {one_line(error)}", origin))
            return
        for table, item in offered:
            if origin.name == BUNDLED and getattr(item, "name", None) in getattr(
                plugin, "RESERVED_NAMES", ()
            ):
                table.reserved.add(item.name)
            table.add(item, origin)

    def _offers_of(self, plugin: Any) -> list[tuple[NameTable[object], Any]]:
        others = self._manager.get_plugins()
        if plugin in others:
            return []
        self._manager.register(plugin, name=str(id(plugin)))
        offered: list[tuple[NameTable[object], Any]] = [
            (self.detectors, value)
            for value in vars(plugin).values()
            if isinstance(value, type) and FunctionDetector in value.__bases__
        ]
        for table in self.tables:
            for items in self._manager.subset_hook_caller(table.hook, others)():
                if not isinstance(items, list | tuple):
                    raise TypeError(f"{table.hook} must return a list")
                offered += [(table, item) for item in items]
        if not offered:
            raise TypeError(
                "it offers nothing; return your classes from a function mimo_detectors "
                "marked @hookimpl, or mark a function with @as_detector"
            )
        for table, item in offered:
            table.check(item)
            if table is self.constellations and table.key(item.name) in constellation.BUNDLED:
                raise TypeError(f"the name {item.name} is that of a bundled modulation; rename it")
        return offered
