"""Batched matrix-vector products, and the array type that every kernel here takes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors.jit import kernel

Array = NDArray[np.float64]
Indices = NDArray[np.int64]


class Marginals(NamedTuple):
    """Of each entry, (batch, n), of the Gaussian with the density `exp(bᵀu − uᵀAu / 2)`."""

    mean: Array  # A⁻¹ b
    variance: Array  # the diagonal of A⁻¹


def read_only(array: Array) -> Array:
    """`array` as read-only C-contiguous float64, so that a kernel compiles for one type only."""
    view = np.ascontiguousarray(array, np.float64).view()
    view.setflags(write=False)
    return view


def apply(H: Array, u: Array) -> Array:
    """`H u` (batch, m) for `H` (batch, m, n) and `u` (batch, n)."""
    out = np.empty(H.shape[:2])
    _apply(read_only(H), read_only(u), out)
    return out


def correlate(H: Array, y: Array) -> Array:
    """`Hᵀ y` (batch, n) for `H` (batch, m, n) and `y` (batch, m)."""
    out = np.zeros((len(H), H.shape[2]))
    _correlate(read_only(H), read_only(y), out)
    return out


def with_imaginary_columns(H: Array) -> Array:
    """`[[Re, -Im], [Im, Re]]` (batch, 2m, 2n), given its left half."""
    real, imaginary = np.split(H, 2, axis=1)
    return np.block([[real, -imaginary], [imaginary, real]])


@kernel
def _apply(H: Array, u: Array, out: Array) -> None:
    batch, m, n = H.shape
    for trial in range(batch):
        for i in range(m):
            total = 0.0
            for j in range(n):
                total += H[trial, i, j] * u[trial, j]
            out[trial, i] = total


@kernel
def _correlate(H: Array, y: Array, out: Array) -> None:
    batch, m, n = H.shape
    for trial in range(batch):
        for i in range(m):
            weight = y[trial, i]
            for j in range(n):
                out[trial, j] += H[trial, i, j] * weight
