"""The slower cases of tests/run/test_faults.py."""

import shlex
import signal

import pytest

import mimo_bench
from tests.run.test_faults import FAULTS, FLAGS, at_the_trial, check_ending
from tests.support import finish

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("fault", ["segfault", "hang"])
def test_the_replay_command_shows_a_traceback_into_the_plugin(plugin, fault):
    path = plugin(at_the_trial(FAULTS[fault][0]), file="my plugin.py")
    (row,) = mimo_bench.compare("mine:gain=2", **FLAGS, plugins=path, timeout=5, workers=1)
    replayed = finish(*shlex.split(row["replay"])[1:])
    assert replayed.returncode != 0
    assert f'File "{path}", line 22' in replayed.stderr


@pytest.mark.parametrize("sign", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_is_left(plugin, tmp_path, sign):
    check_ending(plugin, tmp_path, sign)


def test_a_plugin_may_use_the_default_pool(plugin):
    body = "with multiprocessing.Pool(1) as pool: soft = np.array(pool.map(twice, soft))"
    path = plugin(body, tail="\nimport multiprocessing\ndef twice(x): return 2 * x")
    (row,) = mimo_bench.compare("mine", n=4, trials=9, plugins=path, timeout=600)
    assert row["status"] == "ok"
    replayed = finish("replay", "-d", "mine", "--n", 4, "--trial", 0, "--plugin", path)
    assert (replayed.returncode, replayed.stderr) == (0, "")
