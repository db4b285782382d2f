import numpy as np

from mimo_bench_detectors.convex.cholesky import refactor, rough_factor, solve


def test_the_factor_follows_any_sequence_of_free_sets():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((30, 40))
    R, members, k = np.full((30, 30), np.nan), np.empty(30, np.intp), 0
    for share in [0.5, 0.9, 0, 1, *rng.random(30)]:
        free = rng.random(30) < share
        k, _ = refactor(columns, free, R, members, k)
        assert sorted(members[:k]) == list(np.flatnonzero(free))
        rows, b = columns[members[:k]], rng.standard_normal(k)
        x, Hx = b.copy(), np.empty(40)
        solve(columns, R, members, x, Hx)
        np.testing.assert_allclose(rows @ rows.T @ x, b, atol=1e-9)
        np.testing.assert_allclose(Hx, x @ rows, atol=1e-12)


def test_a_singular_gram_matrix_has_a_factor():
    columns = np.tile(np.random.default_rng(0).standard_normal((20, 3)), (2, 1))
    R, members = np.zeros((40, 40)), np.empty(40, np.intp)
    assert refactor(columns, np.ones(40, bool), R, members, 0)[0] == 40
    np.testing.assert_allclose(np.triu(R).T @ np.triu(R), columns @ columns.T, atol=1e-10)


def test_a_large_face_takes_a_few_columns_even_if_one_repeats():
    columns = np.random.default_rng(0).standard_normal((126, 200))
    columns[124] = columns[3]
    R, members, k = np.zeros((126, 126)), np.empty(126, np.intp), 0
    for size in (120, 121, 123, 126):
        k, _ = refactor(columns, np.arange(126) < size, R, members, k)
        factor = np.triu(R[:k, :k])
        np.testing.assert_allclose(factor.T @ factor, columns[:size] @ columns[:size].T, atol=1e-9)


def test_single_precision_serves_only_a_face_that_is_far_from_singular():
    columns = np.random.default_rng(0).standard_normal((300, 400))
    R, members, free = np.zeros((300, 300)), np.empty(300, np.intp), np.arange(300) >= 20
    norms, face = np.linalg.norm(columns, axis=1), columns[20:]
    assert rough_factor(columns, norms, free, R, members) == 280
    factor = np.triu(R[:280, :280])
    np.testing.assert_allclose(factor.T @ factor, face @ face.T, atol=1e-3)
    columns[50] = columns[40] + 0.01 * columns[0]
    assert rough_factor(columns, norms, free, R, members) == 0
