"""Whether a new run of a detector bears out its saved result. Each test returns what differs."""

import itertools
import math
from typing import NamedTuple

from mimo_bench.report.sections import rate
from mimo_bench.suites.counts import Curve, Errors, Point
from mimo_bench.suites.jackknife import Estimate
from mimo_bench.suites.outcome import deciding_points, outcome_of
from mimo_bench.suites.results import Result, ResultSet

# Of the comparison with another seed, over all its tests. It is strict because all entries share
# the public seed, and with it that seed's luck.
_LEVEL = 0.002
_OPERATIONS = 0.05  # a count may move this much with a library's version
_FLAGS = 0.001  # of the vectors: rounding may decide whether one has converged


def exact_differences(saved: Result, again: Result, target: float) -> dict[int, str]:
    """By experiment, on the same seed. `again` may have fewer experiments."""
    faults = {}
    for number in sorted(saved.curves.keys() & again.curves.keys()):
        old, new = saved.curves[number], again.curves[number]
        if old.status != new.status:
            faults[number] = _other_status(number, old, new)
            continue
        ours, theirs = ({p.snr_db: p for p in deciding_points(c, target)} for c in (old, new))
        shared = [(ours[snr], theirs[snr]) for snr in ours if snr in theirs]
        if found := next(filter(None, (_difference(*pair) for pair in shared)), None):
            faults[number] = f"experiment {number} {found}"
        elif ours.keys() != theirs.keys():
            faults[number] = f"experiment {number} has its runs at other SNRs than now"
    return faults


def unrepeatable(saved: Result, home: ResultSet, again: Result, fresh: ResultSet) -> dict[int, str]:
    """Why the same code may give other counts on the same seed, by experiment. Training magnifies
    rounding, which differs between processors, and so does an iteration that does not settle."""
    causes: dict[int, str] = {}
    if saved.source.version != again.source.version:
        return causes
    for number, new in again.curves.items():
        if new.fit and saved.curves[number].fit not in (None, new.fit):
            causes[number] = "training gave other weights, as it may on another processor"
        elif home.processors != fresh.processors and any(point.flags for point in new.points):
            causes[number] = "the file is from another processor, and flagged vectors may differ"
    return causes


def _other_status(number: int, old: Curve, new: Curve) -> str:
    reason = f" ({new.reason})" if new.reason else ""
    return f"experiment {number} is {old.status} in the file, and {new.status} now{reason}"


def _difference(old: Point, new: Point) -> str | None:
    where = f"at {old.snr_db:g} dB has"
    if (old.errors, old.is_full) != (new.errors, new.is_full):
        before, now = (f"{sum(p.errors.by_group)} errors in {p.errors.trials}" for p in (old, new))
        same = " in other trials" if before == now else ""
        return f"{where} {before} trials in the file, and {now} now{same}"
    if cost := _other_cost(old, new):
        return cost
    for name in sorted({*old.flags, *new.flags}):
        if abs(old.flags.get(name, 0) - new.flags.get(name, 0)) > _FLAGS:
            return f"{where} another share of vectors flagged {name} than now"
    return None


def _other_cost(old: Point, new: Point) -> str | None:
    claimed, found = old.cost.operations, new.cost.operations
    if claimed is None or (found is not None and math.isclose(claimed, found, rel_tol=_OPERATIONS)):
        return None
    now = "no count" if found is None else f"{found:.4g}"
    return f"at {old.snr_db:g} dB has {claimed:.4g} multiplications in the file, and {now} now"


def cost_differences(saved: Result, again: Result) -> list[str]:
    """At the SNRs where both have a full run, whatever their error counts."""
    return [
        f"experiment {number} {fault}"
        for number, curve in again.curves.items()
        for old, new in itertools.product(saved.curves[number].points, curve.points)
        if new.is_full and old.snr_db == new.snr_db and (fault := _other_cost(old, new))
    ]


class Comparison(NamedTuple):
    """One figure on the saved seed and on another."""

    name: str
    saved: str
    again: str
    agrees: bool


def comparisons(
    saved: Result, home: ResultSet, again: Result, fresh: ResultSet
) -> list[Comparison]:
    """Of the SNR in each experiment and of their mean, with Bonferroni's correction. Where a curve
    has no SNR, the rate at the point that decides its outcome is compared instead."""
    old, new = home.alone(saved), fresh.alone(again)
    if saved.curves.keys() != again.curves.keys():
        old.pop("mean", None)
    names = [name for name in old if name in new]
    level, found = _LEVEL / len(names), []
    for name in names:
        first, second = old[name], new[name]
        if first.snr and second.snr:
            agrees = first.snr.p_value_against(second.snr) > level
            found.append(Comparison(name, _decibels(first.snr), _decibels(second.snr), agrees))
        elif name != "mean":
            found.append(_by_rate(name, first.curve, second.curve, home.suite.target, level))
    return found


def _decibels(snr: Estimate) -> str:
    return f"{snr.value:.2f} ±{snr.interval[1] - snr.value:.2f} dB"


def _by_rate(name: str, old: Curve, new: Curve, target: float, level: float) -> Comparison:
    outcomes = outcome_of(old, target), outcome_of(new, target)
    rates = {point.snr_db: point.errors for point in new.points}
    deciding = [point for point, _ in reversed(outcomes[0].weights)]
    point = next((p for p in (*deciding, *old.points) if p.snr_db in rates), None)
    if point is None:
        before, now = (each.word for each in outcomes)
        return Comparison(name, before, now, before == now)
    pair = point.errors, rates[point.snr_db]
    overlap = pair[0].low <= pair[1].high and pair[1].low <= pair[0].high
    first, second = map(Estimate.log_rate, pair)
    agrees = overlap or first.p_value_against(second) > level
    return Comparison(f"{name} at {point.snr_db:g} dB", _rate(pair[0]), _rate(pair[1]), agrees)


def _rate(errors: Errors) -> str:
    return rate({"p_err": errors.rate, "p_err_ci": (errors.low, errors.high)})
