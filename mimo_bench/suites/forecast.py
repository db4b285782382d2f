"""Says early how long a suite will take, if one of the user's detectors makes it slow."""

from collections.abc import Container, Sequence

from mimo_bench.errors import warn
from mimo_bench.parameters import spelled
from mimo_bench.report.sections import duration
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.store.series import Series
from mimo_bench.store.store import Store

_ENOUGH_SECONDS = 1  # before that, the cost of a trial is mostly that of a call
_LONG_SECONDS = 60


class Forecast:
    """`trials` are those that a detector is expected to run in each experiment."""

    def __init__(self, labels: Container[str], trials: Sequence[float], store: Store) -> None:
        self._labels, self._trials, self._store = labels, trials, store
        self._spent: dict[tuple[str, int], tuple[float, int]] = {}  # seconds and trials
        self._has_spoken = False

    def stored(self, series: Series) -> int:
        """The trials of one of the user's series that need not be run."""
        batches = self._store.batches(series) if series.detector.label in self._labels else ()
        return sum(each.tally.trials for each in batches)

    def note(self, run: SeriesRun, stored: int, experiment: int, workers: int) -> None:
        """Takes in a finished run of the experiment with this index."""
        label, new = run.series.detector.label, run.tally.trials - stored
        if self._has_spoken or label not in self._labels or new <= 0:
            return
        seconds, done = self._spent.get((label, experiment), (0.0, 0))
        seconds, done = self._spent[label, experiment] = seconds + new * run.cost, done + new
        each = seconds / done
        left = each * (sum(self._trials[experiment:]) - done) / max(workers, 1)
        if seconds > _ENOUGH_SECONDS and left > _LONG_SECONDS:
            self._has_spoken = True
            length = f"{left / 60:.0f} min" if left < 7200 else f"{left / 3600:.0f} hours"
            more = (
                ", or more if later experiments are slower"
                if self._trials[experiment + 1 :]
                else ""
            )
            warn(
                f"{label} takes {duration(each)} a trial, so this will take about {length}{more}; "
                f"{spelled('store')} lets you stop and resume"
            )
