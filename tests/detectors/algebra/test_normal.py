import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimo_bench_detectors.algebra.gaussian import GaussianPosterior
from mimo_bench_detectors.algebra.interleaved import InterleavedNormalMatrix, Systems
from mimo_bench_detectors.algebra.normal import LapackNormalMatrix, normal_matrix
from tests.support import link_of


def interleaved(H, is_complex=False, **more):
    return InterleavedNormalMatrix(Systems.of(H, is_complex, **more))


layouts = pytest.mark.parametrize("layout", [interleaved, LapackNormalMatrix])


def assert_marginals(normal, shift, b, inverse):
    normal.factor(shift)
    mean, variance = normal.solve(b), normal.inverse_diagonal()
    np.testing.assert_allclose(mean, (inverse @ b[..., None])[..., 0], atol=1e-11)
    np.testing.assert_allclose(variance, np.einsum("bjj->bj", inverse))


@layouts
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 19), st.integers(1, 20), st.integers(1, 20), st.integers(0, 2**32))
def test_agrees_with_a_dense_inverse(layout, batch, m, n, seed):
    rng = np.random.default_rng(seed)
    H, b = rng.standard_normal((batch, m, n)), rng.standard_normal((batch, n))
    normal = layout(H)
    np.testing.assert_allclose(normal.diagonal, (H**2).sum(axis=1))
    for _ in range(2):  # a second factor must owe nothing to the first
        shift = rng.uniform(0.1, 2, (batch, n))
        inverse = np.linalg.inv(H.mT @ H + shift[:, None] * np.eye(n))
        normal.factor(shift)
        np.testing.assert_allclose(normal.inverse(), inverse, atol=1e-11)
        np.testing.assert_allclose(normal.inverse_diagonal(), np.einsum("bjj->bj", inverse))
        np.testing.assert_allclose(normal.solve(b), (inverse @ b[..., None])[..., 0], atol=1e-11)
        assert_marginals(layout(H), shift, b, inverse)
        ratio = normal.inverse_norm() / np.linalg.norm(inverse, 2, axis=(1, 2))
        assert np.all((ratio > 1 / 3) & (ratio < n + 1e-9))


@layouts
def test_a_singular_trial_is_not_finite_and_spoils_no_other(layout):
    H = np.random.default_rng(0).standard_normal((3, 6, 4))
    H[1, :, 2] = 0
    normal = layout(H)
    normal.factor(np.zeros((3, 4)))
    assert np.isfinite(normal.inverse_norm()).tolist() == [True, False, True]
    assert np.isfinite(normal.solve(np.ones((3, 4)))).all(axis=1).tolist() == [True, False, True]


def real_form(H):
    return np.block([[H.real, -H.imag], [H.imag, H.real]])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 19), st.integers(1, 10), st.integers(1, 10), st.integers(0, 2**32))
def test_complex_arithmetic_agrees_with_the_dense_real_form(batch, m, n, seed):
    rng = np.random.default_rng(seed)
    H = real_form(rng.standard_normal((batch, m, 2 * n)).view(complex))
    b, shift = rng.standard_normal((batch, 2 * n)), np.tile(rng.uniform(0.1, 2, (batch, n)), 2)
    inverse = np.linalg.inv(H.mT @ H + shift[:, None] * np.eye(2 * n))
    normal = interleaved(H, True)
    normal.factor(shift)
    np.testing.assert_allclose(normal.diagonal, (H**2).sum(axis=1))
    np.testing.assert_allclose(normal.inverse(), inverse, atol=1e-11)
    np.testing.assert_allclose(normal.inverse_diagonal(), np.einsum("bjj->bj", inverse))
    np.testing.assert_allclose(normal.solve(b), (inverse @ b[..., None])[..., 0], atol=1e-11)
    assert_marginals(normal, shift, b, inverse)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 19), st.integers(1, 10), st.integers(1, 10), st.integers(0, 2**32))
def test_a_complex_matrix_gives_the_equations_of_its_real_form(batch, m, n, seed):
    rng = np.random.default_rng(seed)
    held, y = rng.standard_normal((batch, m, 2 * n)).view(complex), rng.random((batch, 2 * m))
    H = real_form(held)
    b, shift = rng.uniform(0.1, 2, (2, batch, 2 * n))
    normal = interleaved(held, y=y)
    np.testing.assert_allclose(normal.matched, np.einsum("bmn,bm->bn", H, y), atol=1e-12)
    np.testing.assert_array_equal(normal.matched, interleaved(H, True, y=y).matched)
    np.testing.assert_allclose(interleaved(H, y=y).matched, normal.matched, atol=1e-12)
    normal.free_parts()
    np.testing.assert_allclose(normal.gram(np.full((len(H), 1), 2)), H.mT @ H / 2, atol=1e-12)
    assert_marginals(normal, shift, b, np.linalg.inv(H.mT @ H + shift[:, None] * np.eye(2 * n)))


@pytest.mark.parametrize("entry", [(0, 0), (2, 3), (5, 0), (5, 3)])
def test_a_matrix_that_is_no_real_form_is_not_taken_for_one(entry):
    H = real_form(np.random.default_rng(0).standard_normal((9, 3, 4)).view(complex))
    H[8, *entry] += 1
    normal = normal_matrix(H, as_complex=True)
    normal.factor(np.ones((9, 4)))
    np.testing.assert_allclose(normal.inverse(), np.linalg.inv(H.mT @ H + np.eye(4)), atol=1e-11)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.integers(1, 19), st.integers(1, 11), st.integers(1, 11), st.sampled_from(["4pam", "qpsk"])
)
def test_the_posterior_in_one_pass_agrees_with_a_dense_inverse(batch, m, n, modulation):
    problem, _ = next(link_of(n=n, m=m, modulation=modulation).batches(9.0, batch))
    posterior, H, noise_var = GaussianPosterior(problem), problem.H, problem.noise_var
    Sigma = np.linalg.inv(H.mT @ H / noise_var + np.eye(H.shape[2]) / np.mean(problem.levels**2))
    mu = np.einsum("bij,bkj,bk->bi", Sigma, H, problem.y) / noise_var
    found = *posterior.joint(), *posterior.marginals()
    for got, expected in zip(found, [mu, Sigma, mu, np.einsum("bjj->bj", Sigma)], strict=True):
        np.testing.assert_allclose(got, expected, atol=1e-11)
