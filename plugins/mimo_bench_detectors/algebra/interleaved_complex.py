"""The interleaved normal equations of complex systems, at half the arithmetic of their real form.

Arguments and results are in real form, and a shift is the same on both parts of a symbol. A complex
triangle is stored as that of its real parts, and then that of its imaginary parts.
"""

import numpy as np

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.algebra.interleaved import (
    Kernels,
    column_at,
    gather_columns,
    products,
    row_at,
    scatter_squares,
)
from mimo_bench_detectors.algebra.lanes import inverse_sqrt, load, splat, store
from mimo_bench_detectors.jit import kernel


@kernel
def is_real_form(H: Array) -> bool:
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


@kernel
def _gram(H: Array, columns: Array, out: Array) -> None:
    """The lower triangle of `HᴴH`, from the upper half `[Re, -Im]` of the real form, or from m
    rows of real and imaginary parts in turn."""
    m, n = columns.shape[1] - 1, H.shape[2] // 2
    step, right, sign = (2, 1, -1.0) if H.shape[1] == m else (1, n, 1.0)
    imaginary, step, right = row_at(n), step * (m + 1), right * (m + 1)
    for group in range(len(out)):
        gather_columns(H, group, columns)
        G = out[group]
        for i in range(n):
            for j in range(i + 1):
                a, b = i * step, j * step
                rr, ri, ir, ii = products(columns, a, right + a, columns, b, right + b, 0, m)
                store(G, row_at(i) + j, rr + ii)
                store(G, imaginary + row_at(i) + j, (ir - ri) * splat(sign))


@kernel
def _invert_cholesky(gram: Array, shift: Array, L: Array, out: Array) -> None:
    """`W = L⁻¹`, where `L Lᴴ = gram + diag(shift)`. `L` is scratch, with its diagonal inverted."""
    n = shift.shape[1] // 2
    imaginary, zero = row_at(n), splat(0.0)
    for group in range(len(out)):
        G, W, added = gram[group], out[group], shift[group]
        for j in range(n):  # L_ij = (G_ij − Σ_{k<j} L_ik conj(L_jk)) / L_jj
            top, scale = row_at(j), zero
            for i in range(j, n):
                row = row_at(i)
                rr, ri, ir, ii = products(L, row, imaginary + row, L, top, imaginary + top, 0, j)
                real = load(G, row + j) - (rr + ii)
                if i == j:
                    scale = inverse_sqrt(real + load(added, j))
                    store(L, top + j, scale)
                else:
                    store(L, row + j, real * scale)
                    store(L, imaginary + row + j, (load(G, imaginary + row + j) + ri - ir) * scale)
        for i in range(n):  # W_ij = −Σ_{j≤k<i} L_ik W_kj / L_ii
            row = row_at(i)
            scale = load(L, row + i)
            for j in range(i):
                at = column_at(j, n)
                rr, ri, ir, ii = products(L, row, imaginary + row, W, at, imaginary + at, j, i)
                store(W, at + i, (ii - rr) * scale)
                store(W, imaginary + at + i, (zero - ri - ir) * scale)
            store(W, column_at(i, n) + i, scale)
            store(W, imaginary + column_at(i, n) + i, zero)


@kernel
def _solve(factors: Array, vectors: Array) -> None:
    """`x ← Wᴴ W x`."""
    n = vectors.shape[1] // 2
    imaginary = row_at(n)
    for group in range(len(vectors)):
        W, x = factors[group], vectors[group]
        for j in range(n - 1, -1, -1):
            at, x_real, x_imag = column_at(j, n), load(x, j), load(x, n + j)
            store(x, j, splat(0.0))
            store(x, n + j, splat(0.0))
            for i in range(j, n):
                w_real, w_imag = load(W, at + i), load(W, imaginary + at + i)
                store(x, i, load(x, i) + w_real * x_real - w_imag * x_imag)
                store(x, n + i, load(x, n + i) + w_real * x_imag + w_imag * x_real)
        for j in range(n):
            at = column_at(j, n)
            rr, ri, ir, ii = products(W, at, imaginary + at, x, 0, n, j, n)
            store(x, j, rr + ii)
            store(x, n + j, ri - ir)


@kernel
def _inverse_diagonal(factors: Array, out: Array) -> None:
    """The diagonal of `Wᴴ W`, twice over."""
    n = out.shape[1] // 2
    imaginary = row_at(n)
    for group in range(len(out)):
        W, diagonal = factors[group], out[group]
        for j in range(n):
            at = column_at(j, n)
            rr, _, _, ii = products(W, at, imaginary + at, W, at, imaginary + at, j, n)
            store(diagonal, j, rr + ii)
            store(diagonal, n + j, rr + ii)


@kernel
def _inverse(factors: Array, square: Array, out: Array) -> None:
    """The real form of `Wᴴ W`, by trial. `square` is scratch."""
    size, n = out.shape[1], out.shape[1] // 2
    imaginary = row_at(n)
    for group in range(len(factors)):
        W = factors[group]
        for i in range(n):
            for j in range(i + 1):
                a, b = column_at(i, n), column_at(j, n)
                rr, ri, ir, ii = products(W, a, imaginary + a, W, b, imaginary + b, i, n)
                upward, downward = (ri - ir, ir - ri) if j < i else (splat(0.0), splat(0.0))
                for row, column, imag in ((i, j, upward), (j, i, downward)):
                    store(square, row * size + column, rr + ii)
                    store(square, (n + row) * size + n + column, rr + ii)
                    store(square, (n + row) * size + column, imag)
                    store(square, column * size + n + row, imag)
        scatter_squares(square, group, out)


COMPLEX = Kernels(2, _gram, _invert_cholesky, _solve, _inverse_diagonal, _inverse)
