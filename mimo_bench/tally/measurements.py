"""The table of measurements. Each measures a batch, and turns the sums into fields of a row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mimo_bench.link.link import Detected
from mimo_bench.parameters import Parameters
from mimo_bench.tally import coded, error_rates, information, iterations, ml_bound, operations
from mimo_bench.tally.tally import BatchResult, Moments, Tally, Totals
from mimo_bench.values import Json

_SAMPLE_SIZE = 32


class Measurement(NamedTuple):
    """One kind of measurement.

    Attributes:
        measure: gives named values that add. An integer array with one entry per trial is kept
            trial by trial as well, and its `Moments` are what adds.
        report: gives the fields of a row.
        switch: the parameter that asks for it; None if it is always measured.
        from_json: reads its value back, if that has a class of its own. The value has the name of
            the switch, and a method `to_json`.
        unit: the only kind of trial that it measures, if there is one.
    """

    measure: Callable[[Detected], Json]
    report: Callable[[Totals], Json]
    switch: str | None = None
    from_json: Callable[[Json], object] | None = None
    unit: str | None = None


MEASUREMENTS = (
    Measurement(error_rates.measure_errors, error_rates.report_errors, unit="vector"),
    Measurement(coded.measure_blocks, coded.report_blocks, unit="codeword"),
    Measurement(error_rates.measure_effort, error_rates.report_effort),
    Measurement(
        iterations.measure_iterations,
        iterations.report_iterations,
        "per_iteration",
        iterations.IterationSums.from_json,
    ),
    Measurement(
        information.measure_information,
        information.report_information,
        "soft",
        information.InformationSums.from_json,
    ),
    Measurement(ml_bound.measure_ml_bound, ml_bound.report_search_failures, "ml_bound"),
    Measurement(operations.measure_operations, operations.report_operations, "operations"),
)
_READERS = {each.switch: each.from_json for each in MEASUREMENTS if each.from_json}


def extras_of(experiment: Parameters) -> frozenset[str]:
    """The optional measurements that an experiment asks for."""
    asked = {
        each.switch for each in MEASUREMENTS if each.switch and getattr(experiment, each.switch)
    }
    if experiment.correlations or "iteration" in experiment.plot_kind.split(","):
        asked.add("per_iteration")
    if "operations" in experiment.plot_kind.split(","):
        asked.add("operations")
    if experiment.metric == "gmi":
        asked.add("soft")
    return frozenset(asked | ({"correlations"} if experiment.correlations else set()))


def _among(extras: frozenset[str], unit: str) -> list[Measurement]:
    return [m for m in MEASUREMENTS if m.switch in (None, *extras) and m.unit in (None, unit)]


def measure(batch: Detected, start: int) -> BatchResult:
    """The result of a batch that begins at trial `start`, without its timings."""
    values = {
        k: v for each in _among(batch.extras, batch.unit) for k, v in each.measure(batch).items()
    }
    per_trial = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    values |= {name: Moments.of(counts) for name, counts in per_trial.items()}
    trials = batch.trials
    sample: tuple[float, ...] = ()
    if start == 0:
        outputs = [batch.answer.soft, batch.answer.llr if batch.problem.wants_llr else None]
        firsts = [np.resize(each[0], _SAMPLE_SIZE) for each in outputs if each is not None]
        sample = tuple(np.concatenate(firsts).tolist())
    packed = BatchResult.pack(list(per_trial.values()))
    tally = Tally(trials, values)
    return BatchResult(start, start + trials, tally, batch.extras, (*per_trial,), packed, sample)


def row_fields(totals: Totals) -> Json:
    """A measurement's `notes` are added to the others', and any other field stands for itself."""
    fields: Json = {"notes": []}
    for each in _among(totals.extras, totals.unit):
        reported = each.report(totals)
        fields |= reported | {"notes": fields["notes"] + reported.get("notes", [])}
    return fields


def values_to_json(values: Json) -> Json:
    """A number stays one, `Moments` become a list of three, and the rest become objects."""

    def plain(value: Any) -> Any:
        if isinstance(value, Moments):
            return [value.total, value.squares, value.largest]
        return value if isinstance(value, int | float) else value.to_json()

    return {name: plain(value) for name, value in values.items()}


def values_from_json(data: Json, asked: frozenset[str]) -> Json:
    """Objects are slow to read and to add, so only those of the `asked` extras are read."""
    values = {}
    for name, value in data.items():
        if not isinstance(value, dict):
            values[name] = Moments(*value) if isinstance(value, list) else value
        elif name in asked:
            values[name] = _READERS[name](value)
    return values
