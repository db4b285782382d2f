"""`--operations` from end to end, and what a detector's time includes."""

import json
import subprocess
import sys
import threading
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


def test_llrs_count_where_they_are_wanted_and_a_codeword_is_counted_by_vector(tmp_path):
    flags = FLAGS | {"operations": True, "store": tmp_path / "runs.db"}
    soft = mimo_bench.compare(["mmse", plain], soft=True, **flags)
    (stored, _) = mimo_bench.load(flags["store"], operations=True)
    coded = mimo_bench.compare(["mmse", plain], code="ldpc:k=60,n=120", **flags | {"trials": 2})
    assert costs(soft) == costs(coded)
    assert soft[0]["operations"] == stored["operations"] == 162 + 4 + 4 * 5
    assert "has the cost of its LLRs in its operations" in stored["notes"]


def test_a_crash_while_counting_leaves_the_error_rates(plugin):
    path = plugin("if __import__('sys').gettrace() and soft.any() and len(calls): os._exit(1)\n"
                  "calls.append(1)", tail="\ncalls = []")  # fmt: skip
    (row,) = mimo_bench.compare("mine", plugins=path, operations=True, **FLAGS)
    assert (row["status"], row["trials"], row["operations"]) == ("ok", 64, None)
    assert "failed while it was counted" in row["operations_note"]


@pytest.mark.usefixtures("here")
def test_a_scored_file_declares_its_own(cli):
    cli("export data.npz --n 3 --m 5 --snr 10,20 --trials 30")
    data = np.load("data.npz")
    x = (np.linalg.pinv(data["H"]) @ data["y"][..., None])[..., 0]
    np.savez("own.npz", x=x, operations=[50, 40])
    np.savez("silent.npz", x=x)

    def scored(flags):
        found = cli(f"score data.npz {flags} -d mrc --workers 1 --format json")
        rows = json.loads(found.out)["results"]
        return [
            (row["operations"], row["operations_source"]) for row in rows if row["label"] != "mrc"
        ]

    assert scored("own.npz --operations") == [(50, "declared"), (40, "declared")]
    assert scored("silent.npz --operations") == [(None, None)] * 2
    assert scored("silent.npz --declared-operations 1e3") == [(1000, "declared")] * 2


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


SPIN = "import time\nwhile time.thread_time() < 0.15: pass\n"


def seconds_of(work):
    watch = Stopwatch()
    with watch.running(0, 1):
        work()
    return watch.seconds


def test_sleep_is_no_time():
    assert seconds_of(lambda: time.sleep(0.3)) < 0.15


def test_threads_and_processes_are_time():
    thread = threading.Thread(target=exec, args=[SPIN, {}])
    assert seconds_of(lambda: (thread.start(), thread.join())) > 0.1
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-Suc", f"{SPIN}print(); input()"], **pipes) as server:
        assert seconds_of(lambda: (time.sleep(0.11), server.stdout.readline())) > 0.1
        server.communicate(b"\n")
    if sys.platform != "win32":
        assert seconds_of(lambda: subprocess.run([sys.executable, "-Sc", SPIN])) > 0.1


def test_a_coarse_processor_clock_gives_way_to_the_other(monkeypatch):
    monkeypatch.setattr(processor_time, "_TICK", 1 / 64)
    monkeypatch.setattr(processor_time.ProcessorTime, "read", lambda _: 1.0)
    clock = processor_time.ProcessorTime()
    assert (clock.since(1.0, 0.004), clock.since(1.0, 0.05)) == (0.004, 0.0)
