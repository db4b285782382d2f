"""Each prediction against the detector itself."""

import pytest

from tests.theory.settings import assert_confirmed, check_against_simulation


@pytest.mark.parametrize(
    "point",
    [
        {"n": 4, "m": 4, "snr": 14, "modulation": "4pam"},
        {"n": 2, "m": 4, "snr": 15, "modulation": "64qam"},
        {"n": 4, "m": 3, "snr": 6, "channel": "rayleigh"},
    ],
    ids=str,
)
def test_exact_zero_forcing(point):
    assert_confirmed(["zf"], 0, trials=40_000, **point)


def test_clup_at_each_iteration():
    check_against_simulation("clup:r_sc=1.15,max_iter=4,tol=0", 400, 1.2, 7, trials=60)


def test_clup_wide_at_each_iteration():
    check_against_simulation("clup-wide:theta=0.2,max_iter=5,tol=0", 400, 1.2, 7, trials=60)
