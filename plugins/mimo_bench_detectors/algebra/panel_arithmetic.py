"""The normal equations of one group of trials, in the panels of `panel_layout`.

With `G = HᴴH` and `G + diag(shift) = L Lᴴ`, the factor that is kept is `U = L⁻ᴴ`, so the inverse is
`U Uᴴ`. Complex systems take half the arithmetic of their real form, and need the same shift on both
parts of a number. No index is checked.
"""

from typing import Any

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.algebra.lanes import (
    four,
    inverse_sqrt,
    load,
    load_four,
    splat,
    store,
    unpack,
)
from mimo_bench_detectors.algebra.panel_layout import ComplexLayout, Layout, lower_at
from mimo_bench_detectors.jit import always_inline, by_class, serial_subroutine, short_loops


@serial_subroutine
def _products(A: Array, a: int, B: Array, b: int, start: int, stop: int) -> tuple[Any, ...]:
    """The panel at `a` times each of the four rows of the panel at `b`, over these columns.

    The sixteen sums share their loads, and no addition waits for the one before.
    """
    always_inline()
    s0 = s1 = s2 = s3 = _zeros()
    for k in range(start, stop):
        column, (b0, b1, b2, b3) = load_four(A, a + 4 * k), unpack(load_four(B, b + 4 * k))
        s0, s1 = s0 + column * b0, s1 + column * b1
        s2, s3 = s2 + column * b2, s3 + column * b3
    return s0, s1, s2, s3


@serial_subroutine
def _zeros() -> Any:
    return four(splat(0.0), splat(0.0), splat(0.0), splat(0.0))


@serial_subroutine
def _times_conjugate(by_real: Any, by_imaginary: Any) -> Any:
    """From `_products` with a complex row, the products with its conjugate."""
    a, b, c, d = unpack(by_imaginary)
    return by_real + four(b, splat(-0.0) - a, d, splat(-0.0) - c)


@serial_subroutine
def _upper_at(first: int, height: int, layout: Layout) -> int:
    """As `lower_at`, for an upper triangle."""
    return first * layout.vector_size - lower_at(first, height)


def _real_gram(layout: Layout, system: Array, G: Array, matched: Array) -> None:
    """Write `G` and `Hᴴy`."""
    m, n, step = layout.m, layout.n, layout.m + 1
    for i in range(0, n, 4):
        for j in range(0, i + 4, 4):
            sums = _products(system, i * step, system, j * step, 0, m)
            for k in range(4):
                store(G, lower_at(i, 4) + 4 * (j + k), sums[k])
        store(matched, i, _products(system, i * step, system, layout.vector_size * step, 0, m)[0])


def _complex_gram(layout: Layout, system: Array, G: Array, matched: Array) -> None:
    m, n, step = layout.m, layout.n, 2 * (layout.m + 1)
    one, sign = splat(1.0), splat(1.0 if layout.is_conjugated else -1.0)
    signs = four(one, sign, one, sign)
    for i in range(0, n, 2):
        for j in range(0, i + 2, 2):
            s0, s1, s2, s3 = _products(system, i * step, system, j * step, 0, m)
            store(G, lower_at(i, 2) + 4 * j, _times_conjugate(s0, s1) * signs)
            store(G, lower_at(i, 2) + 4 * j + 4, _times_conjugate(s2, s3) * signs)
        s0, s1, _, _ = _products(system, i * step, system, layout.vector_size // 2 * step, 0, m)
        store(matched, 2 * i, _times_conjugate(s0, s1 * (splat(0.0) - sign)) * signs)


def _real_factor(layout: Layout, G: Array, shift: Array, L: Array, U: Array) -> None:
    """Write `U`, by solving `L Lᴴ = G + diag(shift)` and then `U Lᴴ = I`, each row by row.

    `L` is scratch. Its diagonal is kept inverted, in `shift`.
    """
    n, zero, one = layout.n, splat(0.0), splat(1.0)
    for i in range(0, n, 4):
        for j in range(0, i + 4, 4):
            at = lower_at(i, 4) + 4 * j
            s0, s1, s2, s3 = _products(L, lower_at(i, 4), L, lower_at(j, 4), 0, j)
            s0, s1 = load_four(G, at) - s0, load_four(G, at + 4) - s1
            s2, s3 = load_four(G, at + 8) - s2, load_four(G, at + 12) - s3
            _real_columns((s0, s1, s2, s3), L, j, shift, j == i, L, at)
    for i in range(0, n, 4):
        panel = _upper_at(i, 4, layout)
        for j in range(i, n, 4):
            s0, s1, s2, s3 = _products(U, panel, L, lower_at(j, 4), i, j)
            unit = one if j == i else zero
            s0, s1 = four(unit, zero, zero, zero) - s0, four(zero, unit, zero, zero) - s1
            s2, s3 = four(zero, zero, unit, zero) - s2, four(zero, zero, zero, unit) - s3
            _real_columns((s0, s1, s2, s3), L, j, shift, j < 0, U, panel + 4 * j)


@serial_subroutine
def _real_columns(
    left: tuple[Any, ...], L: Array, j: int, shift: Array, is_diagonal: bool, out: Array, at: int
) -> None:
    """Solve for a panel's columns from j on, given what the earlier columns leave of them."""
    always_inline()
    own, (c0, c1, c2, c3) = lower_at(j, 4) + 4 * j, left
    c0 *= _scale(unpack(c0)[0], shift, j, is_diagonal)
    store(out, at, c0)
    c1 -= c0 * load(L, own + 1)
    c2 -= c0 * load(L, own + 2)
    c3 -= c0 * load(L, own + 3)
    c1 *= _scale(unpack(c1)[1], shift, j + 1, is_diagonal)
    store(out, at + 4, c1)
    c2 -= c1 * load(L, own + 6)
    c3 -= c1 * load(L, own + 7)
    c2 *= _scale(unpack(c2)[2], shift, j + 2, is_diagonal)
    store(out, at + 8, c2)
    c3 -= c2 * load(L, own + 11)
    store(out, at + 12, c3 * _scale(unpack(c3)[3], shift, j + 3, is_diagonal))


@serial_subroutine
def _scale(pivot: Any, shift: Array, place: int, is_new: bool) -> Any:
    """`1 / L_jj`, which is computed when the factor reaches its diagonal."""
    if is_new:
        store(shift, place, inverse_sqrt(pivot + load(shift, place)))
    return load(shift, place)


def _complex_factor(layout: Layout, G: Array, shift: Array, L: Array, U: Array) -> None:
    n, zero, one = layout.n, splat(0.0), splat(1.0)
    for i in range(0, n, 2):
        for j in range(0, i + 2, 2):
            at = lower_at(i, 2) + 4 * j
            s0, s1, s2, s3 = _products(L, lower_at(i, 2), L, lower_at(j, 2), 0, j)
            first = load_four(G, at) - _times_conjugate(s0, s1)
            second = load_four(G, at + 4) - _times_conjugate(s2, s3)
            _complex_columns((first, second), L, j, shift, j == i, L, at)
    for i in range(0, n, 2):
        panel = _upper_at(i, 2, layout)
        for j in range(i, n, 2):
            s0, s1, s2, s3 = _products(U, panel, L, lower_at(j, 2), i, j)
            unit = one if j == i else zero
            first = four(unit, zero, zero, zero) - _times_conjugate(s0, s1)
            second = four(zero, zero, unit, zero) - _times_conjugate(s2, s3)
            _complex_columns((first, second), L, j, shift, j < 0, U, panel + 4 * j)


@serial_subroutine
def _complex_columns(
    left: tuple[Any, ...], L: Array, j: int, shift: Array, is_diagonal: bool, out: Array, at: int
) -> None:
    always_inline()
    own, (first, second) = lower_at(j, 2) + 4 * j, left
    first *= _scale(unpack(first)[0], shift, 2 * j, is_diagonal)
    store(out, at, first)
    real, imaginary = load(L, own + 2), load(L, own + 3)
    second -= _times_conjugate(first * real, first * imaginary)
    store(out, at + 4, second * _scale(unpack(second)[2], shift, 2 * j + 2, is_diagonal))


def _real_solve(layout: Layout, U: Array, x: Array, diagonal: Array) -> None:
    """`x ← U Uᴴ x`, and the diagonal of `U Uᴴ`. The spare rows of `x` must be finite."""
    short_loops()
    n, zeros = layout.n, _zeros()
    for i in range(layout.vector_size - 4, -1, -4):
        panel, (x0, x1, x2, x3) = _upper_at(i, 4, layout), unpack(load_four(x, i))
        store(x, i, zeros)
        for k in range(i, n):
            u0, u1, u2, u3 = unpack(load_four(U, panel + 4 * k))
            store(x, k, load(x, k) + u3 * x3 + u2 * x2 + u1 * x1 + u0 * x0)
    for i in range(0, n, 4):
        panel, total, squares = _upper_at(i, 4, layout), zeros, zeros
        for k in range(i, n):
            column = load_four(U, panel + 4 * k)
            total += column * load(x, k)
            squares += column * column
        store(x, i, total)
        store(diagonal, i, squares)


def _complex_solve(layout: Layout, U: Array, x: Array, diagonal: Array) -> None:
    short_loops()
    n, zeros = layout.n, _zeros()
    for i in range(layout.vector_size // 2 - 2, -1, -2):
        panel, (x0, x1, x2, x3) = _upper_at(i, 2, layout), unpack(load_four(x, 2 * i))
        store(x, 2 * i, zeros)
        for k in range(i, n):  # the conjugate of Uᴴ x
            u0, u1, u2, u3 = unpack(load_four(U, panel + 4 * k))
            store(x, 2 * k, load(x, 2 * k) + u2 * x2 + u3 * x3 + u0 * x0 + u1 * x1)
            store(x, 2 * k + 1, load(x, 2 * k + 1) - u2 * x3 + u3 * x2 - u0 * x1 + u1 * x0)
    for i in range(0, n, 2):
        panel, first, second, squares = _upper_at(i, 2, layout), zeros, zeros, zeros
        for k in range(i, n):
            column = load_four(U, panel + 4 * k)
            first += column * load(x, 2 * k)
            second += column * load(x, 2 * k + 1)
            squares += column * column
        a, b, c, d = unpack(squares)
        store(x, 2 * i, _times_conjugate(first, second))
        store(diagonal, 2 * i, four(a + b, a + b, c + d, c + d))


def _real_inverse(layout: Layout, U: Array, scale: Any, out: Array) -> None:
    """`scale · U Uᴴ`, as `Layout.square` reads it."""
    for i in range(0, layout.n, 4):
        for j in range(0, i + 4, 4):
            sums = _products(U, _upper_at(i, 4, layout), U, _upper_at(j, 4, layout), i, layout.n)
            for k in range(4):
                store(out, lower_at(i, 4) + 4 * (j + k), sums[k] * scale)


def _complex_inverse(layout: Layout, U: Array, scale: Any, out: Array) -> None:
    for i in range(0, layout.n, 2):
        for j in range(0, i + 2, 2):
            sums = _products(U, _upper_at(i, 2, layout), U, _upper_at(j, 2, layout), i, layout.n)
            for k in range(2):
                at = lower_at(i, 2) + 4 * (j + k)
                column = _times_conjugate(sums[2 * k], sums[2 * k + 1]) * scale
                store(out, at, column)
                store(out, layout.triangle_size + at, column * splat(-1.0))


gram = by_class({Layout: _real_gram, ComplexLayout: _complex_gram})
factor = by_class({Layout: _real_factor, ComplexLayout: _complex_factor})
solve = by_class({Layout: _real_solve, ComplexLayout: _complex_solve})
inverse = by_class({Layout: _real_inverse, ComplexLayout: _complex_inverse})
