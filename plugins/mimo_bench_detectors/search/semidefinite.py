"""The semidefinite relaxation of a binary problem, solved to a proven accuracy.

Each `u_i = ±1` becomes a unit vector `v_i`, a column of `V`, and the constant 1 becomes the first
axis. The relaxed objective `Σ G_ij v_i·v_j − 2 Σ b_i V_0i` has a closed-form minimum in each `v_i`.
Coordinate descent on it is the mixing method (Wang, Chang and Kolter, arXiv:1706.00476), here with
over-relaxation. With more than two levels the constraint is `‖v_i‖ ≤ top`, which gives the value of
the box relaxation.
"""

import numpy as np
from scipy.linalg.lapack import dpotrs

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.cost import spend
from mimo_bench_detectors.jit import kernel
from mimo_bench_detectors.search.quadratic import cholesky, inverse, whiten

# The duality gap that counts as solved. The multipliers grow with the noise, so the gap is measured
# against their sum. Where they vanish, it is measured against the terms of the objective.
_GAP_TO_MULTIPLIERS = 1e-4
_GAP_TO_TERMS = 1e-8
_FIRST_SWEEPS = 24
_OVER_RELAXATION = 1.6
_MOST_STEPS = 100  # of the interior-point method
_CLEARANCE = 0.95  # one of its steps goes at most this share of the way to the cone's boundary


def relax(G: Array, b: Array, rng: np.random.Generator) -> tuple[Array, int, bool]:
    """Minimise `tr(G X) − 2bᵀx` over `[[1, xᵀ], [x, X]] = VᵀV` with a unit diagonal.

    Coordinate descent is the faster method on most channels. Where it converges slowly, as on
    ill-conditioned ones, an interior-point method takes over.

    Returns:
        (rank, n + 1) `V`, the sweeps and interior-point steps taken, and whether a dual solution
        proved `V` optimal.
    """
    n = len(b)
    least_gap = _GAP_TO_TERMS * (n + np.abs(b).sum())
    V = random_vectors(int(np.sqrt(n / 2)) + 3, n, rng)
    done = 0
    while done < 400 + n:  # about the cost of the other method
        sweeps = max(_FIRST_SWEEPS, done // 4)
        d = sweep(G, b, V, 1.0, sweeps)
        done += sweeps
        gap = max(_GAP_TO_MULTIPLIERS * np.abs(d).sum(), least_gap)
        if relaxed_objective(G, b, V) - _dual_objective(G, b, d + gap / n) <= gap:
            return np.hstack([np.eye(len(V), 1), V]), done, True
    V, steps, converged = interior_point(G, b, least_gap)
    return V, done + steps, converged


def _dual_objective(G: Array, b: Array, d: Array) -> float:
    R = cholesky(G, d)
    return -np.inf if R is None else -float(np.sum(whiten(R, b) ** 2) + d.sum())


def random_vectors(rank: int, n: int, rng: np.random.Generator) -> Array:
    """(rank, n) unit columns, with `rank` rounded up to the multiple of 4 that `sweep` needs."""
    V = rng.standard_normal((-(-rank // 4) * 4, n))
    spend(2 * V.size)
    return V / np.linalg.norm(V, axis=0)


def relaxed_objective(G: Array, b: Array, V: Array) -> float:
    spend((V.size + 2) * (len(b) + 1))
    return float(np.vdot(V @ G, V) - 2 * b @ V[0])


def sweep(G: Array, b: Array, V: Array, top: float, sweeps: int) -> Array:
    """Update every column of `V` in turn, `sweeps` times over.

    Returns:
        (n,) the multipliers of the constraints on the columns' lengths. At the optimum they are the
        diagonal shift that gives the highest bound.
    """
    rank, n = V.shape
    spend(sweeps * n * (rank * (n + 6) + 4))
    return _sweep(G, b, V, top, sweeps)


@kernel
def _sweep(G: Array, b: Array, V: Array, top: float, sweeps: int) -> Array:
    rank, n = V.shape
    d, pull = np.empty(n), np.empty(rank)
    for _ in range(sweeps):
        for i in range(n):
            for a in range(0, rank, 4):  # four rows of V share each load of G
                s0 = s1 = s2 = s3 = 0.0
                for j in range(n):
                    s0 += G[i, j] * V[a, j]
                    s1 += G[i, j] * V[a + 1, j]
                    s2 += G[i, j] * V[a + 2, j]
                    s3 += G[i, j] * V[a + 3, j]
                pull[a], pull[a + 1], pull[a + 2], pull[a + 3] = -s0, -s1, -s2, -s3
            pull[0] += b[i]
            square = 0.0
            for a in range(rank):
                pull[a] += G[i, i] * V[a, i]
            for a in range(rank):
                square += pull[a] ** 2
            stiffness = np.sqrt(square) / top
            if top > 1:
                stiffness = max(stiffness, G[i, i])
            d[i] = stiffness - G[i, i]
            if stiffness == 0:
                continue
            square = 0.0
            for a in range(rank):
                pull[a] = V[a, i] + _OVER_RELAXATION * (pull[a] / stiffness - V[a, i])
            for a in range(rank):
                square += pull[a] ** 2
            shrink = top / np.sqrt(square) if top == 1 or square > top**2 else 1.0
            for a in range(rank):
                V[a, i] = shrink * pull[a]
    return d


def interior_point(G: Array, b: Array, tolerance: float) -> tuple[Array, int, bool]:
    """Solve the relaxation with `C = [[0, −bᵀ], [−b, G]]`.

        primal: minimise  tr(C X)  over  X ⪰ 0,  diag(X) = 1
        dual:   maximise  −Σ d     over  Z = C + diag(d) ⪰ 0

    The direction is that of Helmberg, Rendl, Vanderbei and Wolkowicz (SIAM J. Optim. 6(2), 1996),
    with Mehrotra's corrector. Both iterates stay feasible, so `tr(X Z)` bounds the gap.

    Returns:
        (n + 1, n + 1) `V` with `X = VᵀV`, the steps taken, and whether the gap closed.
    """
    size = len(b) + 1
    C = np.zeros((size, size))
    C[1:, 1:], C[0, 1:], C[1:, 0] = G, -b, -b
    d = np.full(size, 1 + np.linalg.norm(b) / np.sqrt(size))
    d[0] = 1 + 2 * b @ b / d[1]  # G is semidefinite, so this makes Z definite
    X, zeros = np.eye(size), np.zeros(size)
    V, length = X, 0.0
    for step in range(_MOST_STEPS):
        factor, R = cholesky(X, zeros), cholesky(C, d)
        if factor is None or R is None:
            break
        V, gap = factor, np.vdot(C, X) + d.sum()
        if gap <= tolerance:
            return V, step, True
        P = inverse(R)
        schur = cholesky(X * P, zeros)
        if schur is None:
            break
        # The target for X Z = μ I. The longer the previous step was, the more μ is reduced.
        mu = max(0.02, (1 - length) ** 2 / 2) * gap / size
        dd_affine = dpotrs(schur.T, zeros - 1, lower=True)[0]
        dX_affine = -X - _symmetric(P @ (dd_affine[:, None] * X))
        dd = dpotrs(schur.T, mu * P.diagonal() - 1 - (P * dX_affine) @ dd_affine, lower=True)[0]
        dX = mu * P - X - _symmetric(P @ (dd[:, None] * X + dd_affine[:, None] * dX_affine))
        np.fill_diagonal(dX, 0)
        spend(2 * size**3 + 15 * size**2)

        primal, dual = _length(X, dX), _length(C + np.diag(d), np.diag(dd))
        X, d, length = X + primal * dX, d + dual * dd, min(primal, dual)
    return V, step + 1, False


def _symmetric(A: Array) -> Array:
    return (A + A.T) / 2


def _length(A: Array, direction: Array) -> float:
    """A step of at most 1 that keeps `A` definite."""
    t, zeros = 1 / _CLEARANCE, np.zeros(len(A))
    while t > 1e-6 and cholesky(A + t * direction, zeros) is None:
        t *= 0.8
        spend(A.size)
    return t * _CLEARANCE
