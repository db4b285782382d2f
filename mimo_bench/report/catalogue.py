"""What `mimo-bench list` shows."""

import dataclasses
from typing import Any

from mimo_bench.errors import printable
from mimo_bench.plugin.options import defaults_of, plain, spell
from mimo_bench.plugin.registry import BUNDLED, Origin, Registry
from mimo_bench.report.rows import FORMAT, Json, grouped
from mimo_bench.report.sections import Section
from mimo_bench.scenario import constellation
from mimo_bench.version import __version__


def catalogue(registry: Registry) -> Json:
    listed: Json = {"format": FORMAT}
    problems = [{"name": name, "reason": reason} for name, reason, _ in registry.broken]
    for key, table in (
        ("detectors", registry.detectors),
        ("channels", registry.channels),
        ("codes", registry.codes),
        ("impairments", registry.impairments),
    ):
        listed[key] = [_entry(*claim) for claims in table.offers.values() for claim in claims]
    ours = Origin(BUNDLED, __version__)
    claims = [(constellation.find_constellation(name), ours) for name in constellation.BUNDLED]
    claims += [claim for each in registry.constellations.offers.values() for claim in each]
    listed["constellations"] = [
        {"name": each.name, "bits": each.bits, "origin": str(origin)} for each, origin in claims
    ]
    for table in registry.tables:
        problems += [
            {"name": n, "reason": clash} for n in table.offers if (clash := table.clash(n))
        ]
    return listed | {"problems": problems}


def _entry(cls: Any, origin: Origin) -> Json:
    summary = (cls.__doc__ or "").strip().partition("\n")[0]
    is_generated = summary.startswith(f"{cls.__name__}(")  # a dataclass's stand-in for a docstring
    entry = {
        "name": cls.name,
        "summary": "" if is_generated else printable(summary),
        "origin": str(origin),
        "options": {
            key: "(required)" if value is dataclasses.MISSING else plain(value)
            for key, value in defaults_of(cls).items()
        },
    }
    return entry | ({"by_default": bool(cls.by_default)} if hasattr(cls, "by_default") else {})


def catalogue_sections(listed: Json) -> list[Section]:
    sections = []
    for key, kind in (
        ("detectors", "Detectors"),
        ("channels", "Channel models"),
        ("codes", "Codes"),
        ("impairments", "Impairments"),
    ):
        for entries in grouped(listed[key], ["origin"]):
            lines = []
            for entry in entries:
                options = " ".join(f"{k}={spell(v)}" for k, v in entry["options"].items())
                lines.append(
                    [entry["name"] + (" *" if entry.get("by_default") else ""), entry["summary"]]
                )
                lines += [["", f"  {options}"]] if options else []
            header = ["name", "what it is, and its options with their defaults"]
            sections.append(
                Section(f"{kind} from {entries[0]['origin']}", header, lines, words=(*header,))
            )
    for entries in grouped(listed["constellations"], ["origin"]):
        names = ", ".join(entry["name"] for entry in entries)
        sections.append(Section(f"Modulations from {entries[0]['origin']}", notes=[names]))
    sections.append(
        Section(notes=["* runs when no -d is given. Set options as NAME:key=value,key=value."])
    )
    if listed["problems"]:
        notes = [f"{each['name']}: {each['reason']}" for each in listed["problems"]]
        sections.append(Section("Plugins that cannot be used", notes=notes))
    return sections


def suite_section(suites: list[Json]) -> Section:
    lines = [[each["name"], str(each["version"]), each["description"]] for each in suites]
    notes = ["Sizes are receive x transmit. To rank your detector:"]
    return Section(
        "",
        ["suite", "version", "experiments"],
        lines,
        notes,
        ["mimo-bench suite NAME -d mine"],
        words=("suite", "experiments"),
    )
