import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mimo_bench
from mimo_bench_detectors.lr_sic import LrSic, _lll
from tests.detectors.algebra.systems import draw


def plain_lr_sic(H, y, noise_var, levels, delta):
    """The decisions and the swaps, with a fresh QR decomposition at every step."""
    n = H.shape[1]
    B = np.vstack([H, np.sqrt(noise_var / np.mean(levels**2)) * np.eye(n)])
    spacing = levels[1] - levels[0]
    t = (np.concatenate([y, np.zeros(n)]) - levels[0] * B.sum(axis=1)) / spacing

    T, rest = np.eye(n), B.copy()
    for i in range(n):  # the sorted QR decomposition's order; a tie goes to the first
        norms = np.sum(rest[:, i:] ** 2, axis=0)
        j = i + np.argmax(norms < norms.min() * (1 + 1e-9))
        T[:, [i, j]], rest[:, [i, j]] = T[:, [j, i]], rest[:, [j, i]]
        q = rest[:, i] / np.linalg.norm(rest[:, i])
        rest -= np.outer(q, q @ rest)

    i, swaps = 1, 0
    while i < n:
        R = np.linalg.qr(B @ T, mode="r")
        for j in reversed(range(i)):
            multiple = np.round(R[j, i] / R[j, j])
            R[:, i] -= multiple * R[:, j]
            T[:, i] -= multiple * T[:, j]
        if delta * R[i - 1, i - 1] ** 2 > R[i - 1, i] ** 2 + R[i, i] ** 2:
            T[:, [i - 1, i]] = T[:, [i, i - 1]]
            i, swaps = max(i - 1, 1), swaps + 1
        else:
            i += 1

    Q, R = np.linalg.qr(B @ T)
    z = np.zeros(n)
    for i in reversed(range(n)):
        z[i] = np.round((Q[:, i] @ t - R[i] @ z) / R[i, i])
    return np.clip(levels[0] + spacing * T @ z, levels[0], levels[-1]), swaps


@settings(max_examples=40)
@given(
    st.sampled_from([(1, 1), (2, 2), (3, 7), (4, 4), (6, 4), (9, 9)]),
    st.sampled_from(["bpsk", "4pam", "qpsk", "64qam", "4096qam"]),
    st.sampled_from([0.3, 0.75, 0.99]),
    st.sampled_from([0, 0.9]),
    st.integers(0, 50),
)
def test_follows_its_equations(size, modulation, delta, correlation, snr_db):
    problem = draw(
        *size, snr_db, modulation, trials=4, seed=snr_db, correlation=correlation
    ).problem
    detection = LrSic(delta).detect(problem)
    for trial, (H, y) in enumerate(zip(problem.H, problem.y, strict=True)):
        u, swaps = plain_lr_sic(H, y, problem.noise_var, problem.levels, delta)
        np.testing.assert_allclose(detection.soft[trial], u, atol=1e-12)
        assert detection.iterations[trial] == swaps


@pytest.mark.parametrize(("m", "n", "sigma"), [(8, 8, 0.01), (40, 40, 1e-3), (32, 64, 1e-5)])
@pytest.mark.parametrize("delta", [0.75, 0.999])
def test_the_basis_is_reduced_and_spans_the_same_lattice(m, n, sigma, delta):
    B = np.vstack([np.random.default_rng(0).standard_normal((m, n)), sigma * np.eye(n)])
    L = np.vstack([np.linalg.cholesky(B.T @ B), np.zeros(n)]).copy()
    T = np.eye(n + 1, n)
    assert _lll(L, T, delta)[0] > 0

    R = np.linalg.qr(B @ T[:n].T, mode="r")
    diagonal = np.abs(R.diagonal())
    np.testing.assert_array_equal(T, T.round())
    volume = np.log(np.linalg.svd(B, compute_uv=False)).sum()
    assert np.log(diagonal).sum() == pytest.approx(volume, abs=1e-6)  # so |det T| = 1
    assert np.all(np.abs(np.triu(R, 1)) <= 0.501 * diagonal[:, None])
    assert np.all(0.999 * delta * diagonal[:-1] ** 2 <= R.diagonal(1) ** 2 + diagonal[1:] ** 2)


def test_separates_more_streams_than_antennas_without_noise():
    systems = draw(8, 6, 300, "16qam", trials=50)
    np.testing.assert_array_equal(systems.decide(LrSic()), systems.sent)


@pytest.mark.parametrize("H", [np.eye(6), np.ones((6, 6)) + np.eye(6), np.tril(np.ones((6, 6)))])
def test_ends_on_bases_with_ties_at_delta_one(H):
    u = np.array([1, -1, -1, 1, 1, -1])
    np.testing.assert_array_equal(mimo_bench.detect("lr-sic:delta=1", H, H @ u, 0).symbols, u)


@pytest.mark.parametrize("option", ["delta=0.25", "delta=1.5"])
def test_refuses_options_out_of_range(refused, option):
    assert f"lr-sic: {option} is out of range: give" in refused(f"compare -d lr-sic:{option}")
