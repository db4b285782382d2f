"""The slower cases of tests/run/test_cluster.py."""

import shutil
import signal

import mimo_bench
from tests.run import test_cluster
from tests.suites.test_command import SUITE
from tests.support import ROOT, counts, start, wait_until

cluster = test_cluster.cluster


def test_a_suite_with_a_trained_detector_gives_the_local_counts(cluster, cli, tmp_path, plugin):
    (tmp_path / "tiny.toml").write_text(SUITE)
    fit = "lambda self, scenario, sample: Mine(float(sample(9).y.std()))"
    words = ["suite --quick --format json", tmp_path / "tiny.toml"]
    words += ["--plugin", plugin(tail=f"\nMine.fit = {fit}")]
    assert counts(cli(*words, "--scheduler", cluster[0]).rows) == counts(cli(*words).rows)


def test_splitting_gives_the_local_estimates(cluster, cli):
    words = "compare -d zf --n 1 --m 4 --snr 12 --estimator splitting --trials 10 --format json"
    (remote,), (local,) = cli(words, "--scheduler", cluster[0]).rows, cli(words).rows
    assert remote["p_err_ci"] == local["p_err_ci"]
    assert remote["status"] == "ok"


def test_a_late_worker_of_another_version_is_refused_and_a_frozen_one_blocks_no_interrupt(
    cluster, plugin, tmp_path
):
    address, victim, add_worker = cluster
    log = tmp_path / "parents"
    log.touch()
    mine = plugin(f"time.sleep(0.02); print(os.getppid(), file=open({str(log)!r}, 'a'))")
    words = ["compare", "-d", "mine", "--n", 4, "--trials", "1e9", "--scheduler", address]

    def started():
        log.write_text("")
        process = start(*words, "--plugin", mine)
        wait_until(lambda: log.read_text().split().count(str(victim.pid)) >= 5)
        return process

    frozen = started()
    victim.send_signal(signal.SIGSTOP)
    frozen.send_signal(signal.SIGINT)
    assert "did not finish" in frozen.communicate(timeout=600)[0]
    victim.send_signal(signal.SIGCONT)

    other = shutil.copytree(ROOT / "mimo_bench", tmp_path / "other" / "mimo_bench")
    (other / "version.py").write_text('__version__ = "0.0.1"')
    joined = started()
    add_worker(PYTHONPATH=str(other.parent))
    out, err = joined.communicate(timeout=600)
    assert (joined.returncode, out) == (2, "")
    assert f"install mimo-bench {mimo_bench.__version__} on the Dask worker tcp://127.0.0.1" in err
