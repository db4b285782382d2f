"""The scalar predictions, against published check values and independent integration."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import softmax
from scipy.stats import norm

from mimo_bench import Scenario
from mimo_bench_detectors import predictions
from mimo_bench_detectors.theory import scalar
from mimo_bench_detectors.theory.alphabet import bit_error_rate, levels
from mimo_bench_detectors.theory.normal import clipped_moments
from mimo_bench_detectors.theory.scalar import all_roots
from tests.theory.settings import large

NAMES = ["polytope", "zf", "ml", "mmse", "amp"]


def mean_squared_error(eta, order, tau):
    def error(g, sent):
        return (sent - eta(sent + tau * g)) ** 2 * math.exp(-g * g / 2) / math.sqrt(2 * math.pi)

    return np.mean([quad(error, -9, 9, (sent,), limit=200)[0] for sent in levels(order)])


@pytest.mark.parametrize(
    ("name", "snr_db", "p_err"),
    [
        ("polytope", 11, 2.597e-2),
        ("polytope", 13, 7.211e-3),
        ("ml", 11, 9.722e-4),
        ("ml", 13, 3.304e-5),
        ("amp", 11, 9.067e-4),
        ("amp", 13, 3.287e-5),
        ("mmse", 11, 8.577e-2),
        ("mmse", 13, 6.833e-2),
        ("zf", 13, 9.136e-2),
    ],
)
@pytest.mark.parametrize("modulation", ["bpsk", "qpsk"])
def test_check_values(name, snr_db, p_err, modulation):
    prediction = getattr(predictions, name)(large(0.8, snr_db, modulation))
    assert prediction.p_err == pytest.approx(p_err, rel=3e-4)
    assert prediction.kind == ("estimate" if name == "ml" else "large-n")


def test_polytope_residual():
    assert predictions.polytope_residual(0.8, 10**-1.3) == pytest.approx(0.12262, abs=5e-6)
    assert predictions.polytope_residual(0.4, 10**-1.3) is None


@pytest.mark.parametrize(("alpha", "sigma2", "order"), [(0.6, 0.1, 2), (1, 0.02, 4), (2, 0.01, 8)])
def test_roots_satisfy_the_scalar_equation(alpha, sigma2, order):
    alphabet = levels(order)
    tau = scalar.polytope(alpha, sigma2, order).tau
    error = mean_squared_error(lambda w: min(max(w, alphabet[0]), alphabet[-1]), order, tau)
    assert alpha * tau**2 == pytest.approx(sigma2 + error, rel=1e-6)

    tau = scalar.message_passing(alpha, sigma2, order)
    error = mean_squared_error(
        lambda w: alphabet @ softmax(-((w - alphabet) ** 2) / (2 * tau**2)), order, tau
    )
    assert alpha * tau**2 == pytest.approx(sigma2 + error, rel=1e-6)


def test_message_passing_takes_the_root_that_state_evolution_reaches():
    alpha, sigma2, tau = 0.45, 1e-3, 10.0  # a low-error root exists too, near √(σ²/α)
    for _ in range(80):
        error = mean_squared_error(lambda w, tau=tau: math.tanh(w / tau**2), 2, tau)
        tau = math.sqrt((sigma2 + error) / alpha)
    assert scalar.message_passing(alpha, sigma2) == pytest.approx(tau, rel=1e-3)
    assert tau > 0.5


def test_gray_mapped_rate_matches_the_textbook_16qam_formula():
    d = 1 / math.sqrt(5) / 0.3
    expected = (3 * norm.sf(d) + 2 * norm.sf(3 * d) - norm.sf(5 * d)) / 4
    assert bit_error_rate(4, 0.3) == pytest.approx(expected, rel=1e-12)


def test_gray_mapped_rate_with_a_gain_matches_counting():
    alphabet, gray = levels(8), [0, 1, 3, 2, 6, 7, 5, 4]
    edges = np.r_[-np.inf, (alphabet[1:] + alphabet[:-1]) / 2, np.inf]
    wrong_bits = sum(
        chance * (gray[i] ^ gray[j]).bit_count()
        for i, sent in enumerate(alphabet)
        for j, chance in enumerate(np.diff(norm.cdf(edges, 0.6 * sent, 0.25)))
    )
    assert bit_error_rate(8, 0.25, gain=0.6) == pytest.approx(wrong_bits / 24, rel=1e-12)


def test_one_antenna_matches_the_closed_forms():
    snr = 10.0
    real = predictions.zf(Scenario(n=1, m=1, snr_db=10))
    assert real.kind == "exact"
    assert real.p_err == pytest.approx(math.atan(snr**-0.5) / math.pi)
    for modulation, per_bit in (("bpsk", snr), ("qpsk", snr / 2)):
        rayleigh = Scenario(n=1, m=1, snr_db=10, modulation=modulation, complex_channel=True)
        expected = (1 - math.sqrt(per_bit / (1 + per_bit))) / 2
        assert predictions.zf(rayleigh).p_err == pytest.approx(expected)


def test_exact_zero_forcing_tends_to_its_limit():
    exact = predictions.zf(Scenario(n=10**5, m=2 * 10**5, snr_db=12, modulation="16qam"))
    assert exact.p_err == pytest.approx(predictions.zf(large(2, 12, "16qam")).p_err, rel=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_a_constellation_without_levels_gets_a_reason(name, monkeypatch):
    monkeypatch.setattr(Scenario, "levels", np.empty(0))
    assert getattr(predictions, name)(large(1, 13)) == "the theory covers PAM and square QAM only"


def test_reasons():
    assert "α = 1" in predictions.zf(large(1, 13))
    assert "α is too small" in predictions.polytope(large(0.7, 30, "16qam"))
    assert "BPSK and QPSK" in predictions.ml(large(1, 13, "16qam"))
    for name in NAMES:
        assert "i.i.d." in getattr(predictions, name)(Scenario(n=8, m=8, snr_db=10, iid=False))


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.floats(-4, 4), st.floats(0.01, 5))
def test_clipped_moments(a, width):
    b = a + width
    for power, moment in enumerate(clipped_moments(a, b)):
        inside = quad(lambda g, power=power: (g - a) ** power * norm.pdf(g), a, b)[0]
        expected = inside + (width**power * norm.sf(b) if power else 0)
        assert moment == pytest.approx(expected, abs=1e-12)


def test_roots_that_nearly_merge_are_both_found():
    roots = all_roots(lambda x: (x - 0.2) * (x - 3) * (x - 3.001), 0.01, 100)
    assert roots == pytest.approx([0.2, 3, 3.001])
