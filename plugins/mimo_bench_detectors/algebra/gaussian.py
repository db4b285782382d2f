"""The posterior of `u` given `y = H u + noise`, with a Gaussian prior on the symbols."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mimo_bench import Problem
from mimo_bench_detectors.algebra import panel_arithmetic as panels
from mimo_bench_detectors.algebra.arrays import Array, Marginals, correlate, with_imaginary_columns
from mimo_bench_detectors.algebra.interleaved import (
    InterleavedNormalMatrix,
    Systems,
    group_equations,
    groups_of,
)
from mimo_bench_detectors.algebra.lanes import empty, load, splat, store, where
from mimo_bench_detectors.algebra.normal import LapackNormalMatrix, NormalMatrix, small_systems
from mimo_bench_detectors.algebra.panel_layout import scatter
from mimo_bench_detectors.jit import kernel

# Noise counts as at least 110 dB below the strongest symbol's received energy. With less, a
# channel without full column rank has no Cholesky factor in double precision.
_NOISE_FLOOR = 1e-11
_LEAST_NOISE = 1e-280  # for a channel of zeros without noise

# Stands in for a gain of 0, which rounding can make negative: a column of zeros has it.
LEAST_GAIN = 1e-14


def symbol_moments(problem: Problem) -> tuple[complex, float]:
    """The mean of a symbol, and its variance per real dimension."""
    if len(problem.levels):
        return 0.0, _mean_square(*problem.levels.tolist())
    points = problem.points
    return complex(points.mean()), float(points.var()) / (2 if points.imag.any() else 1)


@lru_cache(16)
def _mean_square(*levels: float) -> float:
    return float(np.mean(np.square(levels)))


def mean_vector(problem: Problem, columns: int) -> Array:
    """(columns,) the mean of `u` in real form."""
    mean = 0j if len(problem.levels) else complex(problem.points.mean())
    vector = np.full(columns, mean.real)
    if problem.scenario is not None:
        vector[problem.scenario.n :] = mean.imag
    return vector


def floored_noise(problem: Problem, squared_norms: Array) -> Array:
    """(batch, 1) positive noise variances, given the squared norms (batch, n) of H's columns."""
    energy, noise_var = symbol_moments(problem)[1], max(problem.noise_var, _LEAST_NOISE)
    if _NOISE_FLOOR * (energy * squared_norms.max(initial=0)) <= noise_var:  # usual, and quicker
        return np.full((len(squared_norms), 1), noise_var, float)
    return np.maximum(_NOISE_FLOOR * (energy * squared_norms.max(axis=1, keepdims=True)), noise_var)


class Equations(NamedTuple):
    """`HᵀH`, `Hᵀy` (batch, n) and `σ²` (batch, 1)."""

    normal: NormalMatrix
    matched: Array
    noise_var: Array


class GaussianPosterior:
    """`N(μ, Σ)` with `Σ = (HᵀH / σ² + diag(Λ))⁻¹` and `μ = Σ (Hᵀy / σ² + γ)`, for each trial.

    The prior is `exp(γ u - Λ u² / 2)` per entry. Until one is set, it has the constellation's mean
    and variance. With `as_complex`, real symbols on a complex channel are taken for circular
    complex ones of the same variance, so `u` gains their imaginary parts. `refits` lets `set_prior`
    give the two parts of a complex symbol different variances.

    Attributes:
        energy: the constellation's variance per entry of `u`.
        prior_mean: (n,) its mean.
    """

    def __init__(self, problem: Problem, *, as_complex: bool = False, refits: bool = False) -> None:
        self._problem, self._as_complex, self._refits = problem, as_complex, refits
        self._small = small_systems(problem, as_complex)
        n = len(self._small.layout.vector) if self._small else self._H.shape[2]
        mean, variance = symbol_moments(problem)
        self.energy = variance / 2 if as_complex else variance
        self.prior_mean = mean_vector(problem, n) if mean else np.zeros(n)
        Lambda = 1 / self.energy
        self._prior: tuple[Array, Array | float] = Lambda * self.prior_mean, Lambda
        self._has_usual_prior = not mean

    @cached_property
    def _H(self) -> Array:
        return with_imaginary_columns(self._problem.H) if self._as_complex else self._problem.H

    @cached_property
    def equations(self) -> Equations:
        normal: NormalMatrix
        if self._small:
            normal = InterleavedNormalMatrix(self._small)
            if self._refits:
                normal.free_parts()
            matched = normal.matched
        else:
            normal, matched = LapackNormalMatrix(self._H), correlate(self._H, self._problem.y)
        return Equations(normal, matched, floored_noise(self._problem, normal.diagonal))

    @property
    def matched_precision(self) -> Array:
        """The diagonal of `HᵀH / σ²` (batch, n)."""
        return self.equations.normal.diagonal / self.equations.noise_var

    def set_prior(self, gamma: Array, Lambda: Array) -> None:
        """Replace the prior. Both arrays are (batch, n), and `Lambda` is positive."""
        self._prior, self._has_usual_prior = (gamma, Lambda), False

    def mean(self) -> Array:
        """`μ` (batch, n)."""
        return self.marginals().mean if self._small else self._solve()

    def marginals(self) -> Marginals:
        """`μ` and the diagonal of `Σ`."""
        if self._small and self._has_usual_prior:
            return Marginals(*self._in_one_pass(self._small, len(self.prior_mean)))
        normal, _, noise_var = self.equations
        return Marginals(self._solve(), normal.inverse_diagonal() * noise_var)

    def joint(self) -> tuple[Array, Array]:
        """`μ`, and `Σ` (batch, n, n)."""
        n = len(self.prior_mean)
        if self._small and self._has_usual_prior:
            mean, covariance = self._in_one_pass(self._small, n * n)
            return mean, covariance.reshape(len(mean), n, n)
        mean, covariance = self._solve(), self.equations.normal.inverse()
        covariance *= self.equations.noise_var[..., None]
        return mean, covariance

    def filter(self) -> Array:
        """`W = Σ Hᵀ / σ²` (batch, n, m), which takes `y` to its share of `μ`."""
        self._solve()
        return self.equations.normal.inverse() @ self._H.mT

    def _solve(self) -> Array:
        """Factor, and return `μ`."""
        (normal, matched, noise_var), (gamma, Lambda) = self.equations, self._prior
        normal.factor(np.broadcast_to(noise_var * Lambda, matched.shape))
        return normal.solve(matched + noise_var * gamma)

    def _in_one_pass(self, systems: Systems, entries: int) -> tuple[Array, Array]:
        batch, noise_var = len(systems.H), float(max(self._problem.noise_var, _LEAST_NOISE))
        mean, spread = np.empty((batch, len(self.prior_mean))), np.empty((batch, entries))
        _posterior(
            systems, symbol_moments(self._problem)[1], noise_var, 1 / self.energy, mean, spread
        )
        return mean, spread


@kernel
def _posterior(
    systems: Systems, energy: float, noise_var: float, Lambda: float, mean: Array, spread: Array
) -> None:
    """What the class does step by step, for the first prior of a constellation with mean 0.

    Each group stays in the cache throughout.

    `spread` receives the diagonal of `Σ`, or all of it, by the length of its rows.
    """
    layout = systems.layout
    size, triangle = layout.vector_size, layout.triangle_size
    room, G, L, U = empty(layout.system_size), empty(triangle), empty(2 * triangle), empty(triangle)
    x, vector = empty(size), empty(size)
    for group in range(groups_of(mean)):
        group_equations(systems, group, room, G, x)
        noise = splat(noise_var)
        for place in layout.diagonal:
            floor = splat(_NOISE_FLOOR) * (splat(energy) * load(G, place))
            noise = where(noise < floor, floor, noise)
        for place in range(size):
            store(vector, place, noise * splat(Lambda))
        panels.factor(layout, G, vector, L, U)
        panels.solve(layout, U, x, vector)
        scatter(x, group, layout.vector, mean)
        if spread.shape[1] == mean.shape[1]:
            for place in range(size):
                store(vector, place, noise * load(vector, place))
            scatter(vector, group, layout.vector, spread)
        else:
            panels.inverse(layout, U, noise, L)
            scatter(L, group, layout.square, spread)
