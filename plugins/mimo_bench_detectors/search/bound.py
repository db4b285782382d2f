"""The family of lower bounds that the sphere search can prune with.

The anchor is the best vector known. With `δ = u − anchor` and `slope = G anchor − b`, any `d`
and `W` give the identity

    objective(u) − objective(anchor) = ‖Rδ + e‖² + δᵀWδ + Σ d_k (top² − u_k²) − radius,

    RᵀR = G − W + diag(d),   Rᵀe = slope + d ∘ anchor,   radius = ‖e‖² + Σ d_k (top² − anchor_k²).

The search is exact for every choice that keeps the terms non-negative on the levels:

- `d ≥ 0`, except with two levels, where `top² − u_k² = 0` leaves `d` free.
- `W_ij` is 0 unless `i ≠ j` and both entries of the anchor are outermost symbols. These can only
  move inwards, so `δ_i δ_j` has the sign of `anchor_i anchor_j`, and `W_ij` must have it too.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors import cost
from mimo_bench_detectors.algebra.arrays import Array
from mimo_bench_detectors.algebra.pivoted_cholesky import eliminate
from mimo_bench_detectors.jit import kernel
from mimo_bench_detectors.search.quadratic import LEAST_SHIFT, cholesky, inverse, tie_width, whiten


@dataclass(frozen=True, eq=False)
class Bound:
    """One member of the family. Its arrays go by level, and level k is entry `entries[k]` of u.

    `headroom` widens the radius, to take in the vectors that are up to that much worse than the
    anchor. If it is negative, only vectors that are that much better are inside.
    """

    G: Array
    slope: Array
    anchor: Array
    top: float
    d: Array
    W: Array
    R: Array
    entries: NDArray[np.int64]
    headroom: float = 0.0

    @classmethod
    def shifted(
        cls, G: Array, b: Array, anchor: Array, top: float, d: Array, margin: float
    ) -> "Bound":
        """The bound with `W = 0` and a shift that exceeds `d` by enough to be safely definite."""
        cost.spend(G.size)
        extra = margin * G.diagonal() + LEAST_SHIFT
        while cholesky(G, d + extra / 2) is None or (R := cholesky(G, d + extra)) is None:
            extra *= 2
            if not np.isfinite(extra).all():
                raise FloatingPointError("HᵀH or Hᵀy overflows; rescale H and y")
        return cls(
            G, G @ anchor - b, anchor, top, d + extra, np.zeros_like(G), R, np.arange(len(b))
        )

    @cached_property
    def e(self) -> Array:
        return whiten(self.R, self.slope + self.d * self.anchor)

    @property
    def radius(self) -> float:
        return float(self.e @ self.e + self.d @ (self.top**2 - self.anchor**2)) + self.headroom

    @property
    def terms(self) -> tuple[Array, Array, Array, Array, Array, float, float]:
        """The kernels' arguments. The radius is reduced, to leave out ties with the anchor."""
        radius = self.radius - tie_width(len(self.d), self.top)
        return self.R, self.e, self.W, self.d, self.anchor, self.top, radius

    def by_entry(self, by_level: Array) -> Array:
        u = np.empty_like(by_level)
        u[self.entries] = by_level
        return u

    def moved(self, d: Array, W: Array) -> "Bound | None":
        """The bound with other multipliers, or None if they leave no definite matrix."""
        R = cholesky(self.G - W, d)
        return None if R is None else replace(self, d=d, W=W, R=R)

    def without(self, level: int, *, flip: bool = False) -> "Bound | None":
        """The bound on the other entries, with this one fixed at ± the anchor's value.

        Its headroom is left to the caller. None if rounding leaves no definite matrix.
        """
        rest = np.delete(np.arange(len(self.d)), level)
        G, W, d = permuted(self.G, rest), permuted(self.W, rest), self.d[rest]
        slope = self.slope[rest] - 2 * flip * self.anchor[level] * self.G[rest, level]
        R = cholesky(G - W, d)
        if R is None:
            return None
        return Bound(G, slope, self.anchor[rest], self.top, d, W, R, self.entries[rest])

    def reordered(self) -> tuple["Bound", NDArray[np.int64]]:
        """The same bound in the order of `_search_order`, and the old level of each new one."""
        P = inverse(self.R)
        centre = self.anchor - P @ (self.slope + self.d * self.anchor)
        order = _search_order(P, centre, self.d, self.anchor, self.top)
        cost.spend(cost.cholesky(len(P)) + 5 * P.size)  # `centre` and `_search_order`
        G, W, d = permuted(self.G, order), permuted(self.W, order), self.d[order]
        R = cholesky(G - W, d)
        if R is None:  # the matrix is so near singular that the new order's rounding breaks it
            return self, np.arange(len(d))
        slope, anchor, entries = self.slope[order], self.anchor[order], self.entries[order]
        return Bound(G, slope, anchor, self.top, d, W, R, entries, self.headroom), order


def permuted(A: Array, order: NDArray[np.int64]) -> Array:
    return A.take(order, axis=0).take(order, axis=1)


@kernel
def _search_order(
    P: Array, centre: Array, d: Array, anchor: Array, top: float
) -> NDArray[np.int64]:
    """The entry of `u` for each level. The search starts at the last level.

    From there down, each level takes the entry that costs most to change, given that the entries
    above it equal the anchor's. A pivoted Cholesky factorisation of `P` does the conditioning.

    Args:
        P: (n, n) the inverse of the bound's matrix.
        centre: (n,) where the bound's quadratic is least. Overwritten.
    """
    n = len(d)
    order, variance, rows = np.empty(n, np.int64), np.empty(n), np.empty((n, n))
    for i in range(n):
        order[i], variance[i] = n - 1 - i, P[i, i]
    for k in range(n - 1):
        highest, place = -np.inf, k
        for j in range(n - 1, k - 1, -1):
            i = order[j]
            change = np.inf
            for u in (anchor[i] - 2, anchor[i] + 2):
                if abs(u) <= top:
                    rise = (u - centre[i]) ** 2 / variance[i] + d[i] * (top**2 - u**2)
                    change = min(change, rise)
            if change > highest:
                highest, place = change, j
        i = order[place]
        eliminate(P, order, k, place, rows, variance)
        innovation = (anchor[i] - centre[i]) * (1 / rows[i, k])
        for j in order[k + 1 :]:
            variance[j] = max(variance[j], 1e-16 * P[j, j])
            centre[j] += rows[j, k] * innovation
    return order[::-1].copy()
