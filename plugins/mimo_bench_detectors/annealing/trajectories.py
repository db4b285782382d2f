"""The trajectories of `langevin`, in single precision.

`GROUP` trajectories move together. Their entries are held as (n / 16, GROUP, 16), and a matrix as
strips of `STRIP` columns, (n / STRIP, n, STRIP). Both are padded with zeros.
"""

from typing import Any, NamedTuple

import numpy as np

from mimo_bench_detectors.algebra.arrays import Array, Indices
from mimo_bench_detectors.algebra.lanes import (
    SINGLE_WIDTH,
    aligned,
    clip,
    load,
    singles,
    splat,
    store,
    where,
)
from mimo_bench_detectors.annealing.panels import Singles
from mimo_bench_detectors.jit import kernel, serial_subroutine, short_loops

GROUP = 5
STRIP = 2 * SINGLE_WIDTH

# A step's normal numbers start at a random one of this many rows of a pool, which is drawn for each
# trial. Drawing them all afresh would take as long as the products.
POOL_ROWS = 2048

_NEGLIGIBLE = -30.0  # as an exponent. Much lower ones would bring in slow subnormal numbers


class Schedule(NamedTuple):
    """A step is `χ = kept χ + drift + prior Vᵀ(x − u) + noise N(0, 1)`, where `u = V χ`.

    `x` is the mean of a level, given `u = level + N(0, deviation²)`. All but `deviations` are
    (stages, n). The entries with a positive `prior` come first.
    """

    deviations: Array
    kept: Array
    drift: Array
    prior: Array
    noise: Array


def follow(
    starts: Array, V: Array, schedule: Schedule, steps: int, levels: Array, rng: np.random.Generator
) -> Array:
    """Where `u` ends from each of `starts` (count, n), after `steps` steps of every stage."""
    count, n = starts.shape
    groups, tiles, strips = -(-count // GROUP), -(-n // SINGLE_WIDTH), -(-n // STRIP)
    stages, size = len(schedule.deviations), tiles * SINGLE_WIDTH
    chi = _padded(starts @ V, groups * GROUP, size).reshape(groups, GROUP, tiles, SINGLE_WIDTH)
    chi = _dense(chi.swapaxes(1, 2))
    to_u, to_chi = (_padded(A, size, strips * STRIP).reshape(size, -1, STRIP) for A in (V.T, V))
    weights = np.stack([_padded(each, stages, size) for each in schedule[1:]], axis=1)
    pool = _dense(rng.standard_normal((POOL_ROWS + tiles * GROUP, SINGLE_WIDTH)))
    _follow(
        chi,
        _dense(to_u.swapaxes(0, 1)),
        _dense(to_chi.swapaxes(0, 1)),
        schedule.deviations,
        _dense(weights),
        np.count_nonzero(schedule.prior, axis=1),
        np.array(levels),
        pool,
        rng.integers(POOL_ROWS, size=(groups, stages, steps)),
        _dense(np.zeros((2, 2 * strips, GROUP, SINGLE_WIDTH))),
    )
    return chi.swapaxes(1, 2).reshape(-1, size)[:count, :n] @ V.T


def _padded(A: Array, rows: int, columns: int) -> Singles:
    padded = np.zeros((rows, columns), np.float32)
    padded[: len(A), : A.shape[1]] = A
    return padded


def _dense(A: Array | Singles) -> Singles:
    dense = aligned(A.shape, np.float32)
    dense[:] = A
    return dense


@kernel
def _follow(
    chis: Singles,
    to_u: Singles,
    to_chi: Singles,
    deviations: Array,
    weights: Singles,
    with_prior: Indices,
    levels: Array,
    pool: Singles,
    places: Indices,
    scratch: Singles,
) -> None:
    short_loops()
    tiles = chis.shape[1]
    product, u, pull = scratch[0], scratch[0][:tiles], scratch[1]
    for group in range(len(chis)):
        chi = chis[group]
        for stage in range(len(deviations)):
            kept, drift = weights[stage, 0], weights[stage, 1]
            prior, noise = weights[stage, 2], weights[stage, 3]
            for place in places[group, stage]:
                if with_prior[stage]:
                    _multiply(chi, to_u, len(to_u), product)
                    _shift_to_mean(u, levels, deviations[stage])
                    _multiply(u, to_chi, -(-with_prior[stage] // STRIP), pull)
                for tile in range(tiles):
                    for row in range(tile * GROUP, (tile + 1) * GROUP):
                        moved = load(drift, tile) + load(kept, tile) * load(chi, row)
                        moved += load(prior, tile) * load(pull, row)
                        store(chi, row, moved + load(noise, tile) * load(pool, place + row))


@serial_subroutine
def _multiply(x: Singles, A: Singles, strips: int, out: Singles) -> None:
    """Write the first `strips` strips of `x @ A` to `out`."""
    for strip in range(strips):
        a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = singles(0)
        for tile in range(len(x)):
            first = 2 * (strip * A.shape[1] + tile * SINGLE_WIDTH)
            for j in range(SINGLE_WIDTH):
                a, b = load(A, first + 2 * j), load(A, first + 2 * j + 1)
                x0, x1, x2 = splat(x[tile, 0, j]), splat(x[tile, 1, j]), splat(x[tile, 2, j])
                x3, x4 = splat(x[tile, 3, j]), splat(x[tile, 4, j])
                a0, a1, a2, a3, a4 = a0 + x0 * a, a1 + x1 * a, a2 + x2 * a, a3 + x3 * a, a4 + x4 * a
                b0, b1, b2, b3, b4 = b0 + x0 * b, b1 + x1 * b, b2 + x2 * b, b3 + x3 * b, b4 + x4 * b
        for i, total in enumerate((a0, a1, a2, a3, a4, b0, b1, b2, b3, b4)):
            store(out, 2 * GROUP * strip + i, total)


@serial_subroutine
def _shift_to_mean(u: Singles, levels: Array, deviation: float) -> None:
    """Replace `u` by `x − u`."""
    short_loops()
    steepness = singles(0.5 / deviation**2)
    for row in range(len(u) * GROUP):
        value, least = load(u, row), singles(np.inf)
        for level in levels:
            shift = singles(level) - value
            least = where(shift * shift < least, shift * shift, least)
        total = moment = singles(0)
        for level in levels:
            shift = singles(level) - value
            weight = _exp(steepness * (least - shift * shift))
            total += weight
            moment += weight * shift
        store(u, row, moment / total)


@serial_subroutine
def _exp(x: Any) -> Any:
    """`exp(x)` for `x ≤ 0`, to within 1e-5, as Taylor's `exp(x / 32) ** 32`."""
    x, one = clip(x, singles(_NEGLIGIBLE), singles(0)), singles(1)
    power = singles(1 / (2 * 32**2)) + x * singles(1 / (6 * 32**3))
    power = one + x * (singles(1 / 32) + x * power)
    for _ in range(5):
        power *= power
    return power
