"""What every detector on this linear algebra owes its caller, in both of its layouts."""

from dataclasses import replace

import numpy as np
import pytest

from mimo_bench_detectors.admm import Admm
from mimo_bench_detectors.amp import Amp
from mimo_bench_detectors.ep import ExpectationPropagation
from mimo_bench_detectors.kbest import KBest
from mimo_bench_detectors.lr_sic import LrSic
from mimo_bench_detectors.mmse import Mmse
from mimo_bench_detectors.mmse_sic import MmseSic
from mimo_bench_detectors.mrc import Mrc
from mimo_bench_detectors.oamp import Oamp
from mimo_bench_detectors.zf import ZeroForcing
from tests.detectors.algebra.systems import draw, nearest

TEXTBOOK_EP = ExpectationPropagation(variant="textbook")
DETECTORS = [ZeroForcing(), Mmse(), MmseSic(), KBest(), ExpectationPropagation(), Amp()]
DETECTORS += [Mrc(), Admm(), LrSic(), Oamp()]
DETECTORS += [TEXTBOOK_EP, MmseSic(variant="textbook")]
pytestmark = [
    pytest.mark.filterwarnings("error"),
    pytest.mark.parametrize("detector", DETECTORS, ids=repr),
]

SIZES = [
    (1, 1, "bpsk"),
    (1, 3, "qpsk"),
    (5, 1, "4pam"),
    (9, 9, "bpsk"),
    (6, 4, "16qam"),
    (4, 8, "256qam"),
    (70, 56, "qpsk"),
]
CONDITIONS = [(-100, 0), (-10, 0), (15, 0.99), (60, 0), (200, 0.99)]  # SNR in dB, and correlation


def degenerate_forms(problem):
    zero_column, repeated_column = problem.H.copy(), problem.H.copy()
    zero_column[:, :, 0] = 0
    repeated_column[:, :, 0] = problem.H[:, :, -1]
    rank_one = problem.H[:, :, :1] * problem.H[:, :1, :]
    graded = problem.H * np.logspace(0, -12, problem.H.shape[2])
    for H in (problem.H, zero_column, repeated_column, rank_one, graded, 0 * problem.H):
        yield replace(problem, H=H)
        yield replace(problem, H=H, noise_var=0.0)
        yield replace(problem, H=H, y=0 * problem.y)


def assert_stays_finite(detector, n, m, modulation, conditions):
    trials = 8 if n < 10 else 1
    for snr_db, correlation in conditions:
        systems = draw(n, m, snr_db, modulation, trials=trials, correlation=correlation)
        for problem in degenerate_forms(systems.problem):
            soft = detector.detect(problem).soft
            assert soft.shape == systems.sent.shape
            assert np.isfinite(soft).all()


@pytest.mark.parametrize(("n", "m", "modulation"), SIZES)
def test_stays_finite(detector, n, m, modulation):
    """The large size meets the other conditions in tests/slow."""
    assert_stays_finite(detector, n, m, modulation, CONDITIONS if n < 10 else CONDITIONS[-1:])


@pytest.mark.parametrize(("n", "m", "modulation"), SIZES)
@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_scale_of_the_data_does_not_matter(detector, n, m, modulation, scale):
    problem = draw(n, m, 12, modulation, trials=4).problem
    scaled = replace(
        problem, H=scale * problem.H, y=scale * problem.y, noise_var=scale**2 * problem.noise_var
    )
    expected, found = detector.detect(problem).soft, detector.detect(scaled).soft
    if detector == TEXTBOOK_EP:  # it subtracts precisions of 1e12, which leaves four digits
        expected, found = nearest(expected, problem.levels), nearest(found, problem.levels)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("n", "m", "modulation"), SIZES)
def test_a_trial_does_not_depend_on_its_batch(detector, n, m, modulation):
    problem = draw(n, m, 12, modulation, trials=11).problem
    together = detector.detect(problem).soft
    for part in (slice(0, 1), slice(3, 10), slice(10, 11)):
        alone = detector.detect(replace(problem, H=problem.H[part], y=problem.y[part])).soft
        np.testing.assert_array_equal(alone, together[part])


@pytest.mark.parametrize(
    "modulation", ["bpsk", "4pam", "qpsk", "16qam", "64qam", "256qam", "4096qam"]
)
@pytest.mark.parametrize("n", [3, 130])
def test_makes_no_error_without_noise_on_a_tall_channel(detector, modulation, n):
    if detector.name == "mrc":
        pytest.skip("a matched filter leaves the interference in")
    systems = draw(n, 400, 300, modulation, trials=2)
    noiseless = replace(systems, problem=replace(systems.problem, noise_var=0.0))
    np.testing.assert_array_equal(noiseless.decide(detector), systems.sent)
