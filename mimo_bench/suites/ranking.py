"""A suite's ranking: the SNR that each detector needs, its gap to a reference, and its time."""

import math
from collections.abc import Sequence
from statistics import fmean, geometric_mean

from mimo_bench.report.rows import METRICS, Json, grouped, heading
from mimo_bench.report.sections import scientific
from mimo_bench.tally.statistics import crossing

BOUND = "the MF bound"
_FLOOR_RATIO, _FLOOR_DB = 2, 4  # a floor falls by less than this factor over the last decibels
_FASTER = 0.8  # a rival must take less than this share of the time, since timings scatter


def rank_experiment(
    rows: Sequence[Json],
    precise: Sequence[Json],
    bound: Sequence[tuple[float, float]],
    measure: str,
    target: float,
    reference: str | None,
) -> Json:
    """`rows` are the stored results, and `precise` those with the full count of errors."""
    near = {curve[0]["label"]: curve for curve in grouped(precise, ["label"])}
    entries = [
        _entry(curve, near.get(curve[0]["label"], []), METRICS[measure][0], target)
        for curve in grouped(sorted(rows, key=lambda row: row["snr_db"]), ["label"])
    ]
    # A reference with flagged trials, such as ML cut short by its budget, is not what it claims.
    base = next(
        (
            e
            for e in entries
            if e["label"] == reference and e["snr_db"] is not None and not e["flags"]
        ),
        None,
    )
    if base is None and bound and measure == "ber":
        snr = crossing([at for at, _ in bound], [rate for _, rate in bound], target)
        base = None if snr is None else {"label": BOUND, "snr_db": snr, "snr_db_ci": [snr, snr]}
    for entry in entries:
        entry["gap_db"], entry["gap_db_ci"] = _gap(entry, base)
    where = heading([row | {"snr_db": None} for row in rows])
    return {"scenario": where, "reference": base and base["label"], "ranking": _ranked(entries)}


def _entry(curve: list[Json], precise: list[Json], field: str, target: float) -> Json:
    entry: Json = {key: curve[0][key] for key in ("detector", "label")}
    entry |= {"snr_db": None, "snr_db_ci": None, "seconds_per_vector": None, "flags": {}}
    entry["notes"] = list(dict.fromkeys(note for row in precise or curve for note in row["notes"]))
    ran = [row for row in curve if row["status"] == "ok"]
    failed = [row for row in curve if row["status"] == "failed"]
    if failed or not ran:
        row = (failed or curve)[0]
        return entry | {"outcome": row["status"], "reason": row["reason"]}
    timed = sorted(precise, key=lambda row: row["snr_db"]) or ran[-1:]
    seconds = [
        row["seconds_per_trial"] / row.get("uses", 1) for row in timed if row["seconds_per_trial"]
    ]
    entry["seconds_per_vector"] = fmean(seconds) if seconds else None
    vectors = sum(row["trials"] * row.get("uses", 1) for row in timed)
    for name in sorted({name for row in timed for name in row["flags"]}):
        entry["flags"][name] = sum(row["flags"].get(name, 0) for row in timed) / vectors

    snrs, ends = [row["snr_db"] for row in timed], [row[f"{field}_ci"] for row in timed]
    # Where no error was seen, the upper bound stands for the rate. That can only overstate the SNR.
    rates = [row[field] or end[1] for row, end in zip(timed, ends, strict=True)]
    if (snr := crossing(snrs, rates, target)) is not None:
        early = crossing(snrs, [end[0] or 1e-300 for end in ends], target)
        late = crossing(snrs, [end[1] for end in ends], target)
        return entry | {
            "snr_db": snr,
            "snr_db_ci": [early, late],
            "outcome": "reached",
            "reason": None,
        }
    last = ran[-1]
    if min(row[field] for row in timed) <= target:
        is_first = ran[0][field] <= target
        reason = (
            f"already below the target at {ran[0]['snr_db']:g} dB"
            if is_first
            else "too few trials to tell where it crosses the target"
        )
        return entry | {"outcome": "unresolved", "reason": reason}
    earlier = [row[field] for row in ran if row["snr_db"] <= last["snr_db"] - _FLOOR_DB]
    outcome = "floors" if earlier and earlier[-1] < _FLOOR_RATIO * last[field] else "not reached"
    return entry | {
        "outcome": outcome,
        "reason": f"{scientific(last[field])} at {last['snr_db']:g} dB",
    }


def _gap(entry: Json, base: Json | None) -> tuple[float | None, list[float | None] | None]:
    """The intervals are combined as if independent. Shared instances make that cautious."""
    if base is None or entry["snr_db"] is None:
        return None, None
    if entry is base:
        return 0.0, [0.0, 0.0]
    gap, ends = entry["snr_db"] - base["snr_db"], list[float | None]()
    for side, sign in ((0, -1), (1, 1)):
        ours, theirs = entry["snr_db_ci"][side], base["snr_db_ci"][1 - side]
        is_known = ours is not None and theirs is not None
        ends.append(
            gap + sign * math.hypot(ours - entry["snr_db"], theirs - base["snr_db"])
            if is_known
            else None
        )
    return gap, ends


def _ranked(entries: list[Json]) -> list[Json]:
    """In order, each with its `rank` and the best rival that is both better and faster."""
    order = ["reached", "missed", "unresolved", "not reached", "floors", "failed", "skipped"]
    entries.sort(key=lambda e: (order.index(e["outcome"]), -e.get("reached", 0), e["snr_db"] or 0))

    def beats(rival: Json, entry: Json) -> bool:
        if (
            rival["snr_db"] is None
            or not rival["seconds_per_vector"]
            or not entry["seconds_per_vector"]
        ):
            return False
        if rival["seconds_per_vector"] >= _FASTER * entry["seconds_per_vector"]:
            return False
        if entry["snr_db"] is None:
            return entry["outcome"] in ("floors", "not reached")
        late, early = rival["snr_db_ci"][1], entry["snr_db_ci"][0]
        return late is not None and early is not None and late < early

    for place, entry in enumerate(entries, 1):
        entry["rank"] = place if entry["snr_db"] is not None else None
        entry["beaten_by"] = next((r["label"] for r in entries if beats(r, entry)), None)
    return entries


def rank_overall(experiments: Sequence[Json]) -> list[Json]:
    """Means over the experiments. Only a detector that reaches the target in all gets a rank."""
    if len(experiments) == 1:
        return list(experiments[0]["ranking"])
    overall = []
    for own in grouped((entry for each in experiments for entry in each["ranking"]), ["label"]):
        entry = {key: own[0][key] for key in ("detector", "label")}
        entry |= dict.fromkeys(("snr_db", "snr_db_ci", "gap_db", "gap_db_ci", "reason"))
        entry["notes"] = list(dict.fromkeys(note for each in own for note in each["notes"]))
        names = sorted({name for each in own for name in each["flags"]})
        entry["flags"] = {name: fmean(each["flags"].get(name, 0) for each in own) for name in names}
        times = [each["seconds_per_vector"] for each in own]
        entry["seconds_per_vector"] = geometric_mean(times) if all(times) else None
        outcomes = [each["outcome"] for each in own] + ["skipped"] * (len(experiments) - len(own))
        entry["reached"] = outcomes.count("reached")
        if entry["reached"] == len(experiments):
            entry["outcome"] = "reached"
            for key in ("snr_db", "gap_db"):
                entry[key], entry[f"{key}_ci"] = _mean(own, key)
        else:
            missed = [each for each in outcomes if each != "reached"]
            is_mixed = entry["reached"] and set(missed) != {"skipped"}
            entry["outcome"] = (
                "failed" if "failed" in missed else "missed" if is_mixed else missed[0]
            )
            counts = (f"{each} in {missed.count(each)}" for each in dict.fromkeys(missed))
            entry["reason"] = f"{', '.join(counts)} of {len(experiments)}"
        overall.append(entry)
    return _ranked(overall)


def _mean(entries: list[Json], key: str) -> tuple[float | None, list[float | None] | None]:
    """Of independent experiments, with its interval."""
    if any(each[key] is None for each in entries):
        return None, None
    mean, ends = fmean(each[key] for each in entries), list[float | None]()
    for side, sign in ((0, -1), (1, 1)):
        found = [each[f"{key}_ci"][side] for each in entries]
        reaches = (end - each[key] for end, each in zip(found, entries, strict=True))
        ends.append(None if None in found else mean + sign * math.hypot(*reaches) / len(entries))
    return mean, ends
