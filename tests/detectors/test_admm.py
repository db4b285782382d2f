from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from mimo_bench import Scenario
from mimo_bench_detectors.admm import Admm
from tests.detectors.algebra.systems import draw, nearest


def plain_admm(H, y, noise_var, levels, max_iter, beta_scale, gamma):
    beta = beta_scale * noise_var / np.mean(levels**2)
    z = multipliers = np.zeros(H.shape[1])
    for _ in range(max_iter):
        u = np.linalg.solve(H.T @ H + beta * np.eye(len(z)), H.T @ y + beta * (z - multipliers))
        z = np.clip(u + multipliers, -levels[-1], levels[-1])
        multipliers = multipliers - gamma * (z - u)
        yield u


@settings(max_examples=40)
@given(
    st.sampled_from([(1, 1), (3, 7), (6, 4), (16, 16), (70, 80)]),
    st.sampled_from(["bpsk", "4pam", "qpsk", "64qam", "4096qam"]),
    st.tuples(st.integers(1, 8), st.floats(0.5, 10), st.floats(0.1, 2)),
    st.integers(0, 40),
)
def test_follows_its_equations(size, modulation, options, snr_db):
    problem = draw(*size, snr_db, modulation, trials=3, seed=snr_db, iterates=True).problem
    detection = Admm(*options).detect(problem)
    for H, y, path in zip(problem.H, problem.y, detection.iterates, strict=True):
        expected = list(plain_admm(H, y, problem.noise_var, problem.levels, *options))
        np.testing.assert_allclose(path, expected, atol=1e-8)
    alone = Admm(*options).detect(replace(problem, wants_iterates=False))
    np.testing.assert_array_equal(alone.soft, detection.iterates[:, -1])


def test_converges_to_least_squares_over_the_box():
    problem = draw(8, 10, 12, "16qam", trials=10).problem
    soft = Admm(max_iter=1000, gamma=1).detect(problem).soft
    for H, y, u in zip(problem.H, problem.y, soft, strict=True):
        expected = lsq_linear(H, y, problem.levels[[0, -1]], method="bvls").x
        np.testing.assert_allclose(u, expected, atol=1e-8)


def test_flags_the_trials_whose_decisions_still_change():
    problem = draw(16, 16, 20, "16qam", trials=50, iterates=True).problem
    detection = Admm().detect(problem)
    decided = nearest(detection.iterates, problem.levels)
    changed = (decided[:, -1] != decided[:, -2]).any(axis=1)
    assert 0 < changed.sum() < 50
    np.testing.assert_array_equal(detection.flags["unconverged"], changed)


@pytest.mark.parametrize(
    ("modulation", "complex_channel", "count"),
    [("bpsk", True, 1), ("bpsk", False, 0), ("qpsk", True, 0)],
)
def test_says_where_it_is_widely_linear(modulation, complex_channel, count):
    scenario = Scenario(n=2, m=4, snr_db=9, modulation=modulation, complex_channel=complex_channel)
    assert len(Admm().report_notes(scenario)) == count


@pytest.mark.parametrize("option", ["max_iter=0", "beta_scale=0.0", "gamma=0.0", "gamma=2.5"])
def test_refuses_options_out_of_range(refused, option):
    assert f"admm: {option} is out of range: give" in refused(f"compare -d admm:{option}")
