"""`--operations` from end to end, and what a detector's time includes."""

import time

import numpy as np
import pytest

import mimo_bench
from mimo_bench import Detection, as_detector
from mimo_bench.errors import DetectorError, InputError
from mimo_bench.plugin.answer import checked
from mimo_bench.run import processor_time
from mimo_bench.run.stopwatch import Stopwatch
from mimo_bench_detectors.mmse import Mmse
from tests.operations.cases import problem_of

FLAGS = {"n": 4, "m": 6, "snr": 8, "trials": 64, "workers": 1}


@as_detector
def plain(H, y):
    return H.T @ y


@as_detector(batched=True)
def declaring(H, y):
    return Detection(np.einsum("bmn,bm->bn", H, y), operations=np.where(y[:, 0] > 9, 0, 7))


@as_detector
def timing(H, y):
    return H.T @ y + 0 * time.perf_counter()


class Scaled(Mmse):
    name = "scaled"

    def detect(self, problem):
        _ = problem.H * 2
        return super().detect(problem)


def costs(rows):
    return {row["label"]: (row["operations"], row["operations_source"]) for row in rows}


def test_counts_are_reported_stored_and_added_to_an_earlier_run(tmp_path):
    detectors, store = ["mmse", plain, declaring, timing, Scaled], tmp_path / "runs.db"
    before = mimo_bench.compare(detectors, store=store, **FLAGS)
    assert "operations" not in before.to_text("json") + before.to_text()
    assert "was not run" in mimo_bench.load(store, operations=True)[0]["operations_note"]

    rows = mimo_bench.compare(detectors, store=store, operations=True, **FLAGS)
    mmse = 60 + 24 + 20 + 20 + 30 + 8  # Gram, Hᵀy, factor, solve, its inverse's diagonal, the bias
    assert costs(rows) == {
        "mmse": (mmse, "declared"),
        "plain": (24, "counted"),
        "declaring": (7, "declared"),
        "timing": (None, None),
        "scaled": (mmse + 24, "counted"),
    }
    assert [row["bit_errors"] for row in rows] == [row["bit_errors"] for row in before]
    assert "timing has no count of operations: it reads the clock" in rows.to_text()
    assert costs(mimo_bench.load(store, operations=True)) == costs(rows)
    mimo_bench.compare(detectors, store=store, **FLAGS | {"trials": 128})
    assert costs(mimo_bench.load(store, operations=True)) == costs(rows)

    rows.plot(tmp_path / "cost.tex", "operations")
    assert "xmode=log" in (tmp_path / "cost.tex").read_text()
    with pytest.raises(InputError, match="run with operations=True"):
        before.plot(kind="operations")


@pytest.mark.parametrize("operations", [-1, np.nan, [1, 2, 3], "many"])
def test_a_bad_declaration_is_refused(operations):
    problem = problem_of()
    with pytest.raises(DetectorError, match="operations"):
        checked(Detection(problem.H[:, 0], operations=operations), problem)


def test_a_function_declares_for_each_trial():
    detector = as_detector(lambda H, y: Detection(H[0], iterations=3, operations=abs(y[0])))
    problem = problem_of(modulation="bpsk")
    answer = checked(detector().detect(problem), problem)
    assert answer.iterations.tolist() == [3, 3]
    assert answer.operations.tolist() == abs(problem.y[:, 0]).tolist()


def seconds_of(work):
    watch = Stopwatch()
    with watch.running(0, 1):
        work()
    return watch.seconds


def test_neither_sleep_nor_the_search_for_children_is_time(monkeypatch):
    def children(*_, **__):
        due = time.thread_time() + 0.1
        while time.thread_time() < due:
            pass
        return []

    monkeypatch.setattr(processor_time.psutil.Process, "children", children)
    assert seconds_of(lambda: time.sleep(0.15)) < 0.05


def test_a_coarse_processor_clock_gives_way_to_the_other(monkeypatch):
    monkeypatch.setattr(processor_time, "_TICK", 1 / 64)
    monkeypatch.setattr(processor_time.ProcessorTime, "read", lambda _: 1.0)
    clock = processor_time.ProcessorTime()
    assert (clock.since(1.0, 0.004), clock.since(1.0, 0.05)) == (0.004, 0.0)
