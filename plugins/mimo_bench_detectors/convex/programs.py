"""What every back end shares: the two programs, the scaling and the edge cases of the radius."""

import contextlib
import math
import weakref
from abc import ABC, abstractmethod
from collections import deque

import numpy as np

from mimo_bench import Problem
from mimo_bench_detectors.algebra.lanes import aligned
from mimo_bench_detectors.convex.blas import Floats, add, dot
from mimo_bench_detectors.convex.cholesky import Indices, Mask
from mimo_bench_detectors.jit import kernel

# The large arrays of the last batch serve the next. Fresh memory costs a page fault for every page.
_spare: deque[Floats] = deque(maxlen=2)
_LARGEST_SPARE = 2**25  # bytes


class Programs(ABC):
    """Two programs over the box `[−a, a]ⁿ` for each trial of a batch, `a` the outermost level.

    Call `polytope` first. A back end sees the unit box and data scaled to at most 1.

    Attributes:
        residual: (batch,) the polytope's `‖y − H u‖`; 0 where the back end cannot tell it from 0.
        unconverged: (batch,) whether any solve of the trial failed its optimality check.
    """

    def __init__(self, problem: Problem, precision: float) -> None:
        """`precision` is a residual's error over `‖y‖ + Σ_j ‖h_j‖`, which bounds every residual."""
        H, y = problem.H, problem.y
        batch, m, n = H.shape
        self._level = float(problem.levels[-1])
        largest = self._level * np.maximum(H.max(axis=(1, 2)), -H.min(axis=(1, 2)))
        largest = np.maximum(largest, np.abs(y).max(axis=1))
        self._scale = np.where(largest > 0, largest, 1.0)
        self._columns = self._borrow((batch, n, m))
        self._columns[:] = H.mT
        self._columns *= (self._level / self._scale)[:, None, None]
        self._y = y / self._scale[:, None]
        self._norms = np.sqrt(np.vecdot(self._columns, self._columns))
        self._bound = np.linalg.norm(self._y, axis=1) + self._norms.sum(axis=1)
        self._rounding = precision * self._bound
        # A ball that only touches the box has no finite multiplier, so it is widened by this much.
        self._margin = min(8 * precision, 1e-8) * self._bound
        self._u = np.zeros((batch, n))
        self._e = aligned((batch, m))
        self._e[:] = self._y
        self._least = np.zeros(batch)
        self.residual = np.zeros(batch)
        self.unconverged = np.zeros(batch, bool)
        self._work = np.full(batch, 2.0 * (n + 1) * (m + 1))

    def _borrow(self, shape: tuple[int, ...]) -> Floats:
        """An empty array, which must not outlive `self`. Sweeps read an aligned one faster."""
        size, memory = math.prod(shape), np.empty(0)
        with contextlib.suppress(IndexError):
            memory = _spare.pop()
        memory = memory if len(memory) >= size else aligned((size,))
        if memory.nbytes <= _LARGEST_SPARE:
            weakref.finalize(self, _spare.append, memory)
        return memory[:size].reshape(shape)

    @property
    def operations(self) -> Floats | None:
        """(batch,) the real multiplications so far, or None if the back end does not tell its own.

        A step includes 3n for what its caller does with the solution.
        """
        return None

    def polytope(self) -> Floats:
        """(batch, n): a minimiser of `‖y − H u‖` over the box."""
        self._minimise()
        self._least = np.linalg.norm(self._e, axis=1)
        self.residual = np.where(self._least > self._rounding, self._scale * self._least, 0.0)
        return self._level * self._u

    def step(self, trials: Indices, c: Floats, r: Floats) -> Floats:
        """For each of `trials`, a maximiser of `c·u` over the box with `‖y − H u‖ ≤ r`.

        `c` has a row and `r` an entry for each of `trials`; `r` is at least `residual`.
        """
        smallest = self._least[trials] + self._margin[trials]
        largest = 2 * self._bound[trials] * self._scale[trials]
        radius = np.maximum(np.minimum(r, largest) / self._scale[trials], smallest)
        peak = np.abs(c).max(axis=1, keepdims=True)
        self._maximise(trials, c / np.where(peak > 0, peak, 1.0), radius)
        self._work[trials] += 5 * c.shape[1]
        return self._level * self._u[trials]

    def inside(self) -> Indices:
        """(batch,) how many coordinates of the latest solution lie clear of the bounds."""
        return np.count_nonzero(np.abs(self._u) < 1 - 1e-5, axis=1)

    def is_one_of_many(self) -> Mask:
        """(batch,) after `polytope`: whether many points of the box fit `y` exactly."""
        _, n, m = self._columns.shape
        return (self.residual == 0) & (self.inside() >= m) & (m < n)

    def decision_residual(self, trials: Indices) -> Floats:
        """For each of `trials`, `‖y − H x‖` at the corner `x = a sign(u)` of the latest solution.

        It is exactly `residual` where the back end cannot tell the two apart.
        """
        lengths = np.linalg.norm(self._corner_residuals(trials), axis=1)
        is_larger = lengths > self._least[trials] + self._rounding[trials]
        return np.where(is_larger, self._scale[trials] * lengths, self.residual[trials])

    def one_flip_helps(self, trials: Indices) -> Mask:
        """For each of `trials`, whether changing one sign of that corner lowers its residual."""
        residuals = self._corner_residuals(trials)
        return _one_flip_helps(trials, self._columns, self._norms, self._u, residuals, self._work)

    def _corner_residuals(self, trials: Indices) -> Floats:
        return _corner_residuals(trials, self._columns, self._u, self._e, self._work)

    @abstractmethod
    def _minimise(self) -> None:
        """Put every trial's polytope solution in `_u`, and its residual vector in `_e`."""

    @abstractmethod
    def _maximise(self, trials: Indices, c: Floats, r: Floats) -> None:
        """Put the solutions of the steps in `_u[trials]`, and their residuals in `_e[trials]`."""


@kernel
def _corner_residuals(
    trials: Indices, columns: Floats, u: Floats, e: Floats, work: Floats
) -> Floats:
    """`y − H sign(u) = e + H (u − sign(u))`, which needs only the free coordinates' columns."""
    residuals = np.zeros((trials.size, e.shape[1]))
    for row, i in enumerate(trials):
        add(residuals[row], 1.0, e[i])
        work[i] += 2 * e.shape[1]
        for j in range(u.shape[1]):
            if abs(u[i, j]) < 1.0:
                add(residuals[row], u[i, j] - math.copysign(1.0, u[i, j]), columns[i, j])
                work[i] += e.shape[1]
    return residuals


@kernel
def _one_flip_helps(
    trials: Indices, columns: Floats, norms: Floats, u: Floats, residuals: Floats, work: Floats
) -> Mask:
    """Changing the sign of `x_j` adds `4 (x_j h_j·e + ‖h_j‖²)` to `‖e‖²`, for `e = y − H x`."""
    helps = np.zeros(trials.size, np.bool_)
    for row, i in enumerate(trials):
        for j in range(u.shape[1]):
            overlap = math.copysign(1.0, u[i, j]) * dot(columns[i, j], residuals[row])
            work[i] += residuals.shape[1] + 3
            if overlap < -(1 + 1e-9) * norms[i, j] ** 2:  # a tie, up to rounding, does not help
                helps[row] = True
                break
    return helps
