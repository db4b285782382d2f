"""Conclusions that join several series: who is better, how good ML can be, what a target takes."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter

import numpy as np

from mimo_bench.report.kinds import metric_of
from mimo_bench.report.rows import CURVE, METRICS, Json, Row, grouped
from mimo_bench.store.series import Series
from mimo_bench.store.store import Store
from mimo_bench.tally.error_rates import by_channel, errors_by
from mimo_bench.tally.ml_bound import lower_bound
from mimo_bench.tally.statistics import Differences, crossing, verdict
from mimo_bench.tally.tally import Counts

Reported = list[tuple[Series, Row]]


def add_paired(store: Store, reported: Reported, baselines: set[str], chosen: str | None) -> None:
    """Give every row its `paired` field."""
    scored = [(series, row) for series, row in reported if row["status"] == "ok"]
    # Of several versions in one scenario, the one stored last is the baseline.
    rivals = {s.scenario.key: (s, row) for s, row in scored if row["label"] in baselines}
    for _, row in reported:
        row["paired"] = None
    for series, row in scored:
        rival, theirs = rivals.get(series.scenario.key, (series, row))
        if rival is not series:
            trials = min(row["trials"], theirs["trials"])
            if (metric := metric_of(row, chosen)) == "gmi":
                row["paired"] = _gmi_difference(dict(row), dict(theirs))
            elif row.get(METRICS[metric][0]) is not None:
                row["paired"] = _paired(store, series, rival, trials, metric)


def _gmi_difference(row: Json, baseline: Json) -> Json | None:
    """GMI is not kept trial by trial, so the two intervals are combined as if independent. The
    shared instances make that cautious."""
    if row["gmi"] is None or baseline["gmi"] is None:
        return None
    difference = row["gmi"] - baseline["gmi"]
    low, high = (
        difference
        + sign
        * math.hypot(row["gmi_ci"][end] - row["gmi"], baseline["gmi_ci"][1 - end] - baseline["gmi"])
        for end, sign in ((0, -1), (1, 1))
    )
    return {
        "baseline": baseline["label"],
        "trials": min(row["trials"], baseline["trials"]),
        "difference": difference,
        "difference_ci": [low, high],
        "verdict": verdict((-high, -low)),  # more is better
        "metric": "gmi",
    }


def _paired(store: Store, series: Series, baseline: Series, trials: int, metric: str) -> Json:
    """`series` against `baseline` on their first `trials` trials."""
    size, errors = series.scenario.most_errors(metric), partial(errors_by, metric)
    streams = [_per_trial(store, each, errors, trials) for each in (series, baseline)]
    differences = (a - b for a, b in _side_by_side(streams))
    if channels := series.scenario.reused_channels(trials):
        differences = (d for d in by_channel((d[None] for d in differences), channels)[0])
    sums = Differences()
    for each in differences:
        sums.add(each)
    interval = sums.interval(trials * size, size)
    return {
        "baseline": baseline.detector.label,
        "trials": trials,
        "difference": sums.total / (trials * size),
        "difference_ci": list(interval),
        "verdict": verdict(interval),
        "metric": metric,
    }


def add_ml_bounds(store: Store, reported: Reported) -> None:
    """Give every row its `ml_bound` field, from the decisions of all rows of its scenario."""
    measured = defaultdict(list)
    for series, row in reported:
        if row["search_failures"] is not None:
            stream = _per_trial(store, series, itemgetter("ml_errors"), row["trials"])
            measured[series.scenario.key].append(stream)
    bounds: dict[str, Json | None] = {}
    for series, row in reported:
        scenario = series.scenario
        if streams := measured.pop(scenario.key, None):
            marks = (np.max(each, axis=0) for each in _side_by_side(streams))
            bounds[scenario.key] = lower_bound(marks, scenario.channel_count)
        row["ml_bound"] = bounds.get(scenario.key)


def _per_trial(
    store: Store, series: Series, count: Callable[[dict[str, Counts]], Counts], trials: int
) -> Iterator[Counts]:
    """The `count` of the first `trials` trials, batch by batch."""
    start = 0
    while start < trials:
        # The row's own batches end by `trials`. Only a longer series has one that reaches past it.
        batch = store.batch(series, start, trials) or store.batch(series, start)
        assert batch is not None
        yield count(batch.per_trial())[: trials - start]
        start = batch.stop


def _side_by_side(streams: list[Iterator[Counts]]) -> Iterator[list[Counts]]:
    """The same trials from each stream that still has them, however the batches were cut."""
    heads = [np.zeros(0, np.int64)] * len(streams)
    while True:
        heads = [h if len(h) else next(s, h) for h, s in zip(heads, streams, strict=True)]
        count = min((len(head) for head in heads if len(head)), default=0)
        if not count:
            return
        yield [head[:count] for head in heads if len(head)]
        heads = [head[count:] for head in heads]


def required_snrs(rows: list[Row], target: float, chosen: str | None) -> list[Json]:
    """For each curve, where its error rate and the ends of its interval cross `target`."""
    found = []
    scored: list[Json] = [dict(row) for row in rows if row["status"] == "ok"]
    for curve in grouped(scored, (*CURVE, "label", "estimator")):
        metric = metric_of(curve[0], chosen)
        field = METRICS[metric][0]
        curve = sorted(
            (row for row in curve if row.get(field) is not None), key=lambda row: row["snr_db"]
        )
        if not curve:
            continue
        # GMI rises, and is taken as linear between points. So exp(−GMI) behaves as an error rate.
        falling: Callable[[float], float] = (
            (lambda value: math.exp(-value)) if metric == "gmi" else float
        )
        snrs, goal = [row["snr_db"] for row in curve], falling(target)
        rates = [falling(row[field]) for row in curve]
        snr = crossing(snrs, rates, goal)
        intervals = [sorted(map(falling, row[f"{field}_ci"])) for row in curve]
        ends = [crossing(snrs, [each[end] for each in intervals], goal) for end in (0, 1)]
        reason = None
        if snr is None and rates[-1] > goal:
            reason = f"not reached by {snrs[-1]:g} dB"
        elif snr is None and max(rates) > goal:
            reason = "no errors at the next SNR; run more trials"
        elif snr is None:
            side = "above" if metric == "gmi" else "below"
            reason = f"already {side} it at {snrs[0]:g} dB" if rates[0] else "no errors seen"
        found.append(
            {
                key: curve[0][key]
                for key in ("detector", "label", *CURVE, "estimator")
                if key in curve[0]
            }
            | {
                "target": target,
                "snr_db": snr,
                "snr_db_ci": ends,
                "reason": reason,
                "metric": metric,
            }
        )
    return found
