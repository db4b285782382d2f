"""Runs a suite: fixed experiments that find their own SNRs, and end in one ranking."""

import inspect
import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from mimo_bench import values
from mimo_bench.api.result_files import File, read_all, reproduced_in, require_paired, writable
from mimo_bench.api.runner import Runner, Show
from mimo_bench.errors import InputError, printable
from mimo_bench.estimators.estimator import StoppingRules
from mimo_bench.estimators.plain import Plain
from mimo_bench.parameters import Parameters, Paths, spelled
from mimo_bench.plan.detectors import Choice, Choices, ChosenDetector, choose_detectors
from mimo_bench.plan.plan import Plan, make_plan
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.contract import Detector
from mimo_bench.plugin.options import separate, split_spec
from mimo_bench.plugin.registry import BUNDLED, Registry
from mimo_bench.report.progress import progress_display
from mimo_bench.report.ranking import CURVE_KINDS, check_plot_kind
from mimo_bench.report.results import Results
from mimo_bench.report.rows import FORMAT
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.store.store import Store
from mimo_bench.suites.counts import Counted, Curve
from mimo_bench.suites.experiment import SuiteExperiment, setting_of
from mimo_bench.suites.file import Suite, find_suite, with_fine_grid
from mimo_bench.suites.forecast import Forecast
from mimo_bench.suites.joined import joined
from mimo_bench.suites.ranking import rank
from mimo_bench.suites.result_file import write_results
from mimo_bench.suites.results import PUBLISHED, Result, ResultSet, Setting, Source
from mimo_bench.suites.search import Search
from mimo_bench.tally.measurements import extras_of
from mimo_bench.values import Json, Number

_QUICK = 8
_MOST_CURVES = 6


@dataclass(frozen=True)
class Request:
    """`typed` has the user's parameters. Detectors join the suite's; the rest replace its own."""

    typed: Json
    quick: bool = False
    only: Sequence[str] = ()
    experiment: Number | None = None
    with_results: Sequence[File] = ()
    reproduced: File | None = None
    save: File | None = None
    citation: str | None = None


@dataclass(frozen=True)
class _Part:
    """An experiment that will run. `own` labels the user's detectors, and `added` those that the
    user has named or installed, which may be the suite's too."""

    number: int
    plan: Plan
    setting: Setting
    own: frozenset[str]
    added: frozenset[str]

    @cached_property
    def search(self) -> Search:
        given = self.plan.parameters
        assert given.target is not None
        return Search(given.target, Plain().rules(given), self.setting.size)


def run_suite(
    name: str | os.PathLike[str],
    detectors: Choices = None,
    *,
    only: str | Iterable[str] = (),
    experiment: Number | None = None,
    quick: bool = False,
    curves: bool = False,
    with_results: Paths = (),
    reproduced: str | os.PathLike[str] | None = None,
    save: str | os.PathLike[str] | None = None,
    citation: str | None = None,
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
        with_results: result files to rank too. With `"published"` among them, the suite's own
            detectors are not run.
        reproduced: the list of the results that `mimo-bench verify` has reproduced.
        save: write the results of your detectors to this file, or without any, of all that ran.
        citation: of your detectors. By default the paragraph "Source: ..." of their docstrings.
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
    files = [with_results] if isinstance(with_results, str | os.PathLike) else [*with_results]
    request = Request(typed, quick, names, experiment, files, reproduced, save, citation)
    return suite_results(os.fspath(name), request)


def suite_results(name: str, request: Request) -> Results:
    """Ctrl-C keeps the experiments that are finished, and a file that cannot be saved loses none:
    the exception has them as its attribute `results`."""
    typed = Parameters(**request.typed)
    check_plot_kind(typed.plot_kind)
    suite = find_suite(name, Registry(typed.plugins, is_light=True))
    numbers = list(range(1, len(suite.experiments) + 1))
    if request.experiment is not None:
        numbers = [values.whole(spelled("experiment"), request.experiment, 1, len(numbers))]
    files, reproduced = read_all(request.with_results, suite), reproduced_in(request.reproduced)
    published = next((each for each in files if each.is_published), None)
    require_paired([_planned(suite, request, ()), *files])  # `_parts` relies on the published
    if published and len(published.settings) < published.suite.experiments:
        raise InputError(f"{suite.published} lacks experiments; save it again from a whole run")
    parts = _parts(suite, request, numbers, published)
    require_paired([planned := _planned(suite, request, parts), *files])
    for each in files:
        if not each.settings.keys() & numbers:
            raise InputError(f"{each.name} has no result in experiment {numbers[0]}; leave it out")
    path = _destination(suite, request, parts)
    numbers = [n for n in numbers if any(n in each.settings for each in (planned, *files))]
    first = _parameters(suite.experiments[numbers[0] - 1], request)
    with (
        Store.writing(first.store, extras_of(first)) as store,
        progress_display(typed.progress) as show,
    ):
        run = _SuiteRun(planned, request, parts, store, show)

        def results(numbers: Sequence[int]) -> Results:
            sets = [run.result_set(), *files]
            return run.results(joined(sets, numbers, suite.is_standard, reproduced))

        try:
            for part in parts:
                run.add(part)
        except KeyboardInterrupt as interrupt:
            if run.finished:
                vars(interrupt)["results"] = results(list(run.finished))
            raise
        ranked = results(numbers)
    try:
        if path is not None:
            _save(run.result_set(), {label for each in parts for label in each.added}, path)
    except InputError as error:
        vars(error)["results"] = ranked
        raise
    return ranked


def measured(suite: Suite, request: Request, numbers: Sequence[int]) -> ResultSet:
    """The results of `request.only` in these experiments, from no store and with no ranking."""
    parts = _parts(suite, request, numbers, None)
    parts = [replace(each, own=frozenset()) for each in parts]  # a forecast would advise a store
    given = parts[0].plan.parameters
    with Store.writing(None, extras_of(given)) as store, progress_display(given.progress) as show:
        run = _SuiteRun(_planned(suite, request, parts), request, parts, store, show)
        for part in parts:
            run.add(part)
    return run.result_set()


def _planned(suite: Suite, request: Request, parts: Sequence[_Part]) -> ResultSet:
    """What this run will be, so that a file which cannot pair with it is refused at once."""
    seed, *others = {_parameters(keys, request).seed for keys in suite.experiments}
    settings = {part.number: part.setting for part in parts}
    return ResultSet(suite.record, None if others else seed, request.quick, settings)


def _destination(suite: Suite, request: Request, parts: Sequence[_Part]) -> Path | None:
    if request.citation is not None and not any(part.added for part in parts):
        raise InputError(f"{spelled('citation')} is for your own detector; name one")
    if request.save is not None and not parts:
        raise InputError("no detector will run, so there is nothing to save; name one")
    records = [(each.record, part.added) for part in parts for each in part.plan.detectors]
    names = {record.name for record, added in records if record.label in added or not added}
    return None if request.save is None else writable(request.save, suite, names)


def _save(found: ResultSet, added: Collection[str], path: Path) -> None:
    results = [each for each in found.results if each.label in added or not added]
    if not any(curve.points for each in results for curve in each.curves.values()):
        raise InputError(f"there are no counts to save, so {path} was not written")
    write_results(replace(found, results=tuple(results)), path)


class _SuiteRun:
    """`finished` has the curves of each finished experiment, by its number."""

    def __init__(
        self, planned: ResultSet, request: Request, parts: list[_Part], store: Store, show: Show
    ) -> None:
        self._planned, self._request, self._parts = planned, request, parts
        self._store, self._show, self._workers = store, show, 1
        own = {label for each in parts for label in each.own}
        self._forecast = Forecast(own, [each.search.expected_trials for each in parts], store)
        self.finished: dict[int, list[Curve]] = {}
        self._reports: list[Json] = []
        self._drawn: list[str] = []
        self._curves: list[Json] = []

    def add(self, part: _Part) -> None:
        with Runner.started(part.plan, self._store, self._tick, is_suite=True) as runner:
            planned = [each.series for each in runner.plan.series]
            run, metric = partial(self._run, runner, part.search), self._planned.suite.metric
            experiment = SuiteExperiment(planned, run, self._store, part.search, metric)
            curves = [replace(each, is_own=each.label in part.own) for each in experiment.curves()]
            if part.plan.parameters.plot_kind in CURVE_KINDS:
                drawn = self._to_draw(part.setting.counted(curves), part)
                self._curves += experiment.even_curves(drawn)
        self._reports.append(experiment.report(replace(part.plan.parameters, target=None)))
        self.finished[part.number] = curves

    def _tick(self, runs: list[SeriesRun] | str, workers: int) -> None:
        self._workers = workers
        self._show(runs, workers)

    def _run(
        self, runner: Runner, search: Search, wanted: Mapping[str, StoppingRules]
    ) -> list[SeriesRun]:
        planned = [each for each in runner.plan.series if each.series.identity in wanted]
        stored = [self._forecast.stored(each.series) for each in planned]
        rules = {each: wanted[each.series.identity] for each in planned}
        rough = [each for each in planned if rules[each] is search.rough]
        runs = runner.run(rules, with_theory=False, uncounted=rough)
        for run, trials in zip(runs, stored, strict=True):
            self._forecast.note(run, trials, len(self.finished), self._workers)
        return runs

    def _to_draw(self, counted: Counted, part: _Part) -> dict[str, float | None]:
        """The SNR needed by those chosen, or else by the user's and the best."""
        entries = rank([counted], part.search.target, None)[0].entries
        if not self._drawn:
            labels = sorted((e.label for e in entries), key=lambda label: label not in part.own)
            self._drawn = labels[: None if self._request.only else max(_MOST_CURVES, len(part.own))]
        drawn = (each for each in entries if each.label in self._drawn and each.curve.points)
        return {each.label: each.snr.value if each.snr else None for each in drawn}

    def result_set(self) -> ResultSet:
        results: dict[str, Result] = {}
        for part in self._parts[: len(self.finished)]:
            chosen = {each.record.label: each for each in part.plan.detectors}
            for curve in self.finished[part.number]:
                citation = self._request.citation if curve.label in part.added else None
                source = _source(chosen[curve.label], part.plan.scenarios.registry, citation)
                known = results.get(curve.label, Result(curve.label, source, curve.is_own, {}))
                results[curve.label] = replace(known, curves={**known.curves, part.number: curve})
        runs = {str(run): run for report in self._reports for run in report["runs"]}
        return replace(self._planned, results=tuple(results.values()), runs=[*runs.values()])

    def results(self, ranking: Json) -> Results:
        """The store keeps the ranking too."""
        if self._curves:
            ranking["curves"] = self._curves
        self._store.save_ranking(ranking)
        self._store.commit()
        rows = [row for report in self._reports for row in report["results"]]
        runs = self.result_set().runs
        return Results({"format": FORMAT, "results": rows, "runs": runs} | ranking)


def _source(chosen: ChosenDetector, registry: Registry, citation: str | None) -> Source:
    """A plugin file is known by its name alone, since its folder is the author's own affair."""
    origin = chosen.record.origin
    is_file = any(origin == each.path for each in registry.files)
    if citation is None:
        described = inspect.cleandoc(type(chosen.detector).__doc__ or "")
        paragraph = re.search(r"^Source: (.*?)(\n\n|\Z)", described, re.M | re.S)
        # A later sentence that names code is about the implementation.
        citation = paragraph and re.split(r"(?<=\.)\s(?=[^.]*(?:`|docs/))", paragraph[1])[0]
    name = os.path.basename(origin) if is_file else origin
    citation = printable(citation or "") or None
    return Source(chosen.spec, name, is_file, chosen.record.version, citation)


def _parts(
    suite: Suite, request: Request, numbers: Sequence[int], published: ResultSet | None
) -> list[_Part]:
    """Every experiment is checked before the first one runs."""
    experiments = [_parameters(keys, request) for keys in suite.experiments]
    by_plugins = {(each.plugins, each.code): each for each in experiments}
    made = {key: _registry(each, request, published) for key, each in by_plugins.items()}
    registries = [made[each.plugins, each.code] for each in experiments]
    listed = [
        _listed(each, registry, published.settings[number] if published else None)
        for number, (each, registry) in enumerate(zip(experiments, registries, strict=True), 1)
    ]
    anywhere = {spec for detectors in listed for spec in detectors.values()}
    parts = []
    for number in numbers:
        given, theirs = experiments[number - 1], listed[number - 1]
        registry = registries[number - 1]
        added = _added(request, registry)
        wanted = request.only or (() if published else given.detectors or ())
        if published and not wanted and not added:
            if any(origin.is_file for _, _, origin in registry.broken):
                raise registry.with_load_failures(InputError("no detector of yours can run"))
            continue
        chosen = choose_detectors([*wanted, *added], registry)
        named = {each.record.spec for each in choose_detectors(added, registry)} if added else set()
        if request.only:
            elsewhere = anywhere - named - {*theirs.values()}
            chosen = [each for each in chosen if each.record.spec not in elsewhere]
        if not chosen:
            continue
        scenarios = Scenarios(given, registry, len(chosen))
        scenarios.only_link(
            "an experiment of a suite has one size and one channel; list each on its own"
        )
        plan = make_plan(given, chosen, scenarios)
        setting = setting_of(scenarios.records[0], suite.record, list(theirs))
        # A file that lists no detectors means the default ones.
        usual = anywhere or {each.record.spec for each in chosen} - named
        outside = _third_party(registry)
        own = {
            each.record.label
            for each in chosen
            if each.record.spec not in usual or type(each.detector) in outside
        }
        labels = {each.record.label for each in chosen if each.record.spec in named}
        parts.append(_Part(number, plan, setting, frozenset(own), frozenset(own | labels)))
    if not parts and (request.only or not published):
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
    if request.only or PUBLISHED in request.with_results:
        overrides["baseline"] = None
    if request.quick:
        rules = Plain().rules(experiment)
        overrides |= {"trials": None, "max_trials": math.ceil(rules.trials / _QUICK)}
        overrides["min_errors"] = rules.min_errors and math.ceil(rules.min_errors / _QUICK)
    return replace(experiment, **overrides)


def _registry(given: Parameters, request: Request, published: ResultSet | None) -> Registry:
    """A light one, if no bundled detector will run."""
    if published:
        light = Registry(given.plugins, is_light=True)
        choices = [*request.only, *(Parameters(**request.typed).detectors or ())]
        if all(
            isinstance(choice, str)
            and all(split_spec(spec)[0] in light.detectors.offers for spec in separate(choice))
            for choice in choices
        ):
            return light
    return Registry(given.plugins)


def _listed(given: Parameters, registry: Registry, published: Setting | None) -> dict[str, str]:
    """The spec of each of the suite's detectors in one experiment, by its label."""
    if published is not None:
        return {label: label for label in published.detectors}
    chosen = choose_detectors(given.detectors, registry) if given.detectors else []
    return {each.record.label: each.record.spec for each in chosen}


def _third_party(registry: Registry) -> list[type[Detector]]:
    claims = (each[0] for each in registry.detectors.offers.values())
    return [cls for cls, origin in claims if origin.name != BUNDLED]


def _added(request: Request, registry: Registry) -> Sequence[Choice]:
    """Unless any is named, third-party detectors join, as they join a comparison."""
    named = Parameters(**request.typed).detectors or ()
    if named or request.only:
        return named
    return [cls.name for cls in _third_party(registry) if cls.by_default]
