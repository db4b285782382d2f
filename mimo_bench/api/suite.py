"""Runs a suite: fixed experiments that find their own SNRs, and end in one ranking."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from mimo_bench import values
from mimo_bench.api.runner import Runner, Show
from mimo_bench.errors import InputError
from mimo_bench.estimators.estimator import StoppingRules
from mimo_bench.estimators.plain import Plain
from mimo_bench.parameters import Parameters, Paths, spelled
from mimo_bench.plan.detectors import Choices, ChosenDetector, choose_detectors
from mimo_bench.plan.plan import Plan, make_plan
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.registry import BUNDLED, Registry
from mimo_bench.report.kinds import metric_of
from mimo_bench.report.progress import progress_display
from mimo_bench.report.ranking import CURVE_KINDS, check_plot_kind
from mimo_bench.report.results import Results
from mimo_bench.report.rows import FORMAT
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.store.store import Store
from mimo_bench.suites.counts import Counted
from mimo_bench.suites.experiment import SuiteExperiment
from mimo_bench.suites.file import Suite, find_suite, with_fine_grid
from mimo_bench.suites.forecast import Forecast
from mimo_bench.suites.ranking import rank
from mimo_bench.suites.search import Search
from mimo_bench.tally.measurements import extras_of
from mimo_bench.values import Json, Number
from mimo_bench.version import __version__

_QUICK = 8
_MOST_CURVES = 6


@dataclass(frozen=True)
class Request:
    """`typed` has the user's parameters. Detectors join the suite's; the rest replace its own."""

    typed: Json
    quick: bool = False
    only: Sequence[str] = ()
    experiment: Number | None = None


@dataclass(frozen=True)
class _Part:
    """An experiment that will run. `own` labels the user's detectors, and `left_out` the suite's
    that will not run."""

    number: int
    plan: Plan
    own: frozenset[str]
    left_out: tuple[str, ...]

    @property
    def metric(self) -> str:
        return metric_of({"code": self.plan.parameters.code}, self.plan.parameters.metric)

    @property
    def search(self) -> Search:
        given, scenario = self.plan.parameters, self.plan.scenarios.records[0][0]
        assert given.target is not None
        return Search(given.target, Plain().rules(given), scenario.most_errors(self.metric))


def run_suite(
    name: str | os.PathLike[str],
    detectors: Choices = None,
    *,
    only: str | Iterable[str] = (),
    experiment: Number | None = None,
    quick: bool = False,
    curves: bool = False,
    seed: Number | None = None,
    plugins: Paths = (),
    store: str | os.PathLike[str] | None = None,
    retrain: bool = False,
    workers: Number | None = None,
    scheduler: str | None = None,
    timeout: Number | None = None,
    progress: bool = False,
) -> Results:
    """Rank detectors on a suite, as `mimo-bench suite` does.

    Args:
        name: a suite, or the path of a suite's file.
        detectors: yours, to rank beside the suite's. By default every third-party detector.
        only: run just these of the suite's detectors.
        experiment: run just this experiment, counting from 1.
        quick: count an eighth of the errors.
        curves: also run what `Results.plot(kind="snr")` draws.
        seed, plugins, store, retrain, workers, scheduler, timeout, progress: as in `compare`.

    Returns:
        Results that print as the ranking, which `to_dict()["ranking"]` holds.

    Raises:
        InputError: for bad input.
        KeyboardInterrupt: on Ctrl-C. Its attribute `results` ranks the finished experiments.

    Example:
        >>> results = run_suite("small", only="zf,mmse", experiment=1, quick=True)
        >>> [entry["label"] for entry in results.to_dict()["ranking"]]
        ['mmse', 'zf']
    """
    typed: Json = {"detectors": detectors, "seed": seed, "plugins": plugins, "store": store}
    typed |= {"workers": workers, "scheduler": scheduler, "timeout": timeout, "progress": progress}
    typed |= {"retrain": retrain, "plot_kind": "snr" if curves else None}
    checked = vars(Parameters(**typed))
    typed = {key: checked[key] for key, value in typed.items() if value is not None}
    names = [only] if isinstance(only, str) else list(only or ())
    return suite_results(os.fspath(name), Request(typed, quick, names, experiment))


def suite_results(name: str, request: Request) -> Results:
    """Ctrl-C keeps the experiments that are finished."""
    typed = Parameters(**request.typed)
    check_plot_kind(typed.plot_kind)
    suite = find_suite(name, Registry(typed.plugins))
    parts = _parts(suite, request)
    first = parts[0].plan.parameters
    with (
        Store.writing(first.store, extras_of(first)) as store,
        progress_display(typed.progress) as show,
    ):
        run = _SuiteRun(suite, request, parts, store, show)
        try:
            for part in parts:
                run.add(part)
        except KeyboardInterrupt as interrupt:
            if run.counted:
                vars(interrupt)["results"] = run.results()
            raise
        return run.results()


class _SuiteRun:
    def __init__(
        self, suite: Suite, request: Request, parts: list[_Part], store: Store, show: Show
    ) -> None:
        self._suite, self._request, self._parts = suite, request, parts
        self._store, self._show, self._workers = store, show, 1
        self._forecast = Forecast(parts[0].own, [p.search.expected_trials for p in parts], store)
        self.counted: list[Counted] = []
        self._reports: list[Json] = []
        self._drawn: list[str] = []
        self._curves: list[Json] = []

    def add(self, part: _Part) -> None:
        with Runner.started(part.plan, self._store, self._tick, is_suite=True) as runner:
            planned = [each.series for each in runner.plan.series]
            run = partial(self._run, runner)
            experiment = SuiteExperiment(planned, run, self._store, part.search, part.metric)
            counted = experiment.counted()
            curves = (replace(each, is_own=each.label in part.own) for each in counted.curves)
            counted = replace(counted, curves=tuple(curves))
            if part.plan.parameters.plot_kind in CURVE_KINDS:
                self._curves += experiment.even_curves(self._to_draw(counted, part))
        self._reports.append(experiment.report(replace(part.plan.parameters, target=None)))
        self.counted.append(counted)

    def _tick(self, runs: list[SeriesRun] | str, workers: int) -> None:
        self._workers = workers
        self._show(runs, workers)

    def _run(self, runner: Runner, wanted: Mapping[str, StoppingRules]) -> list[SeriesRun]:
        planned = [each for each in runner.plan.series if each.series.identity in wanted]
        stored = [self._forecast.stored(each.series) for each in planned]
        runs = runner.run({p: wanted[p.series.identity] for p in planned}, with_theory=False)
        for run, trials in zip(runs, stored, strict=True):
            self._forecast.note(run, trials, len(self.counted), self._workers)
        return runs

    def _to_draw(self, counted: Counted, part: _Part) -> dict[str, float | None]:
        """The SNR needed by those chosen, or else by the user's and the best."""
        entries = rank([counted], part.search.target, None)[0].entries
        if not self._drawn:
            labels = sorted((e.label for e in entries), key=lambda label: label not in part.own)
            self._drawn = labels[: None if self._request.only else max(_MOST_CURVES, len(part.own))]
        drawn = (each for each in entries if each.label in self._drawn and each.curve.points)
        return {each.label: each.snr.value if each.snr else None for each in drawn}

    def results(self) -> Results:
        """The ranking of the finished experiments, which the store keeps too."""
        suite, parts = self._suite, self._parts[: len(self.counted)]
        target, seeds = parts[0].search.target, {each.plan.parameters.seed for each in parts}
        overall, tables = rank(self.counted, target, suite.reference)
        missing = sorted(set(range(1, len(suite.experiments) + 1)) - {p.number for p in parts})
        left_out = list(dict.fromkeys(label for each in parts for label in each.left_out))
        about = {
            "name": suite.name,
            "version": suite.version,
            "digest": suite.digest,
            "standard": suite.is_standard,
            "seed": seeds.pop() if len(seeds) == 1 else None,
            "release": __version__,
            "quick": self._request.quick,
            "metric": parts[0].metric,
            "target": target,
            "reference": overall.reference,
            "complete": not missing and not left_out,
            "experiments_left_out": missing,
            "detectors_left_out": left_out,
        }
        numbered = zip(parts, tables, strict=True)
        ranking: Json = {
            "suite": about,
            "ranking": overall.to_json()["ranking"],
            "experiments": [{"number": part.number} | table.to_json() for part, table in numbered],
        }
        if self._curves:
            ranking["curves"] = self._curves
        self._store.save_ranking(ranking)
        self._store.commit()
        rows = [row for report in self._reports for row in report["results"]]
        runs = {str(run): run for report in self._reports for run in report["runs"]}
        return Results({"format": FORMAT, "results": rows, "runs": [*runs.values()]} | ranking)


def _parts(suite: Suite, request: Request) -> list[_Part]:
    """Every experiment is checked before the first one runs."""
    experiments = [_parameters(keys, request) for keys in suite.experiments]
    registries = {files: Registry(files) for files in {each.plugins for each in experiments}}
    listed = [
        choose_detectors(each.detectors, registries[each.plugins]) if each.detectors else []
        for each in experiments
    ]
    anywhere = {each.record.spec for detectors in listed for each in detectors}
    numbers: Iterable[int] = range(1, len(experiments) + 1)
    if request.experiment is not None:
        numbers = [values.whole(spelled("experiment"), request.experiment, 1, len(experiments))]
    parts = []
    for number in numbers:
        given, theirs = experiments[number - 1], listed[number - 1]
        registry = registries[given.plugins]
        chosen, own = _detectors(given, theirs, anywhere, request, registry)
        if not chosen:
            continue
        scenarios = Scenarios(given, registry, len(chosen))
        scenarios.only_link(
            "an experiment of a suite has one size and one channel; list each on its own"
        )
        left_out = {e.record.label for e in theirs} - {e.record.label for e in chosen}
        plan = make_plan(given, chosen, scenarios)
        parts.append(_Part(number, plan, own, tuple(sorted(left_out))))
    if not parts:
        raise InputError(f"{spelled('only')} leaves no detector in that experiment; name another")
    return parts


def _parameters(keys: Json, request: Request) -> Parameters:
    experiment, typed = with_fine_grid(Parameters(**keys)), Parameters(**request.typed)
    if experiment.estimator != "plain":
        raise InputError("a suite counts plain trials; leave estimator out")
    if experiment.metric == "gmi":
        raise InputError("a suite ranks by an error rate; choose another metric")
    overrides = {name: getattr(typed, name) for name in request.typed if name != "detectors"}
    overrides["plugins"] = [*experiment.plugins, *typed.plugins]
    if {"workers", "scheduler"} & overrides.keys():
        overrides = {"workers": None, "scheduler": None} | overrides
    overrides["operations"] = True
    if request.only:
        overrides["baseline"] = None
    if request.quick:
        rules = Plain().rules(experiment)
        overrides |= {"trials": None, "max_trials": math.ceil(rules.trials / _QUICK)}
        overrides["min_errors"] = rules.min_errors and math.ceil(rules.min_errors / _QUICK)
    return replace(experiment, **overrides)


def _detectors(
    given: Parameters,
    theirs: Sequence[ChosenDetector],
    anywhere: set[str],
    request: Request,
    registry: Registry,
) -> tuple[list[ChosenDetector], frozenset[str]]:
    """Those of one experiment, and the labels of the user's among them. `theirs` are those that
    the file lists for it, and `anywhere` the specs that it lists for any."""
    added = list(Parameters(**request.typed).detectors or ())
    claims = (each[0] for each in registry.detectors.offers.values())
    third_party = [cls for cls, origin in claims if origin.name != BUNDLED]
    if not added and not request.only:  # they join, as they join a comparison
        added = [cls.name for cls in third_party if cls.by_default]
    chosen = choose_detectors([*(request.only or given.detectors or ()), *added], registry)
    named = {each.record.spec for each in choose_detectors(added, registry)} if added else set()
    if request.only:
        elsewhere = anywhere - named - {each.record.spec for each in theirs}
        chosen = [each for each in chosen if each.record.spec not in elsewhere]
    # A file that lists no detectors means the default ones.
    usual = anywhere or {each.record.spec for each in chosen} - named
    own = (
        e.record.label
        for e in chosen
        if e.record.spec not in usual or type(e.detector) in third_party
    )
    return chosen, frozenset(own)
