"""The real multiplications of products and factorisations, given the operands.

A count is the textbook's for the operands' structure, whichever routine runs. So one algorithm
costs the same in real and in complex form. Leading axes are stacks of matrices.
"""

import math
from typing import NamedTuple

import numpy as np

from mimo_bench.operations import Value
from mimo_bench.values import Array


def parts(*operands: Value) -> int:
    """The real multiplications in one product of these operands' entries."""
    return math.prod(2 if np.iscomplexobj(each) else 1 for each in operands)


def product(a: Array, b: Array) -> float:
    """`a @ b`."""
    a, b = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    stack = math.prod(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]))
    (m, k), n, weight = a.shape[-2:], b.shape[-1], parts(a, b)
    if _is_real_form(a) and _is_real_form(b):
        m, k, n, weight = m // 2, k // 2, n // 2, 4
    is_gram = a.shape[-2] == b.shape[-1] > 1 and _same(a.mT.conj(), b)
    return float(stack * weight * k * (n * (n + 1) / 2 if is_gram else m * n))


def cholesky(a: Array) -> float:
    times, _, n = _Size.of(a)
    return times * _triangle(n)


def lu(a: Array) -> float:
    times, m, n = _Size.of(a)
    return times * (m * n**2 / 2 - n**3 / 6 - n / 3)


def solve(a: Array, b: Array) -> float:
    """`a⁻¹ b`, where `b` has a column for each right side."""
    if _is_triangular(a):
        return substitution(a, b)
    if _is_definite(a):
        return cholesky(a) + 2 * substitution(a, b)
    return lu(a) + substitution(a, b) + substitution(a, b, unit_diagonal=True)


def substitution(a: Array, b: Array, *, unit_diagonal: bool = False) -> float:
    """Solving with one triangular factor of `a`."""
    stack = math.prod(np.broadcast_shapes(a.shape[:-2], b.shape[:-2]))
    (n, sides), weight = b.shape[-2:], parts(a, b)
    if _is_real_form(a):
        n, sides, weight = n // 2, sides // 2 if _is_real_form(b) else sides, 4 * parts(b)
    return float(stack * weight * sides * n * (n - 1 if unit_diagonal else n + 1) / 2)


def inverse(a: Array) -> float:
    times, _, n = _Size.of(a)
    if _is_triangular(a):
        return times * _triangle(n)
    return times * (3 * _triangle(n) if _is_definite(a) else n**3)


def determinant(a: Array) -> float:
    times, _, n = _Size.of(a)
    return lu(a) + times * n


def qr(a: Array, columns_of_q: int) -> float:
    """By Householder's method. `columns_of_q` is 0 where only R is formed."""
    times, m, n = _Size.of(a)
    for_r = m * n**2 - n**3 / 3
    if columns_of_q > min(a.shape[-2:]):
        return times * (for_r + 2 * (m**2 * n - m * n**2 + n**3 / 3))
    return times * for_r * (2 if columns_of_q else 1)


def eigen(a: Array, *, hermitian: bool, vectors: bool) -> float:
    times, _, n = _Size.of(a)
    if hermitian:
        return times * n**3 * (4.5 if vectors else 2 / 3)
    return times * n**3 * (12.5 if vectors else 5)


def svd(a: Array, *, vectors: bool, full: bool = False) -> float:
    times, m, n = _Size.of(a)
    if not vectors:
        return times * (2 * m * n**2 - 2 * n**3 / 3)
    return times * (2 * m**2 * n + 11 * n**3 if full else 3 * m * n**2 + 10 * n**3)


def least_squares(a: Array, b: Array) -> float:
    """By an SVD, whose left vectors are applied to `b` and never formed."""
    times, m, n = _Size.of(a)
    sides = b.size / a.shape[-2] * parts(a, b) * (a.shape[-2] + a.shape[-1]) * min(a.shape[-2:])
    return times * (2 * m * n**2 + 4 * n**3) + float(sides)


class _Size(NamedTuple):
    """`times` as much work as one real matrix of `long` by `short`."""

    times: int
    long: int
    short: int

    @classmethod
    def of(cls, a: Array) -> "_Size":
        stack, (short, long) = math.prod(a.shape[:-2]), sorted(a.shape[-2:])
        if _is_real_form(a):
            return cls(4 * stack, long // 2, short // 2)
        return cls(parts(a, a) * stack, long, short)


def _triangle(n: int) -> float:
    return n * (n + 1) * (n + 2) / 6


def _is_real_form(a: Array) -> bool:
    """Whether `a` is `[[Re, -Im], [Im, Re]]`, with an imaginary part."""
    (m, odd_rows), (n, odd_columns) = divmod(a.shape[-2], 2), divmod(a.shape[-1], 2)
    if odd_rows or odd_columns or a.dtype.kind != "f" or not a[..., m:, :n].any():
        return False
    return _same(a[..., :n], np.concatenate([a[..., m:, n:], -a[..., :m, n:]], axis=-2))


def _is_triangular(a: Array) -> bool:
    return not (np.triu(a, 1).any() and np.tril(a, -1).any())


def _is_definite(a: Array) -> bool:
    return _same(a, a.mT.conj()) and bool((np.linalg.eigvalsh(a) > 0).all())


def _same(a: Array, b: Array) -> bool:
    """Whether they are equal up to rounding, and not all zero."""
    if a.dtype.kind not in "fc" or not (a.size and b.size):
        return False
    tolerance = 1e-10 if np.finfo(a.dtype).bits >= 64 else 1e-5
    return bool(np.abs(a - b).max() < tolerance * np.abs(a).max())
