"""Tuned bounds around poor anchors, which small trials would never meet on their own."""

import numpy as np
import pytest

from mimo_bench_detectors.search import beam
from mimo_bench_detectors.search.bound import Bound
from mimo_bench_detectors.search.quadratic import Quadratics, tie_width
from mimo_bench_detectors.search.sphere import search
from mimo_bench_detectors.search.tuning import Tuner
from tests.detectors.search.oracle import (
    brute_force,
    every_vector,
    problem_of,
)

pytestmark = pytest.mark.filterwarnings("error")

SMALL = [(12, 8, 8, "bpsk"), (6, 4, 14, "4pam"), (2, 2, 15, "64qam")]


def tuned(problem, anchor, steps, rng):
    batch = Quadratics.of(problem)
    G, b = batch.G[0], batch.b[0]
    tuner = Tuner(Bound.shifted(G, b, np.round(anchor / batch.unit), batch.top, 0 * b, 0.1))
    for _ in range(steps):
        tuner.step(beam.sample_tree(tuner.bound, 64, 64, rng))
    return batch, tuner.bound


def level_terms(bound):
    """Every vector by level, and the terms of its cost, from the formula."""
    U = every_vector(np.arange(-bound.top, bound.top + 1, 2), len(bound.d))
    delta = U - bound.anchor
    pairs = 2 * delta * (delta @ np.triu(bound.W).T)
    return U, (delta @ bound.R.T + bound.e) ** 2 + pairs + bound.d * (bound.top**2 - U**2)


def searched(bound):
    best = bound.anchor.copy()
    nodes, ended = search(*bound.terms, tie_width(len(best), bound.top), 10**9, best)
    assert ended
    return bound.by_entry(best), nodes


@pytest.mark.parametrize("system", SMALL)
def test_nodes_are_the_partial_vectors_inside_the_sphere(system):
    problem, rng = problem_of(*system, trials=1), np.random.default_rng(0)
    _, bound = tuned(problem, brute_force(problem)[0], 3, rng)
    U, terms = level_terms(bound)
    inside = np.cumsum(terms[:, ::-1], axis=1)[:, ::-1] < bound.terms[-1]
    count = sum(len(np.unique(U[inside[:, k], k:], axis=0)) for k in range(U.shape[1]))
    assert searched(bound)[1] == count > 0
    assert beam.sample_tree(bound, 10**5, 1, rng).size == count + 1  # and the root


@pytest.mark.parametrize("system", SMALL)
def test_a_wide_k_best_finds_the_optimum_and_nothing_beyond(system):
    problem, rng = problem_of(*system, trials=1), np.random.default_rng(0)
    best = brute_force(problem)[0]
    batch, bound = tuned(problem, -best, 3, rng)
    np.testing.assert_allclose(batch.unit * beam.k_best(bound, 4096)[0], best)
    assert beam.k_best(tuned(problem, best, 3, rng)[1], 4096)[0] is None


@pytest.fixture(scope="module")
def medium():
    problem = problem_of(70, 56, 13, trials=1)
    batch, bound = tuned(problem, np.ones(70), 0, None)
    return problem, batch.unit * searched(bound.reordered()[0])[0]


def test_a_narrow_sample_is_unbiased(medium):
    rng = np.random.default_rng(0)
    _, bound = tuned(*medium, 8, rng)
    samples = [beam.sample_tree(bound, 16, 1, rng) for _ in range(5000)]
    sizes, nodes = np.array([each.size for each in samples]), searched(bound)[1]
    assert max(each.nodes for each in samples) < nodes / 2
    assert abs(sizes.mean() - nodes - 1) < 4 * sizes.std() / np.sqrt(len(sizes)) < nodes / 5


def test_tuning_shrinks_the_tree(medium):
    rng = np.random.default_rng(0)
    before, after = tuned(*medium, 0, rng)[1].reordered()[0], tuned(*medium, 40, rng)[1]
    assert after.W.any()
    assert searched(after)[1] < searched(before)[1] / 5
