"""The matrices `HᵀH + diag(shift)` of a batch, in the layout that is fastest for their size."""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from mimo_bench import Problem
from mimo_bench_detectors.algebra.arrays import Array, read_only, with_imaginary_columns
from mimo_bench_detectors.algebra.interleaved import InterleavedNormalMatrix, Systems
from mimo_bench_detectors.cost import System
from mimo_bench_detectors.jit import kernel

# Beyond these, a group of interleaved trials outgrows the cache and LAPACK is faster.
_SMALL_COLUMNS = 128
_SMALL_ENTRIES = 16_384


class NormalMatrix(Protocol):
    """`A = HᵀH + diag(shift)` for each trial. Call `factor` before the other methods.

    Where `A` is not positive definite in floating point, that trial's results are not finite.

    Attributes:
        diagonal: (batch, n) the diagonal of `HᵀH`.
    """

    diagonal: Array

    def factor(self, shift: Array) -> None:
        """Set `shift` (batch, n) and take the Cholesky factor of `A`."""

    def solve(self, b: Array) -> Array:
        """`A⁻¹ b` (batch, n)."""

    def inverse(self) -> Array:
        """`A⁻¹` (batch, n, n)."""

    def inverse_diagonal(self) -> Array:
        """The diagonal of `A⁻¹` (batch, n)."""

    def inverse_norm(self) -> Array:
        """(batch,) an estimate of `‖A⁻¹‖`, which errs on the high side."""


def is_small(rows: int, columns: int) -> bool:
    """Whether a real form of this size takes the interleaved layout."""
    return columns <= _SMALL_COLUMNS and rows * columns <= _SMALL_ENTRIES


def small_systems(problem: Problem, as_complex: bool = False) -> Systems | None:
    """From the form that `problem` holds, or None if they are too large to interleave.

    `as_complex` gives real symbols on a complex channel their imaginary parts.
    """
    rows, columns, has_parts = System.of(problem, as_complex=as_complex)
    if not is_small(rows, columns):
        return None
    if has_parts and problem.is_held_complex:
        return Systems.of(problem.complex_H, y=problem.y)
    H = with_imaginary_columns(problem.H) if as_complex else problem.H
    return Systems.of(H, has_parts and is_complex(H), problem.y)


def normal_matrix(H: Array, as_complex: bool = False) -> NormalMatrix:
    """Form `HᵀH` for `H` (batch, m, n). The layout never depends on the size of the batch.

    With `as_complex`, `H` is expected to be the real form of a complex matrix, and both halves of
    every shift must be equal. The first is checked, since a plugin may pass an `H` of its own.
    """
    if not is_small(*H.shape[1:]):
        return LapackNormalMatrix(H)
    H = read_only(H)
    return InterleavedNormalMatrix(Systems.of(H, as_complex and is_complex(H)))


def is_complex(H: Array) -> bool:
    """Whether `H` (batch, m, n) is the real form of complex matrices."""
    _, m, n = H.shape
    return m % 2 == n % 2 == 0 and _is_real_form(read_only(H))


@kernel
def _is_real_form(H: Array) -> bool:
    """Whether every matrix of `H` (batch, 2m, 2n) is `[[Re, -Im], [Im, Re]]`."""
    batch, m, n = len(H), H.shape[1] // 2, H.shape[2] // 2
    differs = False
    for trial in range(batch):
        for i in range(m):
            for j in range(n):
                low, right = np.uint64(m + i), np.uint64(n + j)
                differs |= H[trial, i, j] != H[trial, low, right]
                differs |= H[trial, i, right] != -H[trial, low, j]
    return not differs


class LapackNormalMatrix:
    """A `NormalMatrix` that calls LAPACK for each trial, and keeps `L` with `L Lᵀ = A`."""

    def __init__(self, H: Array) -> None:
        # Transposing a symmetric matrix gives LAPACK its column order without a copy.
        self._grams = [(A.T @ A).T for A in H]
        self._factors: list[Array] = []
        self.diagonal = np.array([G.diagonal() for G in self._grams])

    def factor(self, shift: Array) -> None:
        self._factors = []
        for G, diagonal in zip(self._grams, self.diagonal + shift, strict=True):
            shifted = G.copy(order="F")
            np.fill_diagonal(shifted, diagonal)
            L, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
            if failed:
                L.fill(np.nan)
            self._factors.append(L)

    def solve(self, b: Array) -> Array:
        systems = zip(self._factors, b, strict=True)
        return np.array([lapack.dpotrs(L, right, lower=True)[0] for L, right in systems])

    def inverse_diagonal(self) -> Array:
        inverses = (lapack.dtrtri(L, lower=True)[0] for L in self._factors)
        return np.array([np.einsum("ij,ij->j", W, W) for W in inverses])

    def inverse_norm(self) -> Array:
        reciprocals = np.array([lapack.dpocon(L, 1.0, uplo="L")[0] for L in self._factors])
        return np.divide(
            1, reciprocals, where=reciprocals > 0, out=np.full(len(self._factors), np.inf)
        )

    def inverse(self) -> Array:
        out = np.empty((len(self._factors), *self._factors[0].shape))
        for L, full in zip(self._factors, out, strict=True):
            lower = lapack.dpotri(L, lower=True)[0]
            np.add(lower, lower.T, out=full)
            np.fill_diagonal(full, lower.diagonal())
        return out
