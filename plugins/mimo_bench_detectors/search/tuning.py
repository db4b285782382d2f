"""Stochastic gradient steps on a bound's multipliers, towards the smallest search tree.

The tree shrinks when its nodes' costs rise against the radius. A node's cost is a minimum over real
values of the entries that it leaves free. If `x` is the `δ` that attains it, and `z` is `x` with
the free entries zeroed, then cost minus radius has the derivatives

    (anchor_i + x_i)² − top²  in d_i, for a free entry i,        z_i z_j − x_i x_j  in W_ij.

A step follows their mean over nodes drawn from the tree, plus the gradient of a log-determinant
barrier. Each multiplier's step is scaled by its own curvature.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import strmm, strsm

from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.cost import spend
from mimo_bench_detectors.jit import kernel
from mimo_bench_detectors.search.beam import TreeSample
from mimo_bench_detectors.search.bound import Bound, permuted
from mimo_bench_detectors.search.quadratic import LEAST_SHIFT, inverse

_RATE = 0.1
_RATE_DECAY = 0.03
_MOMENTUM = 0.88
_BARRIER = 0.2  # relative to the first radius per entry
_OVERSHOOT = 1.25  # a step must leave the matrix definite even if it is this much longer
_REORDER_EVERY = 8


def relaxed_deltas(
    bound: Bound, sample: TreeSample
) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
    """(samples, n) each sampled node's `x`, and which of its entries are free."""
    # Single precision is enough, since the sampling noise is far larger than its rounding.
    L, z = bound.R.T.astype(np.float32), sample.deltas.astype(np.float32)
    spend(z.size * (len(L) + 2))
    free = np.arange(len(L)) < sample.levels[:, None]
    residual = strmm(1.0, L, z.T, lower=True, trans_a=True).T + bound.e.astype(np.float32)
    return z - strsm(1.0, L, (residual * free).T, lower=True, trans_a=True).T, free


class Tuner:
    """Holds a bound, and improves it one step at a time. Any step leaves the search exact."""

    def __init__(self, bound: Bound, rate: float = _RATE) -> None:
        self.bound, self._rate = bound, rate
        self._steps = 0
        self._barrier = _BARRIER * bound.radius / len(bound.d)
        self._d_velocity, self._W_velocity = np.zeros_like(bound.d), np.zeros_like(bound.W)

    def step(self, sample: TreeSample) -> None:
        """Take one gradient step, given a sample of the present bound's tree."""
        bound = self.bound
        (x, free), z = relaxed_deltas(bound, sample), sample.deltas.astype(np.float32)
        excess = np.mean(((bound.anchor + x) ** 2 - bound.top**2) * free, axis=0)
        rate = self._rate / (1 + _RATE_DECAY * self._steps)
        _accelerate(
            self._d_velocity, self._W_velocity, bound.d, bound.W, bound.anchor, bound.top,
            excess, x.T @ x / len(x), z.T @ z / len(z), inverse(bound.R), self._barrier, rate,
        )  # fmt: skip
        spend(x.size * (len(excess) + 3) + 7 * bound.W.size)
        self._advance()
        self._steps += 1
        if self._steps % _REORDER_EVERY == 0:
            self.bound, order = self.bound.reordered()
            self._d_velocity = self._d_velocity[order]
            self._W_velocity = permuted(self._W_velocity, order)

    def _advance(self) -> None:
        bound, dd, dW = self.bound, self._d_velocity, self._W_velocity
        for _ in range(10):
            spend(dW.size)
            if bound.moved(bound.d + _OVERSHOOT * dd, bound.W + _OVERSHOOT * dW):
                self.bound = bound.moved(bound.d + dd, bound.W + dW) or bound
                return
            dd /= 2
            dW /= 2
        dd[:], dW[:] = 0, 0


@kernel
def _accelerate(
    d_velocity: Array,
    W_velocity: Array,
    d: Array,
    W: Array,
    anchor: Array,
    top: float,
    excess: Array,
    xx: NDArray[np.floating],
    zz: NDArray[np.floating],
    P: Array,
    barrier: float,
    rate: float,
) -> None:
    """Add the scaled gradient to the velocities, and clip them to the sign rules of `Bound`."""
    n = len(d)
    variance, spread = np.empty(n), np.empty(n)
    for i in range(n):
        variance[i], spread[i] = P[i, i], xx[i, i] + barrier * P[i, i]
    for i in range(n):
        gradient = excess[i] + barrier * variance[i]
        velocity = _MOMENTUM * d_velocity[i] + rate * gradient / (2 * variance[i] * top**2)
        d_velocity[i] = velocity if top == 1 else max(velocity, LEAST_SHIFT - d[i])
        for j in range(i):
            product = anchor[i] * anchor[j]
            if abs(product) == top**2:
                gradient = zz[i, j] - xx[i, j] - barrier * P[i, j]
                curvature = spread[i] * variance[j] + spread[j] * variance[i]
                velocity = _MOMENTUM * W_velocity[i, j] + rate * gradient / curvature
                if (W[i, j] + velocity) * product < 0:
                    velocity = -W[i, j]
                W_velocity[i, j] = W_velocity[j, i] = velocity
