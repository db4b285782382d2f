"""The tables of a suite's ranking."""

from mimo_bench.report.rows import METRICS, Json
from mimo_bench.report.sections import NOTHING, Section, duration, fixed, scientific, sentence


def ranking_sections(document: Json) -> list[Section]:
    suite, experiments = document["suite"], document["experiments"]
    goal = f"{METRICS[suite['metric']][1]} of {scientific(suite['target'])}"
    name = f"{suite['name']} v{suite['version']}{' (quick)' * suite['quick']}"
    title = f"Suite {name}: SNR for a {goal}"
    if len(experiments) == 1:
        last = _table(f"{title}; {experiments[0]['scenario']}", document["ranking"], True)
        sections = [last]
    else:
        sections = [_table(each["scenario"], each["ranking"], True) for each in experiments]
        sections.append(
            last := _table(f"{title}, mean of {len(experiments)}", document["ranking"], False)
        )
    notes: dict[str, list[str]] = {}
    for entry in document["ranking"]:
        for note in entry["notes"]:
            notes.setdefault(note, []).append(entry["label"])
    references = " or ".join(dict.fromkeys(e["reference"] for e in experiments if e["reference"]))
    last.notes += [sentence(labels, note) for note, labels in notes.items()]
    last.notes += [f"gap: dB more than {references} needs, with its 95 % interval."] * bool(
        references
    )
    last.notes.append("time: per vector. beaten by: the best rival that is both better and faster.")
    last.notes += ["Interrupted: this leaves out some experiments."] * (not suite["complete"])
    return sections


def _table(title: str, ranking: list[Json], with_reasons: bool) -> Section:
    def interval(ends: list[float | None] | None) -> str:
        return "..".join("?" if end is None else fixed(end, 2) for end in ends) if ends else NOTHING

    has_gaps = any(entry["gap_db"] is not None for entry in ranking)
    lines, notes = [], []
    for entry in ranking:
        outcome, label = entry["outcome"], entry["label"]
        snr = fixed(entry["snr_db"], 2) if outcome == "reached" else outcome
        ends = entry["gap_db_ci" if has_gaps else "snr_db_ci"]
        cells = [snr, fixed(entry["gap_db"], 2), interval(None if ends == [0, 0] else ends)]
        last = [duration(entry["seconds_per_vector"]), entry["beaten_by"] or ""]
        lines.append([str(entry["rank"] or ""), label, *cells, *last])
        if entry["reason"]:
            notes.append(
                f"{label} {outcome}: {entry['reason']}."
                if with_reasons
                else f"{label}: {entry['reason']}."
            )
    shares = [
        f"{entry['label']} {name} {100 * share:.2g} %"
        for entry in ranking
        for name, share in entry["flags"].items()
    ]
    notes += [f"Flagged vectors: {', '.join(shares)}."] * (bool(shares) and with_reasons)
    header = ["#", "detector", "SNR/dB", "gap", "95 % interval", "time", "beaten by"]
    return Section(
        title, header, lines, [" ".join(notes)] * bool(notes), words=("detector", "beaten by")
    )
