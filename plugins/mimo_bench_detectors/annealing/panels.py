"""Matrix products in single precision, with one column of the result in each of 16 lanes.

A matrix is held as *panels* of `HEIGHT` rows, padded with zeros: entry (i, j) is at
`[i // HEIGHT, j, i % HEIGHT]`. A product then reads its memory in order. Every sum has a fixed
order, which BLAS does not promise, and annealing would turn a last bit into another search.
"""

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.algebra.lanes import SINGLE_WIDTH, load, singles, splat, store
from mimo_bench_detectors.jit import serial_subroutine, short_loops

Singles = NDArray[np.float32]

HEIGHT = 8


@serial_subroutine
def multiply(panel: Singles, x: Singles, out: Singles) -> None:
    """Write `panel.T @ x` to `out`, for `panel` (k, HEIGHT) and `x` (k, 16)."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = singles(0)
    for j in range(len(panel)):
        row = load(x, j)
        s0 += splat(panel[j, 0]) * row
        s1 += splat(panel[j, 1]) * row
        s2 += splat(panel[j, 2]) * row
        s3 += splat(panel[j, 3]) * row
        s4 += splat(panel[j, 4]) * row
        s5 += splat(panel[j, 5]) * row
        s6 += splat(panel[j, 6]) * row
        s7 += splat(panel[j, 7]) * row
    for i, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
        store(out, i, total)


@serial_subroutine
def entry(A: Singles, i: int, j: int) -> float:
    return np.float64(A[i // HEIGHT, j, i % HEIGHT])


@serial_subroutine
def transpose(A: Array, scale: float, out: Singles) -> None:
    """Write the panels of `scale Aᵀ` to `out`, and leave their padding as it is."""
    short_loops()
    m, n = A.shape
    for panel in range(n // HEIGHT):
        for i in range(m):
            part = A[i, panel * HEIGHT :]
            for j in range(HEIGHT):
                out[panel, i, j] = scale * part[j]
    for j in range(n - n % HEIGHT, n):
        for i in range(m):
            out[j // HEIGHT, i, j % HEIGHT] = scale * A[i, j]


@serial_subroutine
def gram(A: Singles, strip: Singles, block: Singles, G: Singles) -> None:
    """Write the panels of `A Aᵀ` to `G`, given an even number of panels of `A`.

    `strip` has a row of lanes for each column of `A`, and `block` has `HEIGHT`. Both are scratch.
    """
    short_loops()
    n = G.shape[1]
    for pair in range(0, len(A), 2):
        for j in range(A.shape[1]):
            for i in range(HEIGHT):
                strip[j, i], strip[j, HEIGHT + i] = A[pair, j, i], A[pair + 1, j, i]
        for panel in range(pair + 2):
            multiply(A[panel], strip, block)
            for lane in range(min(SINGLE_WIDTH, n - pair * HEIGHT)):
                for i in range(HEIGHT):
                    G[panel, pair * HEIGHT + lane, i] = block[i, lane]
            for i in range(min(HEIGHT, n - panel * HEIGHT)):
                for lane in range(HEIGHT):
                    G[pair, panel * HEIGHT + i, lane] = block[i, lane]
                    G[pair + 1, panel * HEIGHT + i, lane] = block[i, HEIGHT + lane]
