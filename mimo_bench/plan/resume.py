"""Decides whether a detector's stored tallies are still what it computes.

An identity covers a detector's source and options. It cannot cover a file that the detector opens
by a fixed name, an environment variable or a library's version. So before a run adds to stored
tallies, the files that the detector read must be unchanged, and some stored batches must give the
stored result again. Otherwise the detector restarts: its new tallies stand beside the old ones.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mimo_bench.errors import warn
from mimo_bench.plan.plan import Plan, PlannedSeries
from mimo_bench.plugin.data_files import changed_file
from mimo_bench.plugin.sources import is_bundled
from mimo_bench.run.job import SeriesKey
from mimo_bench.run.pools import Pool
from mimo_bench.run.scheduler import run_steps
from mimo_bench.run.steps import Batch
from mimo_bench.run.tasks import Step
from mimo_bench.store.series import Series
from mimo_bench.store.store import Store
from mimo_bench.tally.tally import BatchResult

_ROUNDING = 1e-4  # single precision rounds differently on another processor
_SERIES_WITH_ERRORS, _BATCHES_SCANNED = 3, 256


def with_restarts(plan: Plan, store: Store, pool: Pool, show: Callable[[str, int], None]) -> Plan:
    """Each detector at the restart whose stored tallies it still reproduces."""
    stored: dict[tuple[str, str], dict[int, list[Series]]] = defaultdict(dict)
    for series in store.all_series():
        if next(store.batches(series), None):
            record = series.detector
            stored[record.spec, record.version].setdefault(record.restart, []).append(series)
    keys: dict[int, dict[tuple[str, str], SeriesKey]] = defaultdict(dict)
    for planned in plan.series:
        if planned.is_ready:
            keys[planned.detector][_scenario_and_fit(planned.series)] = planned.key
    restarts = {}
    for index, own in keys.items():
        chosen = plan.detectors[index]
        if earlier := stored.get((chosen.record.spec, chosen.record.version)):
            is_ours = is_bundled(type(chosen.detector).__module__) and plan.scenarios.is_bundled
            check = _Check(own, chosen.digest if is_ours else "", store, pool, show)
            restarts[index], reason = check.restart(earlier)
            if reason:
                warn(f"{chosen.record.label} starts new tallies beside its old ones: {reason}")
    return replace(plan, series=tuple(_at(s, restarts.get(s.detector, 0)) for s in plan.series))


def _at(planned: PlannedSeries, restart: int) -> PlannedSeries:
    if not restart:
        return planned
    record = planned.series.detector
    record = replace(record, restart=restart, revision=f"{record.revision}+{restart}")
    return replace(planned, series=replace(planned.series, detector=record))


def _scenario_and_fit(series: Series) -> tuple[str, str]:
    return series.scenario.key, series.detector.fit


@dataclass(frozen=True)
class _Check:
    """The check of one detector.

    Attributes:
        keys: this run's series of it, by their scenario and their fit.
        trusted: the digest of its source, if it is bundled and so depends on nothing else.
    """

    keys: dict[tuple[str, str], SeriesKey]
    trusted: str
    store: Store
    pool: Pool
    show: Callable[[str, int], None]

    def restart(self, stored: dict[int, list[Series]]) -> tuple[int, str | None]:
        """Which restart this run adds to. If that is a new one, also the reason."""
        reason = None
        for restart in sorted(stored, reverse=True):
            shared = [each for each in stored[restart] if _scenario_and_fit(each) in self.keys]
            change = changed_file(each.status.data_files for each in stored[restart])
            change = change or self.changed_result(
                [each for each in shared if each.status.source_digest != self.trusted]
            )
            # An earlier restart is taken up again only if there was something to check.
            if change is None and (reason is None or shared):
                return restart, None
            reason = reason or change
        return max(stored) + 1, reason

    def changed_result(self, stored: list[Series]) -> str | None:
        """Runs each series' first batch again, and for a few series that with the most errors."""
        expected: dict[Step, tuple[BatchResult, Series]] = {}
        scanned = 0
        for series in stored:
            limit = _BATCHES_SCANNED if scanned < _SERIES_WITH_ERRORS else 1
            batches = list(itertools.islice(self.store.batches(series), limit))
            worst, key = max(batches, key=_errors), self.keys[_scenario_and_fit(series)]
            scanned += _errors(worst) > 0
            for each in (batches[0], worst):
                trials = range(each.start, each.stop)
                expected[Batch(key, trials, each.extras & {"soft"})] = each, series
        outcomes = run_steps(self.pool, expected, lambda n: self.show("checking the store", n))
        for step, result, files in outcomes:
            if not isinstance(result, BatchResult):
                return "it now fails on stored trials"
            before, series = expected[step]
            for name, (kind, digest) in files.items():
                if kind != "written" and series.status.data_files.get(name, digest) != digest:
                    return f"{name} has changed"
            if not _agree(before, result):
                return "stored trials now give other results"
        return None


def _errors(batch: BatchResult) -> int:
    """Capped, so that of the batches with enough errors the earliest and smallest is chosen."""
    return min(batch.tally.erroneous_trials, 64)


def _agree(before: BatchResult, again: BatchResult) -> bool:
    old, new = before.per_trial(), again.per_trial()
    if not all(np.array_equal(old[name], new[name]) for name in old.keys() & new.keys()):
        return False
    size = min(len(before.sample), len(again.sample))
    old_sample, new_sample = np.array(before.sample[:size]), np.array(again.sample[:size])
    return bool(
        np.all(np.abs(old_sample - new_sample) <= _ROUNDING * np.abs(old_sample).max(initial=0))
    )
