"""Suites: fixed sets of experiments that find their own SNRs, and end in one ranking."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from mimo_bench import values
from mimo_bench.api.detectors import choose_detectors
from mimo_bench.api.experiment_file import parameters_in, read_toml
from mimo_bench.api.runner import Runner, stopping_rules
from mimo_bench.api.scenarios import Scenarios
from mimo_bench.errors import InputError
from mimo_bench.parameters import Parameters, checked_values
from mimo_bench.plugin.registry import BUNDLED, Registry
from mimo_bench.report.document import document
from mimo_bench.report.progress import progress_display
from mimo_bench.report.ranking import rank_experiment, rank_overall
from mimo_bench.report.results import Results
from mimo_bench.report.rows import FORMAT, MEASURES, Json, measure_of
from mimo_bench.run.series_run import StoppingRules
from mimo_bench.scenario.scenario import Scenario
from mimo_bench.store.store import Store
from mimo_bench.tally.metrics import metrics_of

_OWN_KEYS = ("description", "version", "reference", "experiments")
_MOST_EXPERIMENTS = 500
_ROUGH = 16  # the search for the crossing takes this many times fewer errors and trials
_QUICK = 8
_LONGEST_STEP, _MOST_PRECISE = 6, 8  # in points of the SNR grid


class Suite(NamedTuple):
    name: str
    version: int
    description: str
    reference: str | None
    experiments: list[dict[str, Any]]
    path: Path


def find_suite(name: str, registry: Registry) -> Suite:
    """An offered suite, or the file of this name."""
    if name.lower() not in registry.suites.offers and (
        name.endswith(".toml") or os.path.isfile(name)
    ):
        return read_suite(values.path("the suite", name))
    try:
        return read_suite(Path(registry.suites.find(name.lower())[0]))
    except InputError as error:
        raise registry.with_load_failures(error) from None


def offered_suites(registry: Registry) -> list[Suite]:
    return [read_suite(Path(claims[0][0])) for claims in registry.suites.offers.values()]


def read_suite(path: Path) -> Suite:
    """Top-level keys hold for each `[[experiments]]` table, or else are the one experiment."""
    table = read_toml(path)
    own = {key: table.pop(key) for key in _OWN_KEYS if key in table}
    parts, version = own.get("experiments", [{}]), own.get("version", 1)
    if not (isinstance(parts, list) and parts and all(isinstance(each, dict) for each in parts)):
        raise InputError(f"{path}: write each experiment under its own line [[experiments]]")
    if len(parts) > _MOST_EXPERIMENTS:
        raise InputError(
            f"{path} has {len(parts):,} experiments, and {_MOST_EXPERIMENTS} is the limit; "
            "split it up, or sweep with compare --target"
        )
    if not isinstance(version, int) or not isinstance(own.get("reference", ""), str):
        raise InputError(
            f"{path}: version must be a whole number, and reference a detector's label"
        )
    experiments = [parameters_in(path, table, parameters_in(path, part, {})) for part in parts]
    for each in experiments:
        if "target" not in each or not {"snr", "ebn0"} & each.keys():
            raise InputError(
                f"{path}: a suite needs a target, and in snr the SNRs to search, as '0:30:1'"
            )
    if len({(each["target"], each.get("metric"), "code" in each) for each in experiments}) > 1:
        raise InputError(f"{path}: its experiments must share one target and one metric")
    description = str(own.get("description", ""))
    return Suite(path.stem, version, description, own.get("reference"), experiments, path)


def fitting_suite(scenario: Scenario, is_coded: bool, registry: Registry) -> str | None:
    """The name of the suite with an experiment most like this scenario."""

    def distance(experiment: dict[str, Any]) -> float:
        given = checked_values(Parameters(**experiment))
        if not given.n or not given.m:
            return math.inf
        ratio = abs(math.log(given.m[0] / given.n[0] * scenario.n / scenario.m))
        size = abs(math.log(given.n[0] / scenario.n))
        differences = [
            given.modulation != scenario.modulation,
            (given.code is not None) != is_coded,
        ]
        differences.append((given.channel == "gaussian") != scenario.iid)
        return ratio + size / 4 + 2 * sum(differences)

    found = [
        (distance(e), suite.name) for suite in offered_suites(registry) for e in suite.experiments
    ]
    return min(found)[1] if found else None


def run_suite(name: str, typed: Parameters, given_names: Sequence[str], quick: bool) -> Results:
    """`typed` holds the user's detectors, which join the suite's, and in `given_names` their other
    parameters, which replace the file's. Ctrl-C keeps the experiments that are finished."""
    suite = find_suite(name, Registry(typed.plugins))
    prepared = [_prepared(each, typed, given_names, quick) for each in suite.experiments]
    first = checked_values(prepared[0][0])
    measure = measure_of({"code": first.code}, first.metric)
    if measure == "gmi":
        raise InputError(f"{suite.path}: a suite ranks by an error rate; choose another metric")
    whole: Json = {"format": FORMAT, "results": [], "experiments": [], "runs": []}

    def results() -> Results:
        about = {"name": suite.name, "version": suite.version, "metric": measure, "quick": quick}
        about |= {"target": first.target, "complete": len(whole["experiments"]) == len(prepared)}
        return Results(whole | {"suite": about, "ranking": rank_overall(whole["experiments"])})

    with (
        Store.writing(first.store, metrics_of(first)) as store,
        progress_display(typed.progress) as show,
    ):
        for experiment, runner in prepared:
            try:
                with runner.started(store, show):
                    limits, precise = _search(runner, store, experiment, MEASURES[measure][0])
            except KeyboardInterrupt as interrupt:
                if whole["experiments"]:
                    vars(interrupt)["results"] = results()
                raise
            listed = runner.reportable(limits)
            reported = document(store, listed, replace(experiment, target=None), limits)
            rows = reported["results"]
            near = [row for each, row in zip(listed, rows, strict=True) if each.identity in precise]
            records = [series.scenario for _, series, _ in runner.planned]
            bound = sorted(
                {r.snr_db: r.mf_bound for r in records if r.mf_bound is not None}.items()
            )
            ranked = rank_experiment(rows, near, bound, measure, first.target, suite.reference)
            whole["experiments"].append(ranked)
            whole["results"] += rows
            whole["runs"] += [run for run in reported["runs"] if run not in whole["runs"]]
    return results()


def _prepared(
    keys: dict[str, Any], typed: Parameters, given_names: Sequence[str], quick: bool
) -> tuple[Parameters, Runner]:
    """Every experiment is checked before the first one runs."""
    experiment = Parameters(**keys)
    overrides = {name: getattr(typed, name) for name in given_names if name != "detectors"}
    overrides["plugins"] = [*checked_values(experiment).plugins, *checked_values(typed).plugins]
    if {"workers", "scheduler"} & overrides.keys():
        overrides = {"workers": None, "scheduler": None} | overrides
    rules = stopping_rules(experiment)
    if quick:
        overrides |= {"trials": None, "max_trials": math.ceil(rules.trials / _QUICK)}
        overrides["min_errors"] = rules.min_errors and math.ceil(rules.min_errors / _QUICK)
    experiment = replace(experiment, **overrides)
    registry = Registry(experiment.plugins)
    # Without -d, the user's own detectors join, as they join a comparison.
    claims = (each[0] for each in registry.detectors.offers.values())
    own = [cls.name for cls, origin in claims if origin.name != BUNDLED and cls.by_default]
    wanted = [
        *(checked_values(experiment).detectors or ()),
        *(checked_values(typed).detectors or own),
    ]
    chosen = choose_detectors(wanted, registry)
    scenarios = Scenarios(experiment, registry, len(chosen))
    if experiment.estimator != "plain":
        raise InputError("a suite counts plain trials; leave estimator out")
    if len(scenarios.sources) > 1:
        raise InputError(
            "an experiment of a suite has one size and one channel; list each on its own"
        )
    return experiment, Runner(experiment, chosen, scenarios, registry)


def _search(
    runner: Runner, store: Store, experiment: Parameters, field: str
) -> tuple[dict[str, int], set[str]]:
    """Runs each detector at the SNRs that it needs. Returns the trials of each series that ran, by
    its identity, and the identities of those that got the full count of errors."""
    full, target = stopping_rules(experiment), checked_values(experiment).target
    rough = StoppingRules(
        math.ceil(full.trials / _ROUGH), max((full.min_errors or 200) // _ROUGH, 8)
    )
    grids: dict[int, list[int]] = {}
    for number in sorted(range(len(runner.planned)), key=lambda each: runner.planned[each][2][2]):
        index, series, _ = runner.planned[number]
        if series.status.status == "ok":
            grids.setdefault(index, []).append(number)
    found: dict[int, Json] = {}
    precise: set[int] = set()
    limits: dict[str, int] = {}
    while True:
        wanted: dict[int, StoppingRules] = {}
        for grid in grids.values():
            rows = {place: found[number] for place, number in enumerate(grid) if number in found}
            done = {place for place, number in enumerate(grid) if number in precise}
            places, is_precise = next_snrs(len(grid), rows, done, field, target)
            wanted |= {grid[place]: full if is_precise else rough for place in places}
        if not wanted:
            return limits, {runner.planned[number][1].identity for number in precise}
        runs = runner.run(wanted, with_theory=False)
        limits |= {run.series.identity: run.tally.trials for run in runs}
        plain = replace(experiment, target=None, baseline=None)
        reported = document(store, [run.series for run in runs], plain, limits)["results"]
        found |= zip(sorted(wanted), reported, strict=True)
        precise |= {number for number, rules in wanted.items() if rules is full}


def next_snrs(
    count: int, rows: dict[int, Json], precise: set[int], field: str, target: float
) -> tuple[list[int], bool]:
    """The places on a grid of `count` SNRs to run next, and whether with the full count of errors.

    Rough runs go up in growing steps until the rate is below the target, and then bisect. Precise
    runs follow on both sides of the crossing, and outwards until their intervals clear the target.
    The choice depends on counts alone, so it is the same for any workers and after a resume.
    """
    if any(row["status"] != "ok" for row in rows.values()):
        return [], False
    if not rows:
        return [0], False
    above = min((place for place, row in rows.items() if row[field] <= target), default=count)
    if above == count and max(rows) < count - 1:
        step = min(2 * len(rows), _LONGEST_STEP)
        return [min(max(rows) + step, count - 1)], False
    below = max((place for place in rows if place < above), default=-1)
    if above - below > 1:
        return [(above + below) // 2], bool(precise)
    wanted = {place for place in (below, above) if 0 <= place < count}
    if wanted <= precise and 0 < above < count and len(precise) < _MOST_PRECISE:
        stride = max(len(precise) - 2, 1)  # a shallow curve has a wide interval
        if all(rows[place][f"{field}_ci"][0] <= target for place in precise):
            wanted.add(max(min(precise) - stride, 0))
        if rows[max(precise)][f"{field}_ci"][1] > target:
            wanted.add(min(max(precise) + stride, count - 1))
    return sorted(wanted - precise), True
