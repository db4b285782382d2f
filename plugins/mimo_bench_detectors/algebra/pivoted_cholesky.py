"""Cholesky's method with pivoting, which orders the symbols of a tree search as it factors."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors.algebra.arrays import Array, Indices
from mimo_bench_detectors.algebra.lanes import WIDTH, load, splat, store
from mimo_bench_detectors.jit import short_loops, subroutine

# The two halves of a complex symbol are equally reliable. Rounding must not pick between them.
TIE = 1 - 1e-9
# A conditional variance is a difference. Below this share of the variance it is rounding error.
_RESOLUTION = 1e-15


@subroutine
def eliminate(
    A: NDArray[Any], order: Indices, k: int, place: int, rows: NDArray[Any], remaining: Array
) -> None:
    """Step k of the factorisation `A = RᴴR`. The caller chooses the pivot, `order[place]`.

    Args:
        A: (n, n) real or complex, positive definite. Its diagonal is not read.
        order: (n,) the earlier pivots, then the other indices. The new pivot moves to place k.
        rows: (n, n) `rows[j, k]` receives `R[k, j]`, for every j that is not an earlier pivot.
        remaining: (n,) the diagonal of `A`, less what the earlier steps took from it. Updated.
    """
    i = order[place]
    order[place], order[k] = order[k], i
    rows[i, k] = root = math.sqrt(remaining[i])
    inverse = 1 / root
    for later in range(k + 1, len(order)):
        j = order[later]
        total = A[i, j]
        for a in range(k):
            total -= rows[i, a].conjugate() * rows[j, a]
        rows[j, k] = entry = total * inverse
        remaining[j] -= (entry.conjugate() * entry).real


@subroutine
def most_reliable_first(S: Array, order: Indices, L: Array, variance: Array, column: Array) -> None:
    """The V-BLAST order: factor a covariance `S`, with the least remaining variance as each pivot.

    This is a loop over `eliminate` in vector instructions, with `L` laid out as `kbest` reads it.

    Writes `order` (n,) and the factor `L` (strips, n, WIDTH), whose entry (i, t) is at
    `[i // WIDTH, t, i % WIDTH]`. `variance` and `column` are scratch, of `strips * WIDTH` each.
    """
    short_loops()
    strips, n, _ = L.shape
    for i in range(n):
        order[i], variance[i] = i, S[i, i]
    for t in range(n):
        best, bar = np.uint64(t), TIE * variance[t]
        for i in range(t + 1, n):
            is_less, lower_bar = variance[np.uint64(i)] < bar, TIE * variance[np.uint64(i)]
            best, bar = np.uint64(i) if is_less else best, lower_bar if is_less else bar
        least = variance[best]
        j = order[best]
        order[t], order[best] = j, order[t]
        variance[best] = variance[t]
        strip_t, lane_t = t // WIDTH, t % WIDTH
        strip_b, lane_b = int(best) // WIDTH, int(best) % WIDTH
        for s in range(t):
            entry = L[strip_b, s, lane_b]
            L[strip_b, s, lane_b] = L[strip_t, s, lane_t]
            L[strip_t, s, lane_t] = entry

        deviation = math.sqrt(max(least, _RESOLUTION * S[j, j]))
        for i in range(t, n):
            column[i] = S[j, np.uint64(order[i])]
        for strip in range(strip_t, strips, 2):  # two at a time, so that neither sum waits
            other = min(strip + 1, strips - 1)
            first, second = load(column, strip), load(column, other)
            for s in range(t):
                weight = splat(L[strip_t, s, lane_t])
                first -= weight * load(L, strip * n + s)
                second -= weight * load(L, other * n + s)
            first, second = first * splat(1 / deviation), second * splat(1 / deviation)
            left = load(variance, strip) - first * first, load(variance, other) - second * second
            store(L, strip * n + t, first)
            store(L, other * n + t, second)
            store(variance, strip, left[0])
            store(variance, other, left[1])
        for lane in range(lane_t):  # the part of the first strip that is above the diagonal
            L[strip_t, t, lane] = 0.0
        L[strip_t, t, lane_t] = deviation
