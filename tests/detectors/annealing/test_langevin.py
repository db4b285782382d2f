from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import ks_2samp

from mimo_bench_detectors import Langevin
from mimo_bench_detectors.annealing import trajectories
from tests.detectors.annealing import plain
from tests.detectors.search.oracle import DAMAGE, brute_force, problem_of, scaled


@pytest.mark.parametrize(
    ("n", "m", "snr_db", "modulation"), [(18, 20, 16, "16qam"), (7, 5, 10, "bpsk")]
)
def test_its_trajectories_end_where_those_of_the_plain_rule_do(
    monkeypatch, n, m, snr_db, modulation
):
    problem, ends, follow = problem_of(n, m, snr_db, modulation, trials=1), [], trajectories.follow
    monkeypatch.setattr(trajectories, "follow", lambda *a: ends.append(follow(*a)) or ends[0])
    Langevin(trajectories=402, steps=8).detect(problem)
    expected = plain.langevin_ends(problem, 400, 8, np.random.default_rng(1))

    def features(u):
        off_grid = np.abs(u - plain.nearest(u, problem.levels)).mean(axis=1)
        misfit = np.sum((problem.y - u @ problem.H[0].T) ** 2, axis=1)
        return np.column_stack([u, off_grid, misfit])

    assert ends[0].shape == (402, problem.H.shape[2])
    assert ks_2samp(features(ends[0]), features(expected), method="asymp").pvalue.min() > 1e-4


def test_it_finds_the_ml_vector_of_most_small_systems():
    problem = problem_of(2, 3, 14, "16qam", trials=40)
    found = Langevin().detect(problem).soft
    assert np.isclose(found, brute_force(problem)).all(axis=1).sum() >= 38


def test_rounding_and_scale_do_not_choose_the_trajectories():
    problem, detector = problem_of(6, 4, 10, "qpsk", trials=6), Langevin(trajectories=1, steps=5)
    found = detector.detect(problem).soft
    for scale in (1e-100, 0.3, 1e100):
        assert np.array_equal(detector.detect(scaled(problem, scale)).soft, found)
    reseeded = replace(problem, seeds=np.arange(10, 16, dtype=np.uint64))
    assert not np.array_equal(detector.detect(reseeded).soft, found)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_degenerate_system_gets_a_vector_of_levels(damage):
    problem = DAMAGE[damage](problem_of(2, 3, 12, "16qam", trials=2))
    assert np.isin(Langevin(steps=5).detect(problem).soft, problem.levels).all()


@pytest.mark.parametrize("option", ["trajectories", "steps"])
def test_an_option_out_of_range_is_refused(option):
    with pytest.raises(ValueError, match=f"{option}=0 is out of range: give 1 to 10000"):
        Langevin(**{option: 0})
