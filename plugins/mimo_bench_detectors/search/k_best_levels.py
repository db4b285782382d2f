"""K-best on the real MMSE tree of evenly spaced levels, tuned for speed.

`KBest` states the plain algorithm, and `k_best_by_sorting` in its tests runs it line by line.

With `N(μ, Σ)` the Gaussian posterior and `E` the variance of its prior, for every `u`

    ‖y - H u‖² / σ² = (u - μ)ᵀ Σ⁻¹ (u - μ) - ‖u‖² / E + constant

The second term takes the prior out again, so the costs are exact for any levels and for m < n.
Deciding the symbols one by one splits them into a sum of `(u_t - μ_t)² / v_t - u_t² / E`, where
`μ_t` and `v_t` are the mean and variance of `u_t` given the earlier decisions.

Up to `WIDTH` trials are searched together, one in each lane. Nothing is sorted: the survivors are
the children below a threshold, which is found by counting, and that takes no branches.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mimo_bench import Problem
from mimo_bench_detectors.algebra.arrays import Array, Indices, read_only
from mimo_bench_detectors.algebra.gaussian import LEAST_GAIN, GaussianPosterior
from mimo_bench_detectors.algebra.lanes import WIDTH, aligned, lane_sum, load, splat, store, where
from mimo_bench_detectors.algebra.pivoted_cholesky import most_reliable_first
from mimo_bench_detectors.cost import System, cholesky
from mimo_bench_detectors.jit import kernel, short_loops, subroutine

Places = NDArray[np.uint32]

_MOST_MEANS = 2**22  # paths times entries, over the trials that are searched together


def search(problem: Problem, k: int, listed: int = 0) -> tuple[Array, Indices, Array]:
    """Search with only the `k` cheapest paths surviving each level.

    Returns:
        (batch, n) the best full path; (batch, listed, n) all the `listed` that survive, in no
        order, as indices into the levels; and (batch, listed) their `‖y - H u‖² / σ²`, less a
        constant.
    """
    posterior = GaussianPosterior(problem)
    (u, covariance), levels = posterior.joint(), read_only(problem.levels)
    paths, costs = np.empty((len(u), listed, u.shape[1]), np.int64), np.empty((len(u), listed))
    work = _Work.of(min(len(u), WIDTH), u.shape[1], int(k), len(levels))
    _search(u, covariance, levels, posterior.energy, work, paths, costs)
    return u, paths, costs


@functools.lru_cache(64)
def operations(system: System, size: int, k: int) -> float:
    """The real multiplications of the plain algorithm, which prices all `size` children of a path.

    How many of them `search` prices depends on the other trials in its lanes.
    """
    n, alive = system.columns, 1
    total = system.least_squares + system.inverse + n**2 / system.parts + cholesky(n)
    for t in range(n):
        total += 2 * alive * size
        alive = min(k, alive * size)
        total += alive * (n - t)
    return total


class _Work(NamedTuple):
    """The scratch arrays of a search."""

    # For each lane:
    order: Indices  # (n,) and (strips, n, WIDTH), as `most_reliable_first` writes them
    L: Array
    means: Array  # (2, strips, k, WIDTH) of all entries given a path, at this level and the next
    parents: Places  # (n, k)
    choices: Places  # (n, k) indices into the levels
    # (k, WIDTH), by path and lane:
    cost: Array
    mean: Array  # μ_t
    centre: Array  # the child with the level of index i costs `base + steepness (i - centre)²`
    base: Array
    lowest: Array  # the least index among its children that are priced
    # By child and lane. A path's r-th cheapest child is at the place `r * paths + path`.
    offers: Array
    indices: Array
    owners: Places  # the path, which is the same in all lanes
    # By lane:
    scale: Array  # 1 / sqrt(v_t), or NaN if the lane has no trial
    threshold: Array
    # For one lane at a time:
    S: Array
    variance: Array
    column: Array
    kept: Places
    innovation: Array

    @classmethod
    def of(cls, trials: int, n: int, k: int, size: int) -> "_Work":
        strips, lanes = -(-n // WIDTH), max(min(trials, _MOST_MEANS // (k * n)), 1)
        L, means, by_path, by_child, by_lane, by_entry, S = _zeros(
            (lanes, strips, n, WIDTH),
            (lanes, 2, strips, k, WIDTH),
            (5, k, WIDTH),
            (2, size * k, WIDTH),
            (2, WIDTH),
            (2, strips * WIDTH),
            (n, n),
        )
        arrays: tuple[Any, ...] = (
            np.empty((lanes, n), np.int64),
            L,
            means,
            *np.empty((2, lanes, n, k), np.uint32),
            *by_path,
            *by_child,
            np.empty(size * k, np.uint32),
            *by_lane,
            S,
            *by_entry,
            np.empty(k + 1, np.uint32),
            np.empty(k),
        )
        return cls(*arrays)


def _zeros(*shapes: tuple[int, ...]) -> list[Array]:
    """Arrays of these shapes, from one allocation."""
    memory, arrays = aligned((sum(map(math.prod, shapes)),)), []
    memory.fill(0)
    for shape in shapes:
        arrays.append(memory[: math.prod(shape)].reshape(shape))
        memory = memory[math.prod(shape) :]
    return arrays


@kernel
def _search(
    u: Array,
    covariance: Array,
    levels: Array,
    energy: float,
    work: _Work,
    paths: Indices,
    costs: Array,
) -> None:
    """Replace each row of `u`, a posterior mean, by its best path, and fill `paths` and `costs`."""
    short_loops()
    most_lanes, n, k = work.parents.shape
    for first in range(0, len(u), most_lanes):
        lanes, count = min(most_lanes, len(u) - first), min(k, 1)
        store(work.scale, 0, splat(np.nan))
        for lane in range(lanes):
            _begin(work, lane, u[first + lane], covariance[first + lane])
        for t in range(n):
            alive, count = count, min(k, count * len(levels))
            priced, floor, ceiling = _price(work, levels, energy, alive, count)
            _find_threshold(work, priced, count, floor, ceiling)
            for lane in range(lanes):
                _select(work, lane, priced, count)
                _extend(work, lane, levels, t, count)
        for lane in range(lanes):
            trial, best = first + lane, 0
            for path in range(count):
                best = path if work.cost[path, lane] < work.cost[best, lane] else best
            for t in range(n - 1, -1, -1):
                u[trial, work.order[lane, t]] = levels[work.choices[lane, t, best]]
                best = work.parents[lane, t, best]
            for rank in range(costs.shape[1]):
                costs[trial, rank], path = work.cost[rank, lane], rank
                for t in range(n - 1, -1, -1):
                    paths[trial, rank, work.order[lane, t]] = work.choices[lane, t, path]
                    path = work.parents[lane, t, path]


@subroutine
def _begin(work: _Work, lane: int, mean: Array, covariance: Array) -> None:
    """Order a trial's entries, and start its first path."""
    short_loops()
    n, order, L = len(mean), work.order[lane], work.L[lane]
    # Memory is read fastest in order, and the pivots come in none. So copy first.
    for strip in range(n * n // WIDTH):
        store(work.S, strip, load(covariance, strip))
    for entry in range(n * n // WIDTH * WIDTH, n * n):
        work.S[entry // n, entry % n] = covariance[entry // n, entry % n]
    most_reliable_first(work.S, order, L, work.variance, work.column)
    for t in range(n):
        work.means[lane, 0, t // WIDTH, 0, t % WIDTH] = mean[order[t]]
    work.cost[0, lane], work.mean[0, lane], work.scale[lane] = 0.0, mean[order[0]], 1 / L[0, 0, 0]


@subroutine
def _price(
    work: _Work, levels: Array, energy: float, alive: int, count: int
) -> tuple[int, Any, Any]:
    """Price every path's cheapest child, then every second cheapest, until all are too costly.

    Returns:
        How many offers matter; the least of them; and a cost that `count` of them are below.
    """
    short_loops()
    size, spacing, zero = len(levels), levels[1] - levels[0], splat(0.0)
    precision = load(work.scale, 0) * load(work.scale, 0)
    curvature, least = precision - splat(1 / energy), splat(LEAST_GAIN / energy)
    curvature = where(curvature < least, least, curvature)
    steepness, unbias = curvature * splat(spacing**2), precision / curvature
    for path in range(alive):
        mean = load(work.mean, path)
        centre = mean * unbias * splat(1 / spacing) + splat((size - 1) / 2)
        nearest = splat(size - 1.0)
        for i in range(size - 1):
            nearest -= centre < splat(i + 0.5)
        store(work.base, path, load(work.cost, path) - mean * (mean * unbias) * splat(1 / energy))
        store(work.centre, path, centre)
        store(work.lowest, path, nearest)

    floor, ceiling = splat(np.inf), splat(-np.inf)
    for r in range(size):
        cheap = zero
        for path in range(alive):
            centre = load(work.centre, path)
            index = lowest = load(work.lowest, path)
            if r > 0:  # the first r children are the levels from `lowest` up; next is a neighbour
                leans_down = where(zero < lowest, centre < lowest + splat((r - 1) / 2), zero)
                is_down = where(splat(size - 1.0 - r) < lowest, splat(1.0), leans_down)
                index = where(is_down, lowest - is_down, lowest + splat(1.0 * r))
                store(work.lowest, path, lowest - is_down)
            offer = load(work.base, path) + steepness * (index - centre) * (index - centre)
            store(work.offers, r * alive + path, offer)
            store(work.indices, r * alive + path, index)
            work.owners[np.uint64(r * alive + path)] = path
            cheap += offer < ceiling
            if r * alive < count:
                above = offer + where(offer < zero, zero - offer, offer) * splat(1e-15)
                floor = where(offer < floor, offer, floor)
                ceiling = where(ceiling < above, above, ceiling)
        if r * alive >= count and lane_sum(cheap) == 0:
            return r * alive, floor, ceiling
    return size * alive, floor, ceiling


@subroutine
def _find_threshold(work: _Work, priced: int, count: int, floor: Any, ceiling: Any) -> None:
    """By interpolation, a cost with `count` offers below it, or fewer where the next ones tie."""
    short_loops()
    zero, threshold = splat(0.0), ceiling
    too_few, too_many = splat(1.0 - count), zero
    while True:
        odd = load(work.offers, priced - 1) < threshold if priced % 2 else zero
        even = splat(-1.0 * count)
        for place in range(0, priced - 1, 2):
            even += load(work.offers, place) < threshold
            odd += load(work.offers, place + 1) < threshold
        excess = even + odd
        is_high, is_low = zero < excess, excess < zero
        floor, too_few = where(is_high, floor, threshold), where(is_high, too_few, excess)
        ceiling, too_many = where(is_low, ceiling, threshold), where(is_low, too_many, excess)
        share = splat(0.125) + splat(0.75) * too_few / (too_few - too_many)
        threshold = floor + share * (ceiling - floor)
        is_open = where(floor < threshold, threshold < ceiling, zero)
        threshold, ceiling = where(is_open, threshold, floor), where(is_open, ceiling, floor)
        if lane_sum(is_open) == 0:
            store(work.threshold, 0, threshold)
            return


@subroutine
def _select(work: _Work, lane: int, priced: int, count: int) -> None:
    """Write the places of the `count` cheapest offers to `kept`."""
    short_loops()
    offers, kept, threshold = work.offers, work.kept, work.threshold[lane]
    found, column = np.uint64(0), np.uint64(lane)
    for place in range(priced):
        kept[found] = place
        found += np.uint64(offers[place, column] < threshold)
    while found < count:  # take the next cost up, which is tied or has overflowed
        tie = np.inf
        for place in range(priced):
            tie = offers[place, lane] if threshold <= offers[place, lane] < tie else tie
        for place in range(priced):
            if found < count and not (offers[place, lane] < threshold or offers[place, lane] > tie):
                kept[found] = place
                found += np.uint64(1)
        threshold = np.nextafter(tie, np.inf)


@subroutine
def _extend(work: _Work, lane: int, levels: Array, t: int, count: int) -> None:
    """Make the kept children the paths of the next level, and condition the means on them."""
    short_loops()
    means, L, scale, column = work.means[lane], work.L[lane], work.scale[lane], np.uint64(lane)
    parents, choices = work.parents[lane, t], work.choices[lane, t]
    _, strips, k, _ = means.shape
    # Two loops, since one would need more registers than there are.
    for child in range(count):
        place = work.kept[child]
        parents[child] = work.owners[place]
        choices[child] = np.int32(work.indices[place, column])
        work.cost[child, column] = work.offers[place, column]
    for child in range(count):
        work.innovation[child] = (
            levels[choices[child]] - work.mean[parents[child], column]
        ) * scale
    if t + 1 == L.shape[1]:
        return
    side = np.uint64((t + 1) % 2)
    first, entry = np.uint64((t + 1) // WIDTH), np.uint64((t + 1) % WIDTH)
    for strip in range((t + 1) // WIDTH, strips, 2):  # two share the loads of each child
        step = 1 if strip + 1 < strips else 0
        old, new = (t % 2 * strips + strip) * k, ((t + 1) % 2 * strips + strip) * k
        shifts = load(L, strip * L.shape[1] + t), load(L, (strip + step) * L.shape[1] + t)
        for child in range(count):
            parent, innovation = old + parents[child], splat(work.innovation[child])
            store(means, new + child, load(means, parent) + innovation * shifts[0])
            second = load(means, parent + step * k) + innovation * shifts[1]
            store(means, new + step * k + child, second)
    for child in range(count):
        work.mean[child, column] = means[side, first, child, entry]
    work.scale[lane] = 1 / L[first, t + 1, entry]
