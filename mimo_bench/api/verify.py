"""Checks a result file, and repeats its trials with the detectors that the user names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from mimo_bench import values
from mimo_bench.api.result_files import offered_suite, reproduced_in
from mimo_bench.api.suite import Request, measured
from mimo_bench.errors import InputError, unknown
from mimo_bench.experiment_file import read_text
from mimo_bench.parameters import Parameters, pasteable
from mimo_bench.plan.detectors import choose_detectors
from mimo_bench.plugin.registry import Registry
from mimo_bench.report.sections import Section
from mimo_bench.suites.agreement import (
    Comparison,
    comparisons,
    cost_differences,
    exact_differences,
    unrepeatable,
)
from mimo_bench.suites.file import Suite, find_suite
from mimo_bench.suites.result_file import figures_of, read_results
from mimo_bench.suites.results import Result, ResultSet
from mimo_bench.values import Json, Number

_ROUNDING = 1e-3  # dB, of the figures in a file


@dataclass(eq=False)
class Verdict:
    """The checks of one result, as the lines and notes of a table."""

    result: Result
    lines: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_repeated: bool = False
    has_failed: bool = False

    def check(self, name: str, faults: Sequence[str], found: str = "") -> None:
        self.lines.append([name, "failed" if faults else "passed", found])
        self.notes += [f"{name}: {each}." for each in faults if each]
        self.has_failed |= bool(faults)

    def compare(self, found: Sequence[Comparison]) -> str:
        """Check each, and return the words for the outcome."""
        for each in found:
            self.check(each.name, [] if each.agrees else [""], f"{each.saved}, now {each.again}")
        return "agrees with" if all(each.agrees for each in found) else "differs from"

    @property
    def word(self) -> str:
        return "failed" if self.has_failed else "reproduced" if self.is_repeated else "claimed"

    def section(self) -> Section:
        header = ["check", "result", "found"]
        title = f"{self.result.label}, from {self.result.source.origin}: {self.word}"
        return Section(title, header, self.lines, self.notes, words=(*header,))


class Asked(NamedTuple):
    """`typed` has the parameters of the repeat, such as its detectors and plugins."""

    typed: Json
    suite: str | None = None
    experiment: Number | None = None
    reproduced: str | None = None


def verify(file: str, asked: Asked) -> list[Verdict]:
    """Nothing in the file decides what is imported or run."""
    saved = read_results(values.path("the result file", file))
    given = Parameters(**asked.typed)
    registry = Registry(given.plugins, is_light=True)
    suite = (
        find_suite(asked.suite, registry) if asked.suite else offered_suite(saved.suite, registry)
    )
    verdicts = [_of_file(each, saved, suite) for each in saved.results]
    specs = _specs(given, saved, registry)
    if not specs:
        if asked.reproduced or asked.experiment or "seed" in asked.typed:
            raise InputError("nothing is run without the detector; name it with -d")
        source = verdicts[-1].result.source
        named = f"-d {pasteable(source.spec or 'NAME')}"
        named += f" --plugin {pasteable(source.origin)}" if source.is_file else ""
        verdicts[-1].notes.append(f"No trial was repeated. If you trust its code, add {named}.")
        return verdicts
    if suite is None:
        raise InputError(f"{saved.suite.name} is no installed suite; give its file with --suite")
    if reason := saved.mismatch(replace(saved, suite=suite.record, file=None)):
        raise InputError(f"{saved.name} {reason}; give its suite's file with --suite")
    is_fresh = "seed" in asked.typed and given.seed != saved.seed
    if asked.reproduced and (is_fresh or asked.experiment or saved.is_quick):
        raise InputError("--reproduced is for a whole result, on its own seed and without --quick")
    if asked.reproduced and Path(asked.reproduced).exists():
        reproduced_in(asked.reproduced)  # refuses any other file
    pairs = _pairs(specs, verdicts, Registry(given.plugins))
    for spec, verdict in pairs:
        _repeat(spec, verdict, saved, suite, asked, is_fresh)
    checked = [verdict for _, verdict in pairs]
    if asked.reproduced:
        _record([v.result for v in checked if v.word == "reproduced"], saved, asked.reproduced)
    return [each for each in verdicts if each in checked or each.has_failed]


def _of_file(result: Result, saved: ResultSet, suite: Suite | None) -> Verdict:
    verdict, record = Verdict(result), saved.suite
    verdict.check("checksum", [] if result.is_intact else ["it was changed after it was saved"])
    figures = figures_of(result, saved)
    last = [*figures.values()][-1]
    found = last["outcome"] if last["snr_db"] is None else f"{last['snr_db']:.2f} dB"
    is_same = _agree(result.figures, figures)
    verdict.check("figures", [] if is_same else ["its counts give others than it states"], found)
    name = f"{record.name} v{record.version}"
    if suite is not None and suite.digest == record.digest:
        is_true = suite.record._replace(name=record.name) == record
        verdict.check("suite", [] if is_true else ["it is not what its digest stands for"], name)
    else:
        verdict.notes.append(f"Its suite, {name} (digest {record.digest}), is not installed.")
    if saved.is_quick or len(saved.settings) < record.experiments:
        verdict.notes.append("It is from a quick or partial run.")
    return verdict


def _agree(stated: object, computed: object) -> bool:
    if isinstance(stated, dict) and isinstance(computed, dict):
        return all(_agree(stated.get(key), value) for key, value in computed.items())
    if isinstance(stated, list) and isinstance(computed, list):
        return len(stated) == len(computed) and all(map(_agree, stated, computed))
    if isinstance(stated, int | float) and isinstance(computed, float):
        return abs(stated) < 1e300 and math.isclose(stated, computed, abs_tol=_ROUNDING)
    return stated == computed


def _specs(given: Parameters, saved: ResultSet, registry: Registry) -> list[str]:
    """Those of `-d`, or else those of the `--plugin` files, with no option from the result file."""
    if given.detectors or not given.plugins:
        return [str(each) for each in given.detectors or ()]
    names = [name for name, claims in registry.detectors.offers.items() if claims[0][1].is_file]
    labels = {each.label.lower() for each in saved.results}
    if found := [name for name in names if name in labels or len(names) == 1]:
        return found
    error = InputError(f"the plugin has no detector of {saved.name}; name one with -d")
    raise registry.with_load_failures(error)


def _pairs(
    specs: Sequence[str], verdicts: Sequence[Verdict], registry: Registry
) -> list[tuple[str, Verdict]]:
    """Each detector with the result of its label, or with the only one."""
    chosen, pairs = choose_detectors(specs, registry), []
    for each in chosen:
        each.required()
        label, spec = each.record.label, each.spec or each.record.label
        found = [verdict for verdict in verdicts if _is_named(verdict.result, label, spec)]
        if not found and len(chosen) + len(verdicts) > 2:
            raise unknown("saved result", label, [verdict.result.label for verdict in verdicts])
        pairs.append((spec, (found or verdicts)[0]))
    return pairs


def _is_named(result: Result, label: str, spec: str) -> bool:
    return label == result.label or spec == result.source.spec


def _repeat(
    spec: str, verdict: Verdict, saved: ResultSet, suite: Suite, asked: Asked, is_fresh: bool
) -> None:
    result, numbers = verdict.result, list(verdict.result.curves)
    if asked.experiment is not None:
        numbers = [values.whole("--experiment", asked.experiment, 1, saved.suite.experiments)]
        if numbers[0] not in result.curves:
            raise InputError(f"{result.label} has no result in that experiment; choose another")
    typed: Json = {"seed": saved.seed} if saved.seed is not None else {}
    typed |= asked.typed | {"detectors": [spec]}
    fresh = measured(suite, Request(typed, saved.is_quick, [spec]), numbers)
    (again,) = fresh.results
    is_same = _is_named(result, again.label, spec)
    other = [] if is_same else [f"the file has {result.label}, not {again.label}"]
    verdict.check("detector", other, f"{again.label}, from {again.source.origin}")
    if reason := saved.mismatch(fresh, with_seed=not is_fresh):
        verdict.check("instances", [f"it {reason}"])
        return
    if is_fresh:
        outcome = verdict.compare(comparisons(result, saved, again, fresh))
        verdict.notes.append(
            f"Seed {fresh.seed} {outcome} the file. Under one honest result in 100 fails this test."
        )
        return
    faults = exact_differences(result, again, saved.suite.target)
    causes = unrepeatable(result, saved, again, fresh)
    if faults and faults.keys() <= causes.keys():
        verdict.check("multiplications", cost_differences(result, again))
        outcome = verdict.compare(comparisons(result, saved, again, fresh))
        verdict.notes.append(
            f"The counts were not repeated: {causes[min(faults)]}. By the intervals, this run "
            f"{outcome} the file."
        )
    else:
        trials = sum(p.errors.trials for curve in again.curves.values() for p in curve.points)
        verdict.check("counts", [*faults.values()], f"{trials:,} trials repeated")
        verdict.is_repeated = trials > 0 and len(numbers) == len(result.curves)
    if len(numbers) < len(result.curves):
        verdict.notes.append("Only one experiment was repeated.")


def _record(results: Sequence[Result], saved: ResultSet, file: str) -> None:
    path = values.path("--reproduced", file)
    known = reproduced_in(path) if path.exists() else frozenset()
    new = [each for each in results if each.checksum not in known]
    lines = read_text(path).splitlines() if path.exists() else []
    lines += [f"{each.checksum} {saved.suite.name} {each.label}" for each in new]
    if new:
        path.write_text("\n".join(lines) + "\n", "utf-8")
