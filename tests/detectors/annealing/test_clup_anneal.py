from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimo_bench import Problem
from mimo_bench_detectors import ClupAnneal
from mimo_bench_detectors.annealing import rounds
from tests.detectors.algebra.systems import draw
from tests.detectors.annealing import plain
from tests.detectors.search.oracle import (
    DAMAGE,
    assert_optimal,
    brute_force,
    problem_of,
    residuals,
    scaled,
    trial,
)
from tests.detectors.soft_output import GRIDS, bits_at, max_log, soft_problem

SMALL = [
    (10, 10, 6, "bpsk", 0.0),
    (10, 6, 14, "bpsk", 0.0),
    (10, 10, 14, "bpsk", 0.8),
    (5, 5, 16, "4pam", 0.0),
    (3, 3, 14, "16qam", 0.0),
    (3, 2, 25, "16qam", 0.0),
    (2, 2, 22, "64qam", 0.5),
    (1, 1, 30, "4096qam", 0.0),
    (1, 3, 0, "bpsk", 0.0),
]


@pytest.mark.parametrize(("n", "m", "snr_db", "modulation", "correlation"), SMALL)
def test_it_finds_the_ml_vector_of_a_small_system(n, m, snr_db, modulation, correlation):
    problem = problem_of(n, m, snr_db, modulation, trials=100, correlation=correlation)
    found = ClupAnneal().detect(problem).soft
    assert np.isclose(found, brute_force(problem)).all(axis=1).sum() >= 99


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(("n", "m", "modulation"), [(6, 5, "bpsk"), (2, 3, "16qam")])
def test_a_degenerate_system_gets_a_best_vector_and_finite_llrs(damage, n, m, modulation):
    problem = DAMAGE[damage](problem_of(n, m, 12, modulation, trials=8))
    found = ClupAnneal().detect(replace(problem, wants_llr=True))
    assert_optimal(problem, found.soft)
    assert np.abs(found.llr).max() <= 10


@pytest.mark.parametrize("snr_db", [-200, -30, 60, 300])
@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_extreme_snrs_and_scales(snr_db, scale):
    problem = problem_of(2, 3, snr_db, "16qam", trials=8)
    found = ClupAnneal().detect(replace(scaled(problem, scale), wants_llr=True))
    assert_optimal(problem, found.soft)
    assert np.isfinite(found.llr).all()


@pytest.mark.parametrize(
    ("n", "m", "snr_db", "modulation"), [(19, 24, 6, "bpsk"), (6, 8, 14, "16qam")]
)
def test_it_is_the_algorithm_that_its_docstring_states(n, m, snr_db, modulation):
    problem = problem_of(n, m, snr_db, modulation, trials=8)
    found = ClupAnneal(effort=0.2).detect(problem)
    vectors, counts = zip(
        *(plain.clup_anneal(trial(problem, i), 0.2) for i in range(8)), strict=True
    )
    np.testing.assert_allclose(found.soft, vectors)
    assert len(set(counts)) > 1
    assert found.iterations.tolist() == list(counts)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.integers(1, 20), st.integers(1, 20), st.sampled_from(["bpsk", "16qam"]), st.integers(0, 99)
)
def test_a_trial_is_the_same_in_any_batch_and_no_single_move_improves_it(n, m, modulation, seed):
    problem = problem_of(n, m, 12, modulation, trials=3, seed=seed, iterates=True)
    problem, detector = replace(problem, wants_llr=True), ClupAnneal(effort=0.05)
    together, alone = detector.detect(problem), detector.detect(trial(problem, 2))
    assert np.array_equal(together.llr[2], alone.llr[0])
    assert np.array_equal(together.iterates[2], alone.iterates[0])
    bare = detector.detect(replace(problem, wants_llr=False, wants_iterates=False))
    assert np.array_equal(bare.soft, together.soft)
    least = residuals(problem, together.soft)
    for j in range(problem.H.shape[2]):
        for level in problem.levels:
            moved = together.soft.copy()
            moved[:, j] = level
            assert np.all(residuals(problem, moved) > least - 1e-5)


def test_each_round_gives_an_iterate_that_fits_no_worse():
    problem = problem_of(24, 24, 23, "64qam", trials=10, iterates=True)
    found = ClupAnneal().detect(problem)
    assert [len(path) for path in found.iterates] == found.iterations.tolist()
    assert np.array_equal([path[-1] for path in found.iterates], found.soft)
    costs = [
        np.sum((y - path @ H.T) ** 2, axis=1)
        for H, y, path in zip(problem.H, problem.y, found.iterates, strict=True)
    ]
    assert all(np.diff(each).max(initial=0) <= 1e-12 for each in costs)
    assert any(each[-1] < each[0] / 1.2 for each in costs)


def test_effort_buys_fewer_errors_and_goes_to_the_hard_trials():
    systems = draw(24, 24, 25, "64qam", trials=60)
    least, usual = (ClupAnneal(effort).detect(systems.problem) for effort in (0.001, 1))
    sent = systems.problem.levels[systems.sent]
    is_hard, is_wrong = (~np.isclose(each.soft, sent).all(axis=1) for each in (least, usual))
    assert is_wrong.sum() < is_hard.sum() / 4
    assert set(least.counters["sweeps"]) == {16}
    sweeps = usual.counters["sweeps"]
    assert sweeps[is_hard].mean() > 1.5 * sweeps[~is_hard].mean()


def test_a_trial_that_finds_no_plausible_vector_is_flagged():
    problem = problem_of(40, 20, 40, "64qam", trials=2)
    found = ClupAnneal(effort=0.05).detect(problem)
    assert found.flags["capped"].all()
    assert found.counters["sweeps"].tolist() == [16 + 32 + 64] * 2
    assert not ClupAnneal().detect(problem_of(8, 16, 20, trials=4)).flags["capped"].any()


def test_a_large_system_decides_each_entry_by_its_own_odds():
    """Two entries are in doubt. They fit best as (+, +), but the first is likelier to be −."""
    G, b = np.array([[2, -0.2], [-0.2, 2]]), np.array([-0.1, 0.25])
    corners = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    weights = np.exp(corners @ b - np.sum(corners @ G * corners, axis=1) / 2)
    assert weights.argmax() == 0
    assert np.sign(weights @ corners).tolist() == [-1, 1]
    for n, expected in [(rounds.MOST_FOR_WINNER, [1, 1]), (rounds.MOST_FOR_WINNER + 1, [-1, 1])]:
        H, y = 9 * np.eye(n), np.full(n, 9.0)
        H[:2, :2] = np.linalg.cholesky(G).T
        y[:2] = np.linalg.solve(H[:2, :2].T, b)
        problem = Problem(H[None], y[None], 1.0, np.array([-1.0, 1.0]))
        assert ClupAnneal().detect(problem).soft[0].tolist() == expected + [1] * (n - 2)


@pytest.mark.parametrize("constellation", GRIDS, ids=lambda each: each.name)
def test_the_llrs_of_orthogonal_antennas_are_scaled_max_log(constellation):
    problem = soft_problem(constellation, 2, 2, 8, 6, edit=lambda H: H * np.eye(2))
    found = ClupAnneal().detect(problem)
    decided = found.soft[:, :2] + (1j * found.soft[:, 2:] if constellation.is_complex else 0)
    assert np.array_equal(found.llr < 0, bits_at(constellation, decided))
    for index, symbols in enumerate(decided):
        changed = [
            np.where(np.arange(2) == antenna, point, symbols)
            for antenna, symbol in enumerate(symbols)
            for point in constellation.points
            if np.isclose(point.real, symbol.real) or np.isclose(point.imag, symbol.imag)
        ]
        expected = 0.6 * max_log(problem, index, np.array(changed), 10 / 0.6)
        np.testing.assert_allclose(found.llr[index], expected, atol=1e-3)


@pytest.mark.parametrize("effort", [0, -1, 1e4, float("nan")])
def test_an_effort_out_of_range_is_refused(effort):
    with pytest.raises(ValueError, match=r"out of range: give 0\.001 to 1000"):
        ClupAnneal(effort)
