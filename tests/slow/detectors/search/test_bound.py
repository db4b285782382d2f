import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimo_bench_detectors.search.quadratic import objective
from tests.detectors.search.oracle import (
    DAMAGE,
    assert_optimal,
    problem_of,
)
from tests.detectors.search.test_bound import SMALL, level_terms, searched, tuned

pytestmark = pytest.mark.filterwarnings("error")


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    system=st.sampled_from([*SMALL, (12, 3, 60, "bpsk"), (5, 7, -10, "4pam")]),
    damage=st.sampled_from(list(DAMAGE)),
    steps=st.integers(0, 25),
    seed=st.integers(0, 2**32),
)
def test_any_tuned_bound_is_valid_and_finds_the_optimum(system, damage, steps, seed):
    problem = DAMAGE[damage](problem_of(*system, trials=1, seed=seed))
    rng = np.random.default_rng(seed)
    batch, bound = tuned(problem, rng.choice(problem.levels, problem.H.shape[2]), steps, rng)

    U, terms = level_terms(bound)
    G, b = batch.G[0], batch.b[0]
    rise = objective(G, b, U[:, bound.entries.argsort()])
    rise -= objective(G, b, bound.by_entry(bound.anchor))
    assert terms.min() >= 0
    np.testing.assert_allclose(terms.sum(axis=1) - bound.radius, rise, atol=1e-9)
    assert_optimal(problem, batch.unit * searched(bound)[0][None])
