"""Suites: fixed sets of experiments that find their own SNRs, and end in one ranking."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from mimo_bench.api.runner import Runner, Show
from mimo_bench.errors import InputError
from mimo_bench.estimators.estimator import StoppingRules
from mimo_bench.estimators.plain import Plain
from mimo_bench.parameters import Parameters
from mimo_bench.plan.detectors import choose_detectors
from mimo_bench.plan.plan import Plan, make_plan
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.registry import BUNDLED, Registry
from mimo_bench.report.document import document
from mimo_bench.report.kinds import metric_of
from mimo_bench.report.progress import progress_display
from mimo_bench.report.results import Results
from mimo_bench.report.rows import FORMAT, Json
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.store.store import Store
from mimo_bench.suites.file import find_suite
from mimo_bench.suites.ranking import rank_experiment, rank_overall
from mimo_bench.suites.search import Visit, search
from mimo_bench.tally.measurements import extras_of

_QUICK = 8


def run_suite(name: str, typed: Parameters, given_names: Sequence[str], quick: bool) -> Results:
    """`typed` holds the user's detectors, which join the suite's, and in `given_names` their other
    parameters, which replace the file's. Ctrl-C keeps the experiments that are finished."""
    suite = find_suite(name, Registry(typed.plugins))
    prepared = [_prepared(each, typed, given_names, quick) for each in suite.experiments]
    first = prepared[0].parameters
    measure = metric_of({"code": first.code}, first.metric)
    if measure == "gmi":
        raise InputError(f"{suite.path}: a suite ranks by an error rate; choose another metric")
    whole: Json = {"format": FORMAT, "results": [], "experiments": [], "runs": []}

    def results() -> Results:
        about = {"name": suite.name, "version": suite.version, "metric": measure, "quick": quick}
        about |= {"target": first.target, "complete": len(whole["experiments"]) == len(prepared)}
        return Results(whole | {"suite": about, "ranking": rank_overall(whole["experiments"])})

    with (
        Store.writing(first.store, extras_of(first)) as store,
        progress_display(typed.progress) as show,
    ):
        for plan in prepared:
            try:
                visits, bound = _searched(plan, store, show, measure)
            except KeyboardInterrupt as interrupt:
                if whole["experiments"]:
                    vars(interrupt)["results"] = results()
                raise
            limits = {each.series.identity: each.trials for each in visits}
            listed = [each.series for each in visits]
            reported = document(store, listed, replace(plan.parameters, target=None), limits)
            rows = reported["results"]
            near = [row for each, row in zip(visits, rows, strict=True) if each.is_full]
            ranked = rank_experiment(
                rows, near, bound, measure, first.target or 0.0, suite.reference
            )
            whole["experiments"].append(ranked)
            whole["results"] += rows
            whole["runs"] += [run for run in reported["runs"] if run not in whole["runs"]]
    return results()


def _prepared(keys: Json, typed: Parameters, given_names: Sequence[str], quick: bool) -> Plan:
    """Every experiment is checked before the first one runs."""
    experiment = Parameters(**keys)
    overrides = {name: getattr(typed, name) for name in given_names if name != "detectors"}
    overrides["plugins"] = [*experiment.plugins, *typed.plugins]
    if {"workers", "scheduler"} & overrides.keys():
        overrides = {"workers": None, "scheduler": None} | overrides
    rules = Plain().rules(experiment)
    if quick:
        overrides |= {"trials": None, "max_trials": math.ceil(rules.trials / _QUICK)}
        overrides["min_errors"] = rules.min_errors and math.ceil(rules.min_errors / _QUICK)
    experiment = replace(experiment, **overrides)
    registry = Registry(experiment.plugins)
    # Without -d, the user's own detectors join, as they join a comparison.
    claims = (each[0] for each in registry.detectors.offers.values())
    own = [cls.name for cls, origin in claims if origin.name != BUNDLED and cls.by_default]
    wanted = [
        *(experiment.detectors or ()),
        *(typed.detectors or own),
    ]
    chosen = choose_detectors(wanted, registry)
    scenarios = Scenarios(experiment, registry, len(chosen))
    if experiment.estimator != "plain":
        raise InputError("a suite counts plain trials; leave estimator out")
    if len(scenarios.links) > 1:
        raise InputError(
            "an experiment of a suite has one size and one channel; list each on its own"
        )
    return make_plan(experiment, chosen, scenarios)


def _searched(
    plan: Plan, store: Store, show: Show, measure: str
) -> tuple[list[Visit], list[tuple[float, float]]]:
    """The search's visits, and the matched-filter bound at each SNR. Only this uses the runner."""
    experiment = plan.parameters
    with Runner.started(plan, store, show, is_suite=True) as runner:
        by_identity = {each.series.identity: each for each in runner.plan.series}
        planned = [each.series for each in runner.plan.series]

        def run(wanted: Mapping[str, StoppingRules]) -> list[SeriesRun]:
            return runner.run({by_identity[k]: rules for k, rules in wanted.items()}, False)

        target = experiment.target or 0.0
        visits = search(planned, run, store, Plain().rules(experiment), measure, target)
    bounds = {each.scenario.snr_db: each.scenario.mf_bound for each in planned}
    return visits, sorted((snr, bound) for snr, bound in bounds.items() if bound is not None)
