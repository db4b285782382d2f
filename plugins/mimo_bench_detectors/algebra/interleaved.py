"""The normal equations of small systems, solved for `WIDTH` trials at a time.

`normal.LapackNormalMatrix` is the plain version, and the tests hold both to the same results.

Arrays here are (groups, entries, WIDTH): the trial is the last axis. Of a lower triangle only the
entries (i, j) with j ≤ i are stored. `HᵀH` and its factor `L` go row by row, and `W = L⁻¹` goes
column by column, so that every sum runs over consecutive entries.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors.algebra.arrays import Array, read_only
from mimo_bench_detectors.algebra.lanes import WIDTH, aligned, inverse_sqrt, load, splat, store
from mimo_bench_detectors.jit import kernel, subroutine


class Kernels(NamedTuple):
    """The arithmetic of real or of complex systems, whose numbers have 1 or 2 `parts`."""

    parts: int
    gram: Callable[..., None]
    invert_cholesky: Callable[..., None]
    solve: Callable[..., None]
    inverse_diagonal: Callable[..., None]
    inverse: Callable[..., None]


class InterleavedNormalMatrix:
    """A `NormalMatrix` that keeps `W = L⁻¹`, where `L Lᵀ = HᵀH + diag(shift)`.

    With the complex kernels `H` may be complex. All else is in real form even then.
    """

    def __init__(self, H: NDArray[Any], kernels: Kernels | None = None) -> None:
        self._kernels = kernels = kernels or _REAL
        rows = H.shape[1] if np.iscomplexobj(H) else H.shape[1] // kernels.parts
        H = H.view(np.float64) if np.iscomplexobj(H) else H
        self._batch, _, self._n = H.shape
        size = self._n // kernels.parts
        self._gram = self._empty(kernels.parts * row_at(size))
        self._W, self._L = aligned(self._gram.shape), aligned(self._gram.shape[1:])
        kernels.gram(read_only(H), aligned((self._n, rows + 1, WIDTH)), self._gram)
        entries = np.arange(self._n) % size
        self.diagonal = self._by_trial(self._gram.take(row_at(entries) + entries, axis=1))

    def factor(self, shift: Array) -> None:
        self._kernels.invert_cholesky(self._gram, self._by_lane(shift), self._L, self._W)

    def solve(self, b: Array) -> Array:
        x = self._by_lane(b)
        self._kernels.solve(self._W, x)
        return self._by_trial(x)

    def inverse_diagonal(self) -> Array:
        diagonal = self._empty(self._n)
        self._kernels.inverse_diagonal(self._W, diagonal)
        return self._by_trial(diagonal)

    def inverse_norm(self) -> Array:
        return np.einsum("bn->b", self.inverse_diagonal())

    def inverse(self) -> Array:
        out = np.empty((self._batch, self._n, self._n))
        self._kernels.inverse(self._W, aligned((self._n**2, WIDTH)), out)
        return out

    def _empty(self, entries: int) -> Array:
        return aligned((-(-self._batch // WIDTH), entries, WIDTH))

    def _by_lane(self, by_trial: Array) -> Array:
        out = self._empty(self._n)
        _interleave(read_only(by_trial), out)
        return out

    def _by_trial(self, by_lane: Array) -> Array:
        out = np.empty((self._batch, self._n))
        _separate(by_lane, out)
        return out


@subroutine
def row_at(i: Any) -> Any:
    """Entry (i, j) of a triangle that goes row by row is at `row_at(i) + j`."""
    return i * (i + 1) >> 1


@subroutine
def column_at(j: int, n: int) -> int:
    """Entry (i, j) of a triangle that goes column by column is at `column_at(j, n) + i`."""
    return j * n - row_at(j)


@subroutine
def products(
    A: Array, a0: int, a1: int, B: Array, b0: int, b1: int, start: int, stop: int
) -> tuple[Any, Any, Any, Any]:
    """The sums of `A[a + k] B[b + k]` from `start` to `stop`, for (a0, b0), (a0, b1), (a1, b0) and
    (a1, b1). Taking four at once halves the loads, and no addition waits for the one before."""
    s00 = s01 = s10 = s11 = splat(0.0)
    for k in range(start, stop):
        x0, x1, y0, y1 = load(A, a0 + k), load(A, a1 + k), load(B, b0 + k), load(B, b1 + k)
        s00 += x0 * y0
        s01 += x0 * y1
        s10 += x1 * y0
        s11 += x1 * y1
    return s00, s01, s10, s11


@subroutine
def gather_columns(H: Array, group: int, columns: Array) -> None:
    """Interleave the first rows of a group's matrices, column by column, in (n, rows + 1, WIDTH).

    The spare row puts the columns in different cache sets.
    """
    batch, _, n = H.shape
    for k in range(columns.shape[1] - 1):
        for j in range(n):
            for lane in range(WIDTH):
                columns[j, k, lane] = H[np.uint64(min(group * WIDTH + lane, batch - 1)), k, j]


@kernel
def _interleave(by_trial: Array, out: Array) -> None:
    """Spare lanes of the last group repeat the last trial."""
    batch, n = by_trial.shape
    for group in range(len(out)):
        for lane in range(WIDTH):
            trial = min(group * WIDTH + lane, batch - 1)
            for j in range(n):
                out[group, j, lane] = by_trial[trial, j]


@kernel
def _separate(by_lane: Array, out: Array) -> None:
    for trial in range(len(out)):
        for j in range(out.shape[1]):
            out[trial, j] = by_lane[trial // WIDTH, j, trial % WIDTH]


@kernel
def _gram(H: Array, columns: Array, out: Array) -> None:
    """The lower triangle of `HᵀH`, in blocks of 2 × 2. `columns` is scratch."""
    _, m, n = H.shape
    for group in range(len(out)):
        gather_columns(H, group, columns)
        G = out[group]
        for i0 in range(0, n, 2):
            i1 = min(i0 + 1, n - 1)  # at odd n the last block overlaps itself
            for j0 in range(0, i0 + 1, 2):
                j1 = min(j0 + 1, n - 1)
                a0, a1, b0, b1 = i0 * (m + 1), i1 * (m + 1), j0 * (m + 1), j1 * (m + 1)
                g00, g01, g10, g11 = products(columns, a0, a1, columns, b0, b1, 0, m)
                store(G, row_at(i0) + j0, g00)
                store(G, row_at(i1) + j0, g10)
                store(G, row_at(i1) + j1, g11)
                if j1 <= i0:
                    store(G, row_at(i0) + j1, g01)


@kernel
def _invert_cholesky(gram: Array, shift: Array, L: Array, out: Array) -> None:
    """`W = L⁻¹`, where `L Lᵀ = gram + diag(shift)`. `L` is scratch."""
    n = shift.shape[1]
    for group in range(len(out)):
        _cholesky(gram[group], shift[group], L, n)
        _invert(L, out[group], n)


@subroutine
def _cholesky(G: Array, shift: Array, L: Array, n: int) -> None:
    """`L_ij = (G_ij − Σ_{k<j} L_ik L_jk) / L_jj`, in blocks of 2 × 2. The diagonal is inverted."""
    for j in range(0, n, 2):
        top, next_top = row_at(j), row_at(min(j + 1, n - 1))
        s00, _, s10, s11 = products(L, top, next_top, L, top, next_top, 0, j)
        first = inverse_sqrt(load(G, top + j) + load(shift, j) - s00)
        store(L, top + j, first)
        if j + 1 == n:
            break
        link = (load(G, next_top + j) - s10) * first
        second = inverse_sqrt(load(G, next_top + j + 1) + load(shift, j + 1) - s11 - link * link)
        store(L, next_top + j, link)
        store(L, next_top + j + 1, second)
        for i in range(j + 2, n, 2):
            row0, row1 = row_at(i), row_at(min(i + 1, n - 1))
            s00, s01, s10, s11 = products(L, row0, row1, L, top, next_top, 0, j)
            l0, l1 = (load(G, row0 + j) - s00) * first, (load(G, row1 + j) - s10) * first
            store(L, row0 + j, l0)
            store(L, row1 + j, l1)
            store(L, row0 + j + 1, (load(G, row0 + j + 1) - s01 - l0 * link) * second)
            store(L, row1 + j + 1, (load(G, row1 + j + 1) - s11 - l1 * link) * second)


@subroutine
def _invert(L: Array, W: Array, n: int) -> None:
    """`W_ij = −Σ_{j≤k<i} L_ik W_kj / L_ii`, in blocks of 2 × 2."""
    zero = splat(0.0)
    for i in range(0, n, 2):
        has_two = i + 1 < n
        row0, row1 = row_at(i), row_at(i + has_two)
        first, link, second = load(L, row0 + i), load(L, row1 + i), load(L, row1 + i + has_two)
        for j in range(0, i, 2):
            left, right = column_at(j, n), column_at(j + 1, n)
            s00, s01, s10, s11 = products(L, row0, row1, W, left, right, j + 1, i)
            w0 = (zero - s00 - load(L, row0 + j) * load(W, left + j)) * first
            w1 = (zero - s01) * first
            store(W, left + i, w0)
            store(W, right + i, w1)
            if has_two:
                s10 += load(L, row1 + j) * load(W, left + j)
                store(W, left + i + 1, (zero - s10 - link * w0) * second)
                store(W, right + i + 1, (zero - s11 - link * w1) * second)
        store(W, column_at(i, n) + i, first)
        if has_two:
            store(W, column_at(i, n) + i + 1, (zero - link * first) * second)
            store(W, column_at(i + 1, n) + i + 1, second)


@kernel
def _solve(factors: Array, vectors: Array) -> None:
    """`x ← Wᵀ W x`."""
    n = vectors.shape[1]
    for group in range(len(vectors)):
        W, x = factors[group], vectors[group]
        for j in range(n - 1, -1, -1):
            column, weight = column_at(j, n), load(x, j)
            store(x, j, splat(0.0))
            for i in range(j, n):
                store(x, i, load(x, i) + load(W, column + i) * weight)
        for j in range(n):
            column, total = column_at(j, n), splat(0.0)
            for i in range(j, n):
                total += load(W, column + i) * load(x, i)
            store(x, j, total)


@kernel
def _inverse_diagonal(factors: Array, out: Array) -> None:
    """The diagonal of `Wᵀ W`."""
    n = out.shape[1]
    for group in range(len(out)):
        W, diagonal = factors[group], out[group]
        for j in range(n):
            column, total = column_at(j, n), splat(0.0)
            for i in range(j, n):
                total += load(W, column + i) * load(W, column + i)
            store(diagonal, j, total)


@kernel
def _inverse(factors: Array, square: Array, out: Array) -> None:
    """`Wᵀ W`, by trial. `square` is scratch."""
    n = out.shape[1]
    for group in range(len(factors)):
        W = factors[group]
        for i in range(n):
            for j in range(i + 1):
                total = splat(0.0)
                for k in range(i, n):
                    total += load(W, column_at(i, n) + k) * load(W, column_at(j, n) + k)
                store(square, i * n + j, total)
                store(square, j * n + i, total)
        scatter_squares(square, group, out)


@subroutine
def scatter_squares(square: Array, group: int, out: Array) -> None:
    """Write a group's (n², WIDTH) matrices to their trials in `out` (batch, n, n)."""
    batch, n, _ = out.shape
    for i in range(n):
        for lane in range(min(WIDTH, batch - group * WIDTH)):
            for j in range(n):
                out[group * WIDTH + lane, i, j] = square[np.uint64(i * n + j), lane]


_REAL = Kernels(1, _gram, _invert_cholesky, _solve, _inverse_diagonal, _inverse)
