"""The normal equations of a batch of small systems, solved for `WIDTH` trials at a time.

`normal.LapackNormalMatrix` is the plain version, and the tests hold both to the same results.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimo_bench_detectors.algebra import panel_arithmetic as panels
from mimo_bench_detectors.algebra.arrays import Array, Marginals, read_only
from mimo_bench_detectors.algebra.lanes import WIDTH, empty, load, splat, store, zeros
from mimo_bench_detectors.algebra.panel_layout import Layout, gather, layout_of, scatter
from mimo_bench_detectors.jit import kernel, short_loops, subroutine

_NO_TRIALS = read_only(np.empty((0, 0)))


class Systems(NamedTuple):
    """`H` and `y` with a flat row for each trial. `y` may have no rows."""

    layout: Layout
    H: Array
    y: Array

    @classmethod
    def of(cls, H: NDArray[Any], is_complex: bool = False, y: Array = _NO_TRIALS) -> "Systems":
        """With `is_complex`, `H` is complex or the real form of that. `y` is in real form."""
        batch, m, n = H.shape
        if H.dtype.kind == "c":
            layout, H = layout_of(m, n, True), H.view(np.float64)
        else:
            layout = layout_of(m // 2, n // 2, True, True) if is_complex else layout_of(m, n)
        if len(y) and y.shape != (batch, len(layout.y)):  # kernels check no index
            raise ValueError(f"y of shape {y.shape} does not fit H; give one entry for each row")
        return cls(layout, read_only(H).reshape(batch, H.shape[1] * H.shape[2]), read_only(y))


class InterleavedNormalMatrix:
    """A `NormalMatrix` in panels. Arguments and results are in real form.

    Attributes:
        matched: `Hᵀy` (batch, n), if the systems have `y`.
        triangles: those of `HᴴH`, group after group.
    """

    def __init__(self, systems: Systems) -> None:
        self.layout, n = systems.layout, len(systems.layout.vector)
        self.diagonal, self.matched = np.empty((len(systems.H), n)), np.empty((len(systems.y), n))
        self.triangles = _gram(systems, self.diagonal, self.matched)

    def free_parts(self) -> None:
        """Go from complex arithmetic to real, so that each part can have its own shift."""
        real = layout_of(len(self.layout.y), len(self.layout.vector))
        if real is not self.layout:
            self.triangles = _rearranged(self.layout, self.triangles, real)
            self.layout = real

    def gram(self, divisor: Array) -> Array:
        """`HᵀH` (batch, n, n) over `divisor` (batch, 1), in real arithmetic."""
        batch, n = self.diagonal.shape
        _square(self.layout, self.triangles, read_only(divisor), out := np.empty((batch, n * n)))
        return out.reshape(batch, n, n)

    def factor(self, shift: Array) -> None:
        self._factors = _factor(self.layout, self.triangles, read_only(shift))
        self._solved: Marginals | None = None

    def solve(self, b: Array) -> Array:
        self._solved = Marginals(np.empty(b.shape), np.empty(b.shape))
        _solve(self.layout, self._factors, read_only(b), *self._solved)
        return self._solved.mean

    def inverse_diagonal(self) -> Array:
        """Solving for any vector gives it."""
        if self._solved is None:
            self.solve(self.diagonal)
        assert self._solved is not None
        return self._solved.variance

    def inverse_norm(self) -> Array:
        return np.einsum("bn->b", self.inverse_diagonal())

    def inverse(self) -> Array:
        batch, n = self.diagonal.shape
        _inverse(self.layout, self._factors, out := np.empty((batch, n * n)))
        return out.reshape(batch, n, n)


@subroutine
def groups_of(trials: Array) -> int:
    return -(-len(trials) // WIDTH)


@subroutine
def group_equations(systems: Systems, group: int, room: Array, G: Array, matched: Array) -> None:
    """A group's `HᴴH` and `Hᴴy`. `room` is scratch, of the size of a system."""
    short_loops()
    layout, H, y = systems
    if group == 0:  # the spare rows, and `y` if there is none
        for place in range(layout.system_size - 8 * (layout.m + 1), layout.system_size):
            store(room, place, splat(0.0))
    gather(H, group, layout.H, room)
    if len(y):
        gather(y, group, layout.y, room)
    panels.gram(layout, room, G, matched)


@kernel
def _gram(systems: Systems, diagonal: Array, matched: Array) -> Array:
    layout, size = systems.layout, systems.layout.triangle_size
    triangles = empty(groups_of(diagonal) * size)
    room, vector = empty(layout.system_size), empty(layout.vector_size)
    for group in range(groups_of(diagonal)):
        G = triangles[group * size * WIDTH :]
        group_equations(systems, group, room, G, vector)
        scatter(G, group, layout.diagonal, diagonal)
        if len(matched):
            scatter(vector, group, layout.vector, matched)
    return triangles


@kernel
def _rearranged(old: Layout, triangles: Array, new: Layout) -> Array:
    short_loops()
    groups = len(triangles) // (old.triangle_size * WIDTH)
    sources = np.zeros(new.triangle_size, np.intp)
    for entry in range(len(new.square)):
        sources[new.square[entry]] = old.square[entry]
    out = empty(groups * new.triangle_size)
    for group in range(groups):
        for place, source in enumerate(sources):
            is_negated = source >= old.triangle_size
            value = load(triangles, (group - is_negated) * old.triangle_size + source)
            store(out, group * new.triangle_size + place, value * splat(1.0 - 2 * is_negated))
    return out


@kernel
def _square(layout: Layout, triangles: Array, divisor: Array, out: Array) -> None:
    size, G = layout.triangle_size, empty(layout.triangle_size)
    for group in range(groups_of(out)):
        gather(divisor, group, layout.vector[:1], G)
        own = load(G, 0)
        for place in range(size):
            store(G, place, load(triangles, group * size + place) / own)
        scatter(G, group, layout.square, out)


@kernel
def _factor(layout: Layout, triangles: Array, shift: Array) -> Array:
    size = layout.triangle_size
    factors, L, vector = empty(groups_of(shift) * size), empty(size), zeros(layout.vector_size)
    for group in range(groups_of(shift)):
        gather(shift, group, layout.vector, vector)
        at = group * size * WIDTH
        panels.factor(layout, triangles[at:], vector, L, factors[at:])
    return factors


@kernel
def _solve(layout: Layout, factors: Array, b: Array, x: Array, diagonal: Array) -> None:
    vector, squares = empty(layout.vector_size), empty(layout.vector_size)
    for group in range(groups_of(b)):
        for place in range(layout.vector_size - 4, layout.vector_size):
            store(vector, place, splat(0.0))
        gather(b, group, layout.vector, vector)
        panels.solve(layout, factors[group * layout.triangle_size * WIDTH :], vector, squares)
        scatter(vector, group, layout.vector, x)
        scatter(squares, group, layout.vector, diagonal)


@kernel
def _inverse(layout: Layout, factors: Array, out: Array) -> None:
    square = empty(2 * layout.triangle_size)
    for group in range(groups_of(out)):
        panels.inverse(layout, factors[group * layout.triangle_size * WIDTH :], splat(1.0), square)
        scatter(square, group, layout.square, out)
