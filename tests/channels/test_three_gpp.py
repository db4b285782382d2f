import numpy as np
import pytest

import mimo_bench
from mimo_bench_channels import ThreeGpp
from tests.support import link_of

# First rows of Tables B.2.3.1.2-2 and -3 of TS 38.101-4, by correlation, gNB and UE antennas, as
# the tests of github.com/hahaliu2001/python_5gtoolbox quote them.
PRINTED = {
    ("high", 1, 2): "1 0.9",
    ("high", 2, 1): "1 0.9",
    ("high", 2, 2): "1 0.9 0.9 0.81",
    ("high", 4, 2): "1 0.8999 0.9883 0.8894 0.9542 0.8587 0.8999 0.8099",
    ("high", 4, 4): "1 0.9882 0.9541 0.8999 0.9882 0.9767 0.9430 0.8894 "
    "0.9541 0.9430 0.9105 0.8587 0.8999 0.8894 0.8587 0.8099",
    ("medium", 2, 2): "1 0.9 0.3 0.27",
    ("medium", 2, 4): "1 0.9882 0.9541 0.8999 0.3000 0.2965 0.2862 0.2700",
    ("medium", 4, 2): "1 0.9000 0.8748 0.7873 0.5856 0.5271 0.3000 0.2700",
}


@pytest.mark.parametrize(("correlation", "n", "m"), PRINTED)
def test_gives_every_printed_digit(correlation, n, m):
    printed = list(map(float, PRINTED[correlation, n, m].split()))
    assert ThreeGpp(correlation).covariance(n, m)[0].round(4).tolist() == printed


@pytest.mark.parametrize(
    ("correlation", "n", "m"), [*PRINTED, ("medium", 4, 4), ("medium-a", 2, 4), ("medium-a", 4, 4)]
)
def test_is_positive_semi_definite_when_rounded(correlation, n, m):
    assert np.linalg.eigvalsh(ThreeGpp(correlation).covariance(n, m).round(4)).min() >= 0


def test_medium_a_gives_four_receive_antennas_the_powers_of_nine_tenths():
    expected = np.kron([1, 0.3], 0.9 ** np.array([0, 1, 4, 9]))
    np.testing.assert_allclose(ThreeGpp("medium-a").covariance(2, 4)[0], expected, atol=5e-5)


def test_eight_antennas_have_the_exponents_of_ts_36_101():
    exponents = np.array([0, 1, 4, 9, 16, 25, 36, 49]) / 49
    np.testing.assert_allclose(ThreeGpp("medium").covariance(8, 1)[0], 0.3**exponents)


@pytest.mark.parametrize(
    ("correlation", "n", "m"), [("low", 2, 4), ("medium", 2, 4), ("medium-a", 4, 2), ("high", 8, 8)]
)
def test_the_trials_have_that_covariance(correlation, n, m):
    link = link_of(n=n, m=m, channel=f"3gpp:correlation={correlation}")
    H = np.concatenate([problem.complex_H for problem, _ in link.batches(10, 20_000)])
    columns = np.sqrt(n) * H.transpose(0, 2, 1).reshape(len(H), -1)
    expected = ThreeGpp(correlation).covariance(n, m)
    np.testing.assert_allclose(columns.T @ columns.conj() / len(H), expected, atol=0.03)
    np.testing.assert_allclose(columns.T @ columns / len(H), 0, atol=0.04)  # circular


def test_low_is_rayleigh_at_any_size():
    low, rayleigh = (
        next(iter(mimo_bench.compare("zf", n=3, m=5, snr=0, trials=200, channel=each, workers=1)))
        for each in ("3gpp:correlation=low", "rayleigh")
    )
    assert low["bit_errors"] == rayleigh["bit_errors"] > 0
    assert low["predicted"]["p_err"] == rayleigh["predicted"]["p_err"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--n 3 --m 4 --channel 3gpp:correlation=high", "1, 2, 4 or 8 antennas"),
        ("--n 4 --m 16 --channel 3gpp:correlation=medium", "not n = 4 and m = 16"),
        ("--n 4 --m 4 --channel 3gpp:correlation=0.9", "one of low, medium, medium-a, high"),
        ("--n 4 --m 4 --channel 3gpp", "write 3gpp:correlation="),
    ],
)
def test_bad_input(refused, flags, cause):
    assert cause in refused("compare -d zf", flags)
