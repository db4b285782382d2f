"""`--operations` with LLRs, codes, crashes and scored files, and the time of child processes."""

import json
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import mimo_bench
from tests.operations.test_runs import FLAGS, costs, plain, seconds_of
from tests.support import ROOT

SPIN = "import time\nwhile time.thread_time() < 0.15: pass\n"


def test_llrs_count_where_they_are_wanted_and_a_codeword_is_counted_by_vector(tmp_path):
    flags = FLAGS | {"operations": True, "store": tmp_path / "runs.db"}
    soft = mimo_bench.compare(["mmse", plain], soft=True, **flags)
    (stored, _) = mimo_bench.load(flags["store"], operations=True)
    coded = mimo_bench.compare(["mmse", plain], code="ldpc:k=60,n=120", **flags | {"trials": 2})
    assert costs(soft) == costs(coded)
    assert soft[0]["operations"] == stored["operations"] == 162 + 4 + 4 * 5
    assert "has the cost of its LLRs in its operations" in stored["notes"]


@pytest.mark.parametrize(
    ("fault", "said"), [("os._exit(1)", "exit"), ("time.sleep(99)", "timed out")]
)
def test_a_crash_or_a_hang_while_counting_leaves_the_error_rates(plugin, fault, said):
    body = f"calls.append(len(soft))\nif max(calls) > 1 == len(soft): {fault}"
    path = plugin(body, tail="\ncalls = []")
    (row,) = mimo_bench.compare("mine", plugins=path, operations=True, timeout=0.3, **FLAGS)
    assert (row["status"], row["trials"], row["operations"]) == ("ok", 64, None)
    assert "failed while it was counted" in row["operations_note"]
    assert said in row["operations_note"]


def test_counts_do_not_depend_on_the_workers():
    las = ROOT / "plugins/mimo-bench-las/mimo_bench_las/__init__.py"
    flags = FLAGS | {"snr": [4, 10], "trials": 500, "operations": True, "plugins": las}
    one, two = (
        [row["operations"] for row in mimo_bench.compare("las,ml", **flags | {"workers": workers})]
        for workers in (1, 2)
    )
    assert one == two
    assert len(set(one) - {None}) == 4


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


def test_threads_and_processes_are_time():
    thread = threading.Thread(target=exec, args=[SPIN, {}])
    assert seconds_of(lambda: (thread.start(), thread.join())) > 0.1
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-Suc", f"{SPIN}print(); input()"], **pipes) as server:
        assert seconds_of(lambda: (time.sleep(0.11), server.stdout.readline())) > 0.1
        server.communicate(b"\n")
    if sys.platform != "win32":
        assert seconds_of(lambda: subprocess.run([sys.executable, "-Sc", SPIN])) > 0.1
