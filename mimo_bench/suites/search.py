"""The search over SNR: which series to run next, from each detector's own tallies."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from mimo_bench.estimators.estimator import StoppingRules
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.store.series import Series
from mimo_bench.store.store import Store
from mimo_bench.tally.error_rates import by_channel
from mimo_bench.tally.statistics import over_channels, over_trials
from mimo_bench.tally.tally import Moments

_ROUGH = 16  # the search for the crossing takes this many times fewer errors and trials
_LONGEST_STEP, _MOST_FULL = 6, 8  # in points of the SNR grid

# Runs the series with these identities, each to its rules.
Run = Callable[[Mapping[str, StoppingRules]], Sequence[SeriesRun]]


class Rate(NamedTuple):
    value: float
    low: float
    high: float


class Visit(NamedTuple):
    """A series, its trials, and whether it got the full count of errors."""

    series: Series
    trials: int
    is_full: bool


def search(
    planned: Sequence[Series],
    run: Run,
    store: Store,
    full: StoppingRules,
    measure: str,
    target: float,
) -> list[Visit]:
    """Runs each detector at the SNRs that it needs. One that cannot run gets an empty visit."""
    rough = StoppingRules(
        math.ceil(full.trials / _ROUGH), max((full.min_errors or 200) // _ROUGH, 8)
    )
    grids: dict[str, list[str]] = {}
    for series in sorted(planned, key=lambda each: each.scenario.snr_db):
        if series.status.status == "ok":
            grids.setdefault(series.detector.label, []).append(series.identity)
    visits: dict[str, Visit] = {}
    rates: dict[str, Rate] = {}
    while True:
        wanted: dict[str, StoppingRules] = {}
        for grid in grids.values():
            ran = {place: visits[each] for place, each in enumerate(grid) if each in visits}
            if all(each.series.status.status == "ok" for each in ran.values()):
                found = {place: rates[grid[place]] for place in ran}
                done = {place for place, each in ran.items() if each.is_full}
                places, is_full = next_snrs(len(grid), found, done, target)
                wanted |= {grid[place]: full if is_full else rough for place in places}
        if not wanted:
            break
        for each in run(wanted):
            identity = each.series.identity
            visits[identity] = Visit(each.series, each.tally.trials, wanted[identity] is full)
            if each.series.status.status == "ok":
                rates[identity] = _rate(each, store, measure)
    idle = {s.detector.label: Visit(s, 0, False) for s in planned if s.detector.label not in grids}
    return [*(visits[each.identity] for each in planned if each.identity in visits), *idle.values()]


def _rate(run: SeriesRun, store: Store, measure: str) -> Rate:
    scenario, tally = run.series.scenario, run.tally
    name, size = {
        "ber": ("bit_errors", scenario.bits),
        "ser": ("symbol_errors", scenario.n * scenario.uses),
        "ver": ("vector_errors", scenario.uses),
        "bler": ("block_errors", 1),
    }[measure]
    total, errors = tally.total(name), tally.values[name]
    if channels := scenario.reused_channels(tally.trials):
        counts = (batch.per_trial() for batch in store.batches(run.series, tally.trials))
        rows = (each.get(name, each["bit_errors"].clip(max=1))[None] for each in counts)
        wrong, uses = by_channel(rows, channels)
        low, high = over_channels(wrong[0], uses * size)
    else:
        moments = errors if isinstance(errors, Moments) else Moments(total, total, 1)
        low, high = over_trials(moments, tally.erroneous_trials, tally.trials, size)
    return Rate(total / (tally.trials * size), low, high)


def next_snrs(
    count: int, rates: Mapping[int, Rate], full: set[int], target: float
) -> tuple[list[int], bool]:
    """The places on a grid of `count` SNRs to run next, and whether with the full count of errors.

    Rough runs go up in growing steps until the rate is below the target, and then bisect. Full
    runs follow on both sides of the crossing, and outwards until their intervals clear the target.
    The choice depends on counts alone, so it is the same for any workers and after a resume.
    """
    if not rates:
        return [0], False
    above = min((place for place, rate in rates.items() if rate.value <= target), default=count)
    if above == count and max(rates) < count - 1:
        step = min(2 * len(rates), _LONGEST_STEP)
        return [min(max(rates) + step, count - 1)], False
    below = max((place for place in rates if place < above), default=-1)
    if above - below > 1:
        return [(above + below) // 2], bool(full)
    wanted = {place for place in (below, above) if 0 <= place < count}
    if wanted <= full and 0 < above < count and len(full) < _MOST_FULL:
        stride = max(len(full) - 2, 1)  # a shallow curve has a wide interval
        if all(rates[place].low <= target for place in full):
            wanted.add(max(min(full) - stride, 0))
        if rates[max(full)].high > target:
            wanted.add(min(max(full) + stride, count - 1))
    return sorted(wanted - full), True
