"""All that a ranking knows of a detector: integer counts of errors, and its cost.

Errors are counted in `GROUPS` groups of trials, by the trial's index. Where a file's channels are
reused, the trials of one channel share a group. So groups are independent of each other, and a
group holds the same instances for every detector and SNR, however many trials each one ran.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mimo_bench.tally.statistics import Interval, over_trials
from mimo_bench.tally.tally import Counts, Moments

GROUPS = 100


@dataclass(frozen=True)
class Errors:
    """The errors of one detector at one SNR.

    Attributes:
        size: the bits, symbols, vectors or codewords of a trial.
        channels: the number of channels, if trials take them in turn from a file.
        erroneous, squares, largest: of the independent units, which are trials or else channels:
            how many had an error, the sum of their squared counts, and the largest count.
    """

    trials: int
    size: int
    channels: int | None
    by_group: tuple[int, ...]
    erroneous: int
    squares: int
    largest: int

    @classmethod
    def of(cls, batches: Iterable[Counts], size: int, channels: int | None = None) -> "Errors":
        """From the errors of each trial, in consecutive batches from trial 0."""
        sums = np.zeros(channels or GROUPS, np.int64)
        trials, erroneous, moments = 0, 0, Moments()
        for counts in batches:
            wrong = np.flatnonzero(counts)
            np.add.at(sums, (trials + wrong) % len(sums), counts[wrong])
            trials += len(counts)
            erroneous += len(wrong)
            moments += Moments.of(counts)
        if channels:
            erroneous, moments = int(np.count_nonzero(sums)), Moments.of(sums)
        by_group = tuple(_in_groups(sums).tolist())
        return cls(trials, size, channels, by_group, erroneous, moments.squares, moments.largest)

    @cached_property
    def rate(self) -> float:
        return sum(self.by_group) / (self.trials * self.size)

    @property
    def low(self) -> float:
        return self._interval[0]

    @property
    def high(self) -> float:
        return self._interval[1]

    @property
    def is_reusing(self) -> bool:
        return self.channels is not None and self.trials > self.channels

    @property
    def trials_by_group(self) -> Counts:
        turn = self.channels or GROUPS
        return self.trials // turn * _dealt(turn) + _dealt(self.trials % turn)

    @property
    def is_possible(self) -> bool:
        """Whether some trials could have given these sums."""
        total, units = sum(self.by_group), min(self.channels or self.trials, self.trials)
        room = [self.size * trials for trials in self.trials_by_group.tolist()]
        return (
            all(errors <= most for errors, most in zip(self.by_group, room, strict=True))
            and GROUPS - self.by_group.count(0) <= self.erroneous <= min(units, total)
            and self.largest <= min(max(self.by_group), self.size * -(-self.trials // units))
            and self.largest**2 <= self.squares <= self.largest * total
            and total**2 <= self.squares * self.erroneous
            and (self.squares - total) % 2 == 0  # a number and its square are both odd or both even
        )

    @cached_property
    def _interval(self) -> Interval:
        units = min(self.channels or self.trials, self.trials)
        moments = Moments(sum(self.by_group), self.squares, self.largest)
        return over_trials(moments, self.erroneous, units, self.size * self.trials / units)


def _dealt(count: int) -> Counts:
    """How many of the first `count` indices each group has."""
    return count // GROUPS + (np.arange(GROUPS) < count % GROUPS)


def _in_groups(counts: Counts) -> Counts:
    sums = np.zeros(GROUPS, np.int64)
    np.add.at(sums, np.arange(len(counts)) % GROUPS, counts)
    return sums


class Cost(NamedTuple):
    """Per received vector. `source` says where the operations come from, or `note` why there are
    none."""

    seconds: float | None = None
    operations: float | None = None
    source: str | None = None
    note: str | None = None


@dataclass(frozen=True)
class Point:
    """A run at one SNR. Only a full run has a cost, and `flags`: the share of vectors with each."""

    snr_db: float
    errors: Errors
    is_full: bool
    cost: Cost = field(default_factory=Cost)
    flags: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Curve:
    """One detector in one experiment, by rising SNR. One that is not `ok` has a `reason`, and a
    learned one has the digest of its `fit`."""

    detector: str
    label: str
    points: tuple[Point, ...]
    status: str = "ok"
    reason: str | None = None
    notes: tuple[str, ...] = ()
    is_own: bool = False
    fit: str | None = None


class Streams(NamedTuple):
    """Where an experiment's trials get their random numbers.

    Experiments with one `key` draw the same numbers. If their `layout` is the same too, those go to
    trials of the same group.
    """

    key: str = ""
    layout: str = ""


@dataclass(frozen=True)
class Counted:
    """One experiment. `bound_db` is where the matched-filter bound reaches the target."""

    scenario: str
    curves: tuple[Curve, ...]
    bound_db: float | None = None
    streams: Streams = field(default_factory=Streams)
