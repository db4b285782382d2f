from itertools import product

import numpy as np
import pytest
from scipy import stats

import mimo_bench
from mimo_bench import Scenario
from mimo_bench_detectors.mrc import Mrc
from tests.detectors.algebra.systems import draw
from tests.detectors.test_closed_forms import bit_error_rate


def predicted(n, m, snr_db, modulation, **more):
    return Mrc().predict(Scenario(n=n, m=m, snr_db=snr_db, modulation=modulation, **more))


@pytest.mark.parametrize("modulation", ["16qam", "8psk"])
def test_is_the_complex_matched_filter(modulation):
    rng = np.random.default_rng(0)
    H, y = rng.standard_normal((6, 3, 2)) @ [1, 1j], rng.standard_normal((6, 2)) @ [1, 1j]
    expected = H.conj().T @ y / np.sum(np.abs(H) ** 2, axis=0)
    np.testing.assert_allclose(mimo_bench.detect("mrc", H, y, 0.1, modulation).soft, expected)


@pytest.mark.parametrize(("n", "modulation"), [(1, "16qam"), (1, "bpsk"), (5, "bpsk"), (5, "qpsk")])
def test_predicts_the_textbook_rate(n, modulation):
    """Symbols of constant modulus interfere as Gaussian noise of a fixed power does."""
    sinr = (1 / n) / (0.1 + (n - 1) / n)
    prediction = predicted(n, 6, 10, modulation, complex_channel=True)
    assert prediction.kind == "exact"
    assert prediction.p_err == pytest.approx(bit_error_rate(modulation, sinr, 6), rel=1e-9)


def test_predicts_the_mean_over_all_interfering_symbols():
    n, m, sigma2 = 6, 200, 0.01
    levels = np.array([-3, -1, 1, 3]) / np.sqrt(5)
    energy = np.sum(np.array(list(product(levels, repeat=n - 1))) ** 2, axis=1)
    scale = np.sqrt((n * sigma2 + energy) / m)
    near, middle, far = (stats.t.sf(d * levels[2] / scale, m).mean() for d in (1, 3, 5))
    expected = (3 * near + 2 * middle - far) / 4
    assert predicted(n, m, 20, "4pam").p_err == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("modulation", ["bpsk", "16qam", "256qam"])
def test_the_exact_rate_tends_to_the_limit(modulation):
    limit = predicted(1, 20, 10, modulation, asymptotic=True)
    assert limit.kind == "large-n"
    assert predicted(4000, 80_000, 10, modulation).p_err == pytest.approx(limit.p_err, rel=0.005)


def test_gives_a_reason_where_the_theory_does_not_hold():
    assert "PAM and square QAM" in predicted(4, 8, 10, "8psk")
    assert "i.i.d." in Mrc().predict(draw(4, 8, 10, trials=1, correlation=0.5).problem.scenario)
