"""The posterior of one symbol, drawn from the levels and seen in Gaussian noise."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mimo_bench import Problem
from mimo_bench_detectors.algebra.arrays import Array, read_only
from mimo_bench_detectors.algebra.lanes import WIDTH, load, splat, store, where
from mimo_bench_detectors.cost import System
from mimo_bench_detectors.jit import always_inline, kernel, short_loops, subroutine

_NEGLIGIBLE = -40.0  # exp of this is below the rounding error of 1
_TAYLOR = tuple(1 / math.factorial(k) for k in range(15, -1, -1))


def posterior_moments(
    estimate: Array, precision: Array, levels: Array, logs: Array | None = None
) -> tuple[Array, Array]:
    """`moments` of every entry of two (batch, n) arrays. `logs` (levels, batch, n) are the
    logarithms of the levels' prior probabilities, if those are not equal."""
    size = estimate.size
    values = np.zeros((2 if logs is None else 2 + len(logs), -(-size // WIDTH) * WIDTH))
    values[0, :size], values[1, :size] = estimate.ravel(), precision.ravel()
    if logs is None:
        moments(values[0], values[1], read_only(levels), values[0], values[1])
    else:
        values[2:, :size] = logs.reshape(len(logs), size)
        _moments_with_priors(values, read_only(levels))
    return values[0, :size].reshape(estimate.shape), values[1, :size].reshape(estimate.shape)


def llr_if_wanted(problem: Problem, estimate: Array, precision: Array) -> Array | None:
    """The LLRs of the same posterior, or None if `problem` does not want them."""
    if not problem.wants_llr:
        return None
    from mimo_bench_detectors import llr

    return llr.from_estimate(problem, estimate, precision)


def moments_cost(problem: Problem) -> int:
    """The real multiplications of one vector's `moments`: five for each level, and four more."""
    return System.of(problem).columns * (5 * len(problem.levels) + 4)


def llr_cost(problem: Problem) -> int:
    """The real multiplications of `llr_if_wanted`."""
    if not problem.wants_llr:
        return 0
    from mimo_bench_detectors import llr

    return llr.estimate_cost(problem)


def decisions_differ(first: Array, second: Array, levels: Array) -> NDArray[np.bool_]:
    """(batch,) whether two (batch, n) estimates slice to different levels anywhere."""
    differ = np.zeros(len(first), bool)
    _mark_differences(read_only(first), read_only(second), read_only(levels), differ)
    return differ


@kernel
def _mark_differences(first: Array, second: Array, levels: Array, out: NDArray[np.bool_]) -> None:
    for i in range(1, len(levels)):
        edge = (levels[i - 1] + levels[i]) / 2
        for trial in range(len(out)):
            differs = out[trial]
            for j in range(first.shape[1]):
                differs |= (first[trial, j] >= edge) != (second[trial, j] >= edge)
            out[trial] = differs


@kernel
def moments(
    estimates: Array, precisions: Array, levels: Array, mean: Array, variance: Array
) -> None:
    """Write u's mean and variance, given estimates `u + N(0, 1 / precision)`.

    The length of `mean` is a multiple of `WIDTH`. The results may replace the arguments.
    """
    always_inline()
    zero, half = splat(0.0), splat(0.5)
    for strip in range(len(mean) // WIDTH):
        estimate, precision = load(estimates, strip), load(precisions, strip)
        nearest = splat(levels[0])
        for i in range(1, len(levels)):
            edge = splat((levels[i - 1] + levels[i]) / 2)
            nearest = where(edge < estimate, splat(levels[i]), nearest)
        # Weights relative to the nearest level's cannot overflow, and sums about it do not cancel.
        offset, total, first, second = estimate - nearest, splat(1.0), zero, zero
        for i in range(1, len(levels)):
            lower = splat(levels[i - 1])
            distance = where(lower < nearest, lower, splat(levels[i])) - nearest
            exponent = precision * distance * (offset - distance * half)
            matters = splat(_NEGLIGIBLE) < exponent
            weight = where(matters, _exp(where(matters, exponent, zero)), zero)
            total += weight
            first += weight * distance
            second += weight * distance * distance
        shift = first / total
        store(mean, strip, nearest + shift)
        store(variance, strip, second / total - shift * shift)


@kernel
def _moments_with_priors(values: Array, levels: Array) -> None:
    """As `moments`, in place. The rows are the estimates, their precisions, and each level's
    log-probabilities."""
    short_loops()
    strips, zero = values.shape[1] // WIDTH, splat(0.0)
    for strip in range(strips):
        estimate, precision = load(values, strip), load(values, strips + strip)
        top, likeliest = splat(-np.inf), zero
        for i in range(len(levels)):
            level, row = splat(levels[i]), (2 + i) * strips + strip
            exponent = load(values, row) + precision * level * (estimate - splat(levels[i] / 2))
            store(values, row, exponent)
            likeliest = where(top < exponent, level, likeliest)
            top = where(top < exponent, exponent, top)
        total = first = second = zero
        for i in range(len(levels)):
            exponent = load(values, (2 + i) * strips + strip) - top
            matters, distance = splat(_NEGLIGIBLE) < exponent, splat(levels[i]) - likeliest
            weight = where(matters, _exp(where(matters, exponent, zero)), zero)
            total += weight
            first += weight * distance
            second += weight * distance * distance
        shift = first / total
        store(values, strip, likeliest + shift)
        store(values, strips + strip, second / total - shift * shift)


@subroutine
def _exp(x: Any) -> Any:
    """`exp(x)` from `_NEGLIGIBLE` to 0, to about 1e-14, as Taylor's `exp(x / 64) ** 64`."""
    x = where(x < splat(0.0), x * splat(1 / 64), splat(0.0))
    power = splat(0.0)
    # Keep this order: where `amp` does not converge, its decisions follow the last digit.
    for coefficient in _TAYLOR:
        power = power * x + splat(coefficient)
    for _ in range(6):
        power *= power
    return power
