"""The objective in standard units, and the linear algebra on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpotrf, dpotri, dtrtrs

from mimo_bench import Problem
from mimo_bench_detectors import cost
from mimo_bench_detectors.algebra.arrays import Array, Indices, correlate
from mimo_bench_detectors.algebra.interleaved import InterleavedNormalMatrix, Systems

# The least shift of a diagonal whose mean is 1. It outweighs the rounding errors in a singular G.
LEAST_SHIFT = 1e-12
# Up to this size, calling BLAS for each trial takes longer than its arithmetic.
_TINY_ROWS, _TINY_COLUMNS = 128, 16


@dataclass(frozen=True)
class Quadratics:
    """A batch of objectives, scaled so that each `G` has a mean diagonal of 1, unless it is 0.

    Attributes:
        G: (batch, n, n).
        b: (batch, n).
        noise_var: (batch,) in the same units.
        top: the odd integer that stands for the highest level.
        unit: the level that the integer 1 stands for.
    """

    G: Array
    b: Array
    noise_var: Array
    top: float
    unit: float

    @classmethod
    def of(cls, problem: Problem) -> "Quadratics":
        top = len(problem.levels) - 1.0
        unit = float(problem.levels[-1]) / top
        _, m, n = problem.H.shape
        equations = _tiny_equations if m <= _TINY_ROWS and n <= _TINY_COLUMNS else _equations
        G, b, scale = equations(problem.H, problem.y)
        b /= unit * scale[:, None]
        return cls(G, b, problem.noise_var / (unit**2 * scale), top, unit)


def _equations(H: Array, y: Array) -> tuple[Array, Array, Array]:
    """`HᵀH` over its mean diagonal, `Hᵀy`, and that mean."""
    G = H.mT @ H
    scale = _mean_or_one(np.einsum("bii->bi", G))
    G /= scale[:, None, None]
    return G, correlate(H, y), scale


def _tiny_equations(H: Array, y: Array) -> tuple[Array, Array, Array]:
    normal = InterleavedNormalMatrix(Systems.of(H, y=y))
    scale = _mean_or_one(normal.diagonal)
    return normal.gram(scale[:, None]), normal.matched, scale


def _mean_or_one(diagonal: Array) -> Array:
    """Summed in order, so that the layout of `diagonal` does not change the rounding."""
    mean = np.zeros(len(diagonal))
    for entries in diagonal.T:
        mean += entries
    mean /= diagonal.shape[1]
    mean[mean == 0] = 1
    return mean


def quadratics_cost(problem: Problem) -> float:
    """The real multiplications of `Quadratics.of`."""
    system = cost.System.of(problem)
    return system.gram + system.matched + system.columns * (system.columns + 1)


class Found(NamedTuple):
    """What a search with a budget found in each trial.

    Attributes:
        values: (batch, ...) the best vectors, or the LLRs.
        nodes, operations: (batch,) the nodes visited, and the real multiplications.
        ended: (batch,) which searches ran to their end.
    """

    values: Array
    nodes: Indices
    ended: NDArray[np.bool_]
    operations: Array


def tie_width(n: int, top: float) -> float:
    """Objectives closer than this count as equal. `LEAST_SHIFT` moves none by as much."""
    return 2 * LEAST_SHIFT * n * top**2


def objective(G: Array, b: Array, u: Array) -> Array:
    """`uᵀGu − 2bᵀu` for one vector, or for each row of `u`."""
    cost.spend(u.size * (len(b) + 1) + len(b))
    return np.vecdot(u, u @ G - 2 * b)


def nearest(x: Array, top: float) -> Array:
    """The symbol nearest to each entry."""
    return np.clip(2 * np.floor(x / 2) + 1, -top, top)


def cholesky(A: Array, d: Array) -> Array | None:
    """The upper triangular `R` with `RᵀR = A + diag(d)`, or None if that is not definite."""
    cost.spend(cost.cholesky(len(d)))
    shifted = A.copy()
    shifted.flat[:: len(d) + 1] += d
    L, failed = dpotrf(shifted.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(L[-1, -1]) else L.T


def whiten(R: Array, b: Array) -> Array:
    """`R⁻ᵀ b`."""
    cost.spend(len(b) * (len(b) + 1) / 2)
    return dtrtrs(R.T, b, lower=True)[0]


def inverse(R: Array) -> Array:
    """`(RᵀR)⁻¹`."""
    cost.spend(2 * cost.cholesky(len(R)))
    half = dpotri(R.T, lower=True)[0]
    half.flat[:: len(R) + 1] /= 2
    return np.add(half, half.T, order="C")
