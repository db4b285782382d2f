"""Detectors' results on a suite, from this run or a file, and whether two sets of them pair."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from mimo_bench.suites.counts import Counted, Curve, Streams
from mimo_bench.suites.ranking import Entry, rank
from mimo_bench.values import Json

PUBLISHED = "published"
_BOUND_ROUNDING = 1e-3  # dB


class SuiteRecord(NamedTuple):
    """What a result says of its suite. `experiments` counts them all, whether they ran or not."""

    name: str
    version: int
    digest: str
    metric: str
    target: float
    reference: str | None
    experiments: int


@dataclass(frozen=True)
class Setting:
    """One experiment, apart from any counts.

    Attributes:
        instances: a digest of all that decides its trials, the seed and NumPy's samplers included.
        size, channels: as in `Errors`.
        bound_db, streams: as in `Counted`.
        detectors: the labels of the suite's own.
    """

    scenario: str
    instances: str
    size: int
    channels: int | None
    bound_db: float | None
    streams: Streams
    detectors: tuple[str, ...]

    def counted(self, curves: Sequence[Curve]) -> Counted:
        return Counted(self.scenario, tuple(curves), self.bound_db, self.streams)


class Source(NamedTuple):
    """Where a detector came from.

    Attributes:
        spec: what `-d` needs to give it again, if it can be named at all.
        origin: a package with its version, or the name of a plugin file.
        version: as in `DetectorRecord`.
    """

    spec: str | None
    origin: str
    is_file: bool
    version: str
    citation: str | None


@dataclass(frozen=True)
class Result:
    """One detector. `curves` go by the experiment's number.

    Attributes:
        checksum: of what its file holds now.
        is_intact: whether that is the checksum with which it was saved.
        figures: those that its file states.
    """

    label: str
    source: Source
    is_own: bool
    curves: Mapping[int, Curve]
    checksum: str = ""
    is_intact: bool = True
    figures: object = None

    def labelled(self, label: str) -> "Result":
        curves = {number: replace(each, label=label) for number, each in self.curves.items()}
        return replace(self, label=label, curves=curves)


@dataclass(frozen=True)
class ResultSet:
    """What one run of a suite found. `settings` go by the experiment's number.

    Attributes:
        seed: None if the suite's experiments have several.
        runs: when, where and with which versions the counts were computed.
        file: the name of its file, unless it is from this run.
        is_published: whether that file came with the suite.
    """

    suite: SuiteRecord
    seed: int | None
    is_quick: bool
    settings: Mapping[int, Setting]
    results: tuple[Result, ...] = ()
    runs: Sequence[Json] = ()
    file: str | None = None
    is_published: bool = False

    @property
    def name(self) -> str:
        return PUBLISHED if self.is_published else self.file or "this run"

    @property
    def processors(self) -> set[str]:
        machines = (run.get("machine") for run in self.runs)
        return {str(each.get("processor")) for each in machines if isinstance(each, dict)}

    def alone(self, result: Result) -> dict[str, Entry]:
        """A result's entry in each experiment, and in the table of means if there are several."""
        counted = {n: self.settings[n].counted([curve]) for n, curve in result.curves.items()}
        mean, tables = rank(list(counted.values()), self.suite.target, None)
        named = {f"experiment {n}": t.entries[0] for n, t in zip(counted, tables, strict=True)}
        return named | ({"mean": mean.entries[0]} if len(tables) > 1 else {})

    def mismatch(self, base: "ResultSet", with_seed: bool = True) -> str | None:
        """Why its counts cannot be paired with those of `base`, said of this set."""
        ours, theirs = self.suite, base.suite
        if ours._replace(name=theirs.name) != theirs:
            if ours.name != theirs.name:
                return f"is of the suite {ours.name}, and {base.name} of {theirs.name}"
            if ours.version != theirs.version:
                return f"is of {ours.name} v{ours.version}, and {base.name} of v{theirs.version}"
            if ours.digest != theirs.digest:
                return (
                    f"is of a suite {ours.name} with the digest {ours.digest}, and {base.name} "
                    f"of one with {theirs.digest}"
                )
            return f"has another target, metric or reference than {base.name}"
        if with_seed and self.seed != base.seed:
            seeds = ["several seeds" if s.seed is None else f"seed {s.seed}" for s in (self, base)]
            return f"has {seeds[0]}, and {base.name} has {seeds[1]}"
        for number in sorted(self.settings.keys() & base.settings.keys()):
            own, other = self.settings[number], base.settings[number]
            if (own.size, own.channels) != (other.size, other.channels) or (
                with_seed and own.instances != other.instances
            ):
                return (
                    f"has other instances in experiment {number} than {base.name}, from another "
                    "NumPy or another version of a channel"
                )
            is_believed = base.file is None or base.is_published  # then only its bound is used
            if not is_believed and not _is_close(own.bound_db, other.bound_db):
                return f"has another matched-filter bound in experiment {number} than {base.name}"
        return None


def _is_close(first: float | None, second: float | None) -> bool:
    if first is None or second is None:
        return first is second
    return math.isclose(first, second, abs_tol=_BOUND_ROUNDING)
