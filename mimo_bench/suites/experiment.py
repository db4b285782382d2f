"""One experiment of a suite: runs what the search asks for, and reads the counts from the store."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from mimo_bench.estimators.estimator import StoppingRules
from mimo_bench.parameters import Parameters
from mimo_bench.plugin.sources import digest_of
from mimo_bench.report.document import document
from mimo_bench.report.rows import heading
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.store.series import ScenarioRecord, Series
from mimo_bench.store.store import ALL_TRIALS, Store
from mimo_bench.suites.counts import Cost, Curve, Errors, Point, Streams
from mimo_bench.suites.results import Setting, SuiteRecord
from mimo_bench.suites.search import Place, Search
from mimo_bench.tally.error_rates import errors_by
from mimo_bench.tally.statistics import crossing
from mimo_bench.values import Json

_CURVE_POINTS = 20
_PLAIN = Parameters()

# Runs the series with these identities, each to its rules.
Run = Callable[[Mapping[str, StoppingRules]], Sequence[SeriesRun]]


def setting_of(
    records: Sequence[ScenarioRecord], suite: SuiteRecord, detectors: Sequence[str]
) -> Setting:
    """From an experiment's scenario at each SNR of its grid."""
    first, channels = records[0], records[0].reused_channels(ALL_TRIALS)
    bounds = {each.snr_db: each.mf_bound for each in records if each.mf_bound}
    bound_db = crossing(list(bounds), list(bounds.values()), suite.target)
    row = vars(first) | first.parameters | {"alpha": first.m / first.n, "snr_db": None}
    layout = (first.uses, first.parameters["coherence"], channels)
    return Setting(
        heading([row]),
        digest_of([replace(first, snr_db=0).key.encode()]),
        first.most_errors(suite.metric),
        channels,
        bound_db if suite.metric == "ber" else None,
        Streams(str((first.seed, first.n, first.m)), str(layout)),
        tuple(detectors),
    )


class SuiteExperiment:
    """`planned` holds a series for each detector at each SNR of the grid. Few of them are run."""

    def __init__(
        self, planned: Sequence[Series], run: Run, store: Store, search: Search, metric: str
    ) -> None:
        self._run, self._store, self._search, self._metric = run, store, search, metric
        self._series = {_place(each): each for each in planned}
        self._trials: dict[Place, int] = {}
        self._grids: dict[str, list[float]] = {}
        for place in sorted(self._series, key=lambda each: each.snr_db):
            if self._series[place].status.status == "ok":
                self._grids.setdefault(place.label, []).append(place.snr_db)

    def curves(self) -> list[Curve]:
        """Runs the search."""
        found = self._search.run(self._grids, self._count)
        rows = self.report()["results"]
        return [
            self._curve([row for row in rows if row["label"] == label], found.get(label, ()))
            for label in dict.fromkeys(row["label"] for row in rows)
        ]

    def even_curves(self, crossings: Mapping[str, float | None]) -> list[Json]:
        """The rows of full runs on an even grid, which take each detector past its crossing."""
        grid = sorted({place.snr_db for place in self._series})
        end = max((each for each in crossings.values() if each is not None), default=grid[-1])
        even = grid[:: math.ceil(sum(snr <= end for snr in grid) / _CURVE_POINTS)]
        places = [
            Place(label, snr)
            for label, needed in crossings.items()
            for snr in even[: sum(each < (end if needed is None else needed) for each in even) + 2]
            if snr in self._grids.get(label, ())
        ]
        before = dict(self._trials)
        self._count(dict.fromkeys(places, self._search.full))
        self._trials |= {p: max(self._trials[p], before.get(p, 0)) for p in places}
        return list(self._document(places, self._trials)["results"])

    def report(self, shown: Parameters = _PLAIN) -> Json:
        """The rows of the series that ran, and one row for each detector that could not."""
        idle = {place.label: place for place in self._series if place.label not in self._grids}
        ran = [place for place in self._series if place in self._trials]
        return self._document([*ran, *idle.values()], self._trials, shown)

    def _document(
        self, places: Sequence[Place], trials: Mapping[Place, int], shown: Parameters = _PLAIN
    ) -> Json:
        limits = {self._series[place].identity: trials.get(place, 0) for place in places}
        return document(self._store, [self._series[each] for each in places], shown, limits)

    def _count(self, wanted: Mapping[Place, StoppingRules]) -> dict[Place, Errors]:
        counted = {}
        for run in self._run({self._series[p].identity: rules for p, rules in wanted.items()}):
            place, scenario = _place(run.series), run.series.scenario
            self._series[place], self._trials[place] = run.series, run.tally.trials
            if run.series.status.status == "ok":
                batches = self._store.batches(run.series, run.tally.trials)
                counted[place] = Errors.of(
                    (errors_by(self._metric, each.per_trial()) for each in batches),
                    self._search.size,
                    scenario.reused_channels(ALL_TRIALS),
                )
        return counted

    def _curve(self, rows: Sequence[Json], points: Sequence[Point]) -> Curve:
        """From the rows of one detector."""
        detector, label = rows[0]["detector"], rows[0]["label"]
        if not points:
            row = next(each for each in rows if each["status"] != "ok")
            return Curve(detector, label, (), row["status"], row["reason"], tuple(row["notes"]))
        by_snr = {row["snr_db"]: row for row in rows}
        notes = {note: None for p in points if p.is_full for note in by_snr[p.snr_db]["notes"]}
        points = [self._costed(p, by_snr[p.snr_db]) if p.is_full else p for p in points]
        training = by_snr[points[0].snr_db].get("training")
        fit = training["digest"] if training else None
        return Curve(detector, label, tuple(points), notes=tuple(notes), fit=fit)

    def _costed(self, point: Point, row: Json) -> Point:
        """Every detector's cost is that of the same trials, in the same batches."""
        place, uses = Place(row["label"], point.snr_db), row.get("uses", 1)
        (common,) = self._document([place], {place: self._search.common_trials})["results"]
        seconds = common["seconds_per_trial"]
        cost = Cost(
            seconds / uses if seconds else None,
            common["operations"],
            common["operations_source"],
            common["operations_note"],
        )
        flags = {name: count / (row["trials"] * uses) for name, count in row["flags"].items()}
        return Point(point.snr_db, point.errors, True, cost, flags)


def _place(series: Series) -> Place:
    return Place(series.detector.label, series.scenario.snr_db)
