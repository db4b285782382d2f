"""Series and their batches, in and out of the database, with a record of each run."""

import contextlib
import functools
import json
import platform
import sqlite3
from collections.abc import Iterator
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from mimo_bench.store import database, schema
from mimo_bench.store.series import Fit, Series
from mimo_bench.tally.tally import BatchResult
from mimo_bench.values import Json
from mimo_bench.version import __version__

ALL_TRIALS = 2**62
_LIBRARIES = ("numpy", "scipy", "numba", "cvxpy", "clarabel", "scs", "mosek")


class Store:
    """Nothing written is kept until `commit`. Batches are read with these optional measurements."""

    def __init__(self, connection: sqlite3.Connection, extras: frozenset[str]) -> None:
        self.extras = extras
        self._connection = connection
        self._ids: dict[str, int] = dict(connection.execute("SELECT identity, id FROM series"))
        self._run = 0

    @classmethod
    @contextlib.contextmanager
    def writing(cls, path: Path | None, extras: frozenset[str]) -> Iterator["Store"]:
        with database.for_writing(path) as connection:
            store = cls(connection, extras)
            (store._run,) = connection.execute("SELECT count(*) + 1 FROM runs").fetchone()
            schema.put(connection, "runs", store._run, json.dumps(_this_run()))
            yield store

    @classmethod
    @contextlib.contextmanager
    def reading(cls, path: Path, extras: frozenset[str]) -> Iterator["Store"]:
        with database.for_reading(path) as connection:
            yield cls(connection, extras)

    def commit(self) -> None:
        self._connection.commit()

    def runs(self, series: list[Series]) -> list[Json]:
        """When, where and with which versions the batches of `series` were computed."""
        wanted = {self._ids.get(each.identity) for each in series}
        pairs = self._connection.execute("SELECT DISTINCT series, run FROM batches")
        used = {run for number, run in pairs if number in wanted}
        rows = self._connection.execute("SELECT id, record FROM runs ORDER BY id")
        return [json.loads(record) for run, record in rows if run in used]

    def save_ranking(self, ranking: Json) -> None:
        """It follows its run in the table of runs, and no batch refers to it."""
        schema.put(self._connection, "runs", self._run + 1, json.dumps({"ranking": ranking}))

    def rankings(self) -> list[Json]:
        """Those of the suites that were run, oldest first."""
        rows = self._connection.execute("SELECT record FROM runs ORDER BY id")
        return [each["ranking"] for (text,) in rows if "ranking" in (each := json.loads(text))]

    def ends_in_ranking(self) -> bool:
        """Whether the last run was that of a suite."""
        row = self._connection.execute("SELECT record FROM runs ORDER BY id DESC").fetchone()
        return row is not None and "ranking" in json.loads(row[0])

    def all_series(self) -> list[Series]:
        rows = self._connection.execute("SELECT detector, scenario, status FROM series ORDER BY id")
        return [schema.read_series(*row) for row in rows]

    def save(self, series: Series) -> None:
        number = self._ids.setdefault(series.identity, len(self._ids) + 1)
        schema.put(self._connection, "series", number, *schema.series_columns(series))

    def fit(self, identity: str) -> Fit | None:
        query = "SELECT record, pickled FROM fits WHERE identity = ?"
        row = self._connection.execute(query, (identity,)).fetchone()
        return None if row is None else schema.read_fit(*row)

    def save_fit(self, identity: str, fit: Fit) -> None:
        schema.put(self._connection, "fits", identity, schema.fit_record(fit), fit.pickled)

    def add(self, series: Series, result: BatchResult) -> None:
        """Keep `result`, in place of one of the same trials with fewer extras."""
        place = (self._ids[series.identity], result.start, result.stop, self._run)
        schema.put(self._connection, "batches", *place, schema.tally_column(result), result.packed)

    def batch(self, series: Series, start: int, limit: int = ALL_TRIALS) -> BatchResult | None:
        """The longest batch from `start` that ends by `limit`.

        A run of fewer trials than are stored may add a shorter batch beside a longer one. Runs
        always go on from the longest that fits, so taking the longest reaches the furthest.
        """
        row = self._connection.execute(
            "SELECT stop, tally, per_trial FROM batches "
            "WHERE series = ? AND start = ? AND stop <= ? ORDER BY stop DESC LIMIT 1",
            (self._ids.get(series.identity), start, limit),
        ).fetchone()
        return (
            None if row is None else schema.read_batch(start, row[0], row[1], row[2], self.extras)
        )

    def batches(self, series: Series, limit: int = ALL_TRIALS) -> Iterator[BatchResult]:
        """Consecutive batches from trial 0, so that no trial is counted twice."""
        start = 0
        while found := self.batch(series, start, limit):
            yield found
            start = found.stop


def _this_run() -> Json:
    return {
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": dict(_versions()),
        "machine": {"system": platform.platform(), "processor": _processor()},
    }


@functools.cache  # a process keeps the versions that it has loaded
def _versions() -> dict[str, str]:
    versions = {"mimo-bench": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def _processor() -> str:
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text("utf-8").splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()
