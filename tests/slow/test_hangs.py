"""The slower cases of tests/run/test_hangs.py."""

import json
import os
import signal

import pytest

import mimo_bench
from mimo_bench.run import series_run
from tests.run.test_hangs import KERNEL, words
from tests.support import finish, start, wait_until

pytestmark = pytest.mark.usefixtures("here")


def test_a_run_suspended_while_it_compiles_stalls_no_other(plugin, tmp_path):
    path = plugin("soft *= one()", tail=KERNEL)
    suspended = start(*words(path), env=os.environ | {"HOLD": "1"})
    try:
        wait_until((tmp_path / "compiling").exists)
        os.killpg(suspended.pid, signal.SIGSTOP)
        other = start(*words(path))
        other.communicate(timeout=100)  # the lock of a suspended run was awaited for 120 s
        assert other.returncode == 0
    finally:
        os.killpg(suspended.pid, signal.SIGKILL)
        suspended.communicate()


def test_suspended_time_is_no_timeout_and_no_detection_time(plugin, tmp_path):
    path = plugin("open('in', 'w')\nwhile not os.path.exists('out'): time.sleep(0.1)")
    path.write_text(path.read_text() + "\nMine.warm_up = lambda *_: None")
    process = start(*words(path, "--trials", 1, "--timeout", 2, "--format", "json"))
    wait_until((tmp_path / "in").exists)
    os.killpg(process.pid, signal.SIGSTOP)
    with pytest.raises(Exception, match="timed out"):
        process.wait(3)
    (tmp_path / "out").touch()
    os.killpg(process.pid, signal.SIGCONT)
    (row,) = json.loads(process.communicate(timeout=60)[0])["results"]
    assert row["status"] == "ok"
    assert row["seconds_per_trial"] < 3


def test_the_schedulers_work_grows_in_step_with_the_series(monkeypatch):
    looks, real = [], series_run.SeriesRun.next_prediction
    monkeypatch.setattr(
        series_run.SeriesRun, "next_prediction", lambda s: looks.append(1) or real(s)
    )
    assert len(mimo_bench.compare("zf", n=2, m=2, snr="1:30:0.1", trials=1)) == 291
    assert len(looks) < 10 * 291


def test_the_user_is_told_that_kernels_compile(plugin):
    path = plugin("soft *= one()", tail=KERNEL)
    process = start(*words(path), env=os.environ | {"HOLD": "1"})
    try:
        assert process.stderr.readline().startswith("compiling kernels")
    finally:
        process.kill()
        process.communicate()


def test_a_reader_that_stops_early_does_not_cost_the_plot(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    done = finish(*"compare -d zf --n 4 --trials 9 --plot p.png".split(), stdout=writing)  # noqa: SIM905
    os.close(writing)
    assert (tmp_path / "p.png").exists()
    assert "Traceback" not in done.stderr
