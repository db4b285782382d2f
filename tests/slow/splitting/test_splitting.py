import numpy as np
from scipy.stats import norm

import mimo_bench
from mimo_bench import as_detector
from tests.splitting.cases import Sphere
from tests.splitting.test_splitting import ZF, assert_near


def test_a_channel_file_meets_the_mean_over_its_matrices(tmp_path):
    H = np.random.default_rng(0).standard_normal((200, 6, 2))
    np.save(tmp_path / "H.npy", H)
    flags = {
        "channel": tmp_path / "H.npy",
        "channel_norm": "none",
        "channel_axes": "tmn",
        "snr": 17,
    }
    (row,) = mimo_bench.compare("zf", **flags, estimator="splitting", trials=12)
    gains = np.einsum("bii->bi", np.linalg.inv(H.mT @ H))
    assert_near(row, norm.sf(np.sqrt(10**1.7 / gains)).mean())


def test_an_imperfect_receiver_agrees_with_plain_sampling():
    flags = {"n": 2, "m": 5, "modulation": "qpsk", "snr": 25, "csi_error": 0.1}
    flags["channel"] = "kronecker:tx=0.5,rx=0.3"
    (row,) = mimo_bench.compare("mmse", **flags, estimator="splitting", trials=10)
    (plain,) = mimo_bench.compare("mmse", **flags, min_errors=400, max_trials=10**7)
    assert_near(row, plain["p_err"])


def test_a_fixed_radius_is_not_given_a_rate_below_its_floor():
    """The sphere is empty when the noise is large, so the bit error rate is at least eps / 2."""
    low, high = mimo_bench.compare(Sphere, n=2, m=16, snr=[6, 14], estimator="splitting", trials=10)
    assert low["status"] == "ok"
    assert (high["status"], "failures that splitting missed" in high["reason"]) == (
        "withheld",
        True,
    )


def test_a_detector_that_fails_on_other_instances_at_each_snr_is_withheld():
    @as_detector(batched=True)
    def erratic(H, y, noise_var):
        soft = np.einsum("bmn,bm->bn", H, y)
        return np.where(np.modf(1e6 * np.abs(soft))[0] < noise_var, -soft, soft)

    (row,) = mimo_bench.compare(erratic, **ZF | {"n": 1, "snr": 45, "trials": 10})
    assert (row["status"], row["p_err"]) == ("withheld", None)
