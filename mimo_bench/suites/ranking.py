"""The ranking: a pure function of the counts of each detector in each experiment."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import NamedTuple

from mimo_bench.suites.counts import Cost, Counted, Curve
from mimo_bench.suites.jackknife import Estimate
from mimo_bench.suites.outcome import outcome_of, rate_at
from mimo_bench.tally.statistics import TAIL
from mimo_bench.values import Json

BOUND = "the MF bound"
_CHEAPER = 0.5  # of the operations: ways to write one algorithm differ by about this much
_ORDER = ("reached", "missed", "unresolved", "not reached", "floors", "failed", "skipped")


@dataclass(frozen=True)
class Entry:
    """One detector in one table.

    Attributes:
        is_above: whether its rate is shown to stay above the target.
        rise: where its rate is shown to rise again.
        reached: in a table of means, the number of experiments in which it reached the target.
        worse_than: the labels of those that are shown to need less SNR.
    """

    curve: Curve
    outcome: str
    reason: str | None
    snr: Estimate | None
    cost: Cost
    flags: dict[str, float]
    is_above: bool
    rise: str | None
    reached: int | None = None
    gap: Estimate | None = None
    rank: int | None = None
    worse_than: list[str] = field(default_factory=list)
    beaten_by: str | None = None

    @property
    def label(self) -> str:
        return self.curve.label

    def to_json(self) -> Json:
        fields: Json = {"detector": self.curve.detector, "label": self.label}
        for key, estimate in (("snr_db", self.snr), ("gap_db", self.gap)):
            fields[key] = None if estimate is None else estimate.value
            fields[f"{key}_ci"] = None if estimate is None else list(estimate.interval)
        fields |= {
            "outcome": self.outcome,
            "reason": self.reason,
            "rank": self.rank,
            "worse_than": self.worse_than,
            "beaten_by": self.beaten_by,
            "rises_again": self.rise,
            "own": self.curve.is_own,
            "operations": self.cost.operations,
            "operations_source": self.cost.source,
            "operations_note": self.cost.note,
            "seconds_per_vector": self.cost.seconds,
            "flags": self.flags,
            "notes": list(self.curve.notes),
        }
        return fields if self.reached is None else fields | {"reached": self.reached}


class Table(NamedTuple):
    """Entries in their order. `reference` is what their gaps are to."""

    scenario: str
    reference: str | None
    entries: list[Entry]

    def to_json(self) -> Json:
        ranking = [each.to_json() for each in self.entries]
        return {"scenario": self.scenario, "reference": self.reference, "ranking": ranking}


def rank(
    experiments: Sequence[Counted], target: float, reference: str | None
) -> tuple[Table, list[Table]]:
    """The table of means, and that of each experiment."""
    tables = [_table(each, target, reference) for each in experiments]
    if len(tables) == 1:
        return tables[0], tables
    by_label: dict[str, list[Entry]] = {}
    for entry in (entry for table in tables for entry in table.entries):
        by_label.setdefault(entry.label, []).append(entry)
    means = [_mean(own, experiments) for own in by_label.values()]
    shared, *others = {each.reference for each in tables}
    if others:  # a mean of gaps to different references is a gap to nothing
        shared, means = None, [replace(each, gap=None) for each in means]
    return Table("all", shared, _ranked(means)), tables


def _table(experiment: Counted, target: float, reference: str | None) -> Table:
    entries = [_entry(curve, target) for curve in experiment.curves]
    # A reference with flagged trials, such as ML cut short by its budget, is not what it claims.
    base = next((each.snr for each in entries if each.label == reference and not each.flags), None)
    if base is None and experiment.bound_db is not None:
        reference, base = BOUND, Estimate.exact(experiment.bound_db)
    if base is None:
        return Table(experiment.scenario, None, _ranked(entries))
    for index, each in enumerate(entries):
        if each.snr is not None:
            gap = Estimate.exact(0.0) if each.snr is base else each.snr - base
            entries[index] = replace(each, gap=gap)
    return Table(experiment.scenario, reference, _ranked(entries))


def _entry(curve: Curve, target: float) -> Entry:
    found = outcome_of(curve, target)
    points, shares = [point for point, _ in found.weights], [share for _, share in found.weights]
    return Entry(
        curve,
        found.word,
        found.reason,
        found.snr,
        _mean_cost([each.cost for each in points], shares),
        _mean_flags([each.flags for each in points]),
        found.is_above,
        rate_at(found.rise) if found.rise else None,
    )


def _mean(own: Sequence[Entry], experiments: Sequence[Counted]) -> Entry:
    """Only a detector that reaches the target in every experiment has a mean SNR."""
    count, streams = len(experiments), [each.streams for each in experiments]

    def mean(parts: Iterable[Estimate | None]) -> Estimate | None:
        known = [each for each in parts if each is not None]
        return Estimate.mean(known, streams) if len(known) == count else None

    missed = Counter(each.outcome for each in own if each.snr is None)
    missed += Counter(skipped=count - len(own))
    reached, outcome, reason = count - missed.total(), "reached", None
    if missed:
        outcome = min(missed, key=_ORDER.index)
        if "failed" in missed:
            outcome = "failed"
        elif reached and missed.keys() != {"skipped"}:
            outcome = "missed"
        reason = ", ".join(f"{word} in {n}" for word, n in missed.items()) + f" of {count}"
    notes = tuple(dict.fromkeys(note for each in own for note in each.curve.notes))
    costs = [each.cost for each in own] + [Cost()] * (count - len(own))
    rises = sum(each.rise is not None for each in own)
    return Entry(
        replace(own[0].curve, notes=notes),
        outcome,
        reason,
        mean(each.snr for each in own),
        _mean_cost(costs, [1 / count] * count),
        _mean_flags([each.flags for each in own]),
        sum(each.is_above for each in own) == count,
        f"in {rises} of {count}" if rises else None,
        reached,
        mean(each.gap for each in own),
    )


def _mean_cost(costs: Sequence[Cost], shares: Sequence[float]) -> Cost:
    """Geometric means, so that the largest system does not decide alone."""

    def mean(values: Sequence[float | None]) -> float | None:
        known = [each for each in values if each is not None]
        if not known or len(known) < len(values):
            return None
        return known[0] if len(set(known)) == 1 else math.prod(map(math.pow, known, shares))

    seconds, operations = mean([c.seconds for c in costs]), mean([c.operations for c in costs])
    if operations is None:
        return Cost(seconds, note=next((each.note for each in costs if each.note), None))
    return Cost(seconds, operations, costs[0].source)


def _mean_flags(flags: Sequence[Mapping[str, float]]) -> dict[str, float]:
    names = sorted({name for each in flags for name in each})
    return {name: fmean(each.get(name, 0) for each in flags) for name in names}


def _ranked(entries: list[Entry]) -> list[Entry]:
    """A new rank begins only where all above are shown to be better than all below."""
    entries = sorted(
        entries,
        key=lambda e: (
            _ORDER.index(e.outcome),
            -(e.reached or 0),
            e.snr.value if e.snr else 0,
            e.label,
        ),
    )
    snrs = [each.snr for each in entries if each.snr is not None]
    apart = _told_apart(snrs)
    ranked, first = [], 0
    for place, entry in enumerate(entries):
        if entry.snr is None:
            better = entries[: len(snrs)] if entry.is_above else []
        else:
            better = [entries[i] for i in range(place) if (i, place) in apart]
            if apart.issuperset(itertools.product(range(place), range(place, len(snrs)))):
                first = place
            entry = replace(entry, rank=first + 1)
        cheaper = (each.label for each in better if _is_cheaper(each.cost, entry.cost))
        labels = [each.label for each in better]
        ranked.append(replace(entry, worse_than=labels, beaten_by=next(cheaper, None)))
    return ranked


def _told_apart(snrs: Sequence[Estimate]) -> set[tuple[int, int]]:
    """The pairs of places in the rising `snrs` that differ, by Holm's procedure: the chance that
    any of them is false is at most 5 %. Copies of a detector are tested once."""
    distinct = {each.value: each for each in snrs}
    pairs = itertools.combinations(distinct, 2)
    tests = sorted(((distinct[b] - distinct[a]).p_value, a, b) for a, b in pairs)
    shown = set()
    for done, (p_value, a, b) in enumerate(tests):
        if p_value > 2 * TAIL / (len(tests) - done):
            break
        shown.add((a, b))
    places = itertools.combinations(range(len(snrs)), 2)
    return {(i, j) for i, j in places if (snrs[i].value, snrs[j].value) in shown}


def _is_cheaper(rival: Cost, cost: Cost) -> bool:
    if rival.operations is None or cost.operations is None:
        return False
    return rival.operations < _CHEAPER * cost.operations
