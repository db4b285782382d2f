"""Runs detectors in an experiment's scenarios, from the first check to the finished rows."""

import contextlib
import dataclasses
import json
import shlex
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from mimo_bench import parameters
from mimo_bench.api.detectors import ChosenDetector
from mimo_bench.api.sample import sampled_whole
from mimo_bench.api.scenarios import Scenarios
from mimo_bench.errors import InputError, one_line
from mimo_bench.files.channels import ChannelStack
from mimo_bench.instances.source import sampler_mark
from mimo_bench.parameters import Parameters, checked_values, command_words, warn
from mimo_bench.plugin.answer import is_trainable
from mimo_bench.plugin.code import installed_digest, is_bundled
from mimo_bench.plugin.contract import Channel, Code
from mimo_bench.plugin.data_files import KnownFiles, name_of, option_digests
from mimo_bench.plugin.packing import PackedPlugin
from mimo_bench.plugin.registry import Registry
from mimo_bench.report.document import baseline_labels, document
from mimo_bench.report.progress import progress_display
from mimo_bench.report.results import Results
from mimo_bench.run.pools import Pool, cluster_pool, local_pool, workers_for
from mimo_bench.run.resume import changed_file, restart_of, stored_versions
from mimo_bench.run.scheduler import Scheduler, run_tasks
from mimo_bench.run.series_run import SeriesRun, StoppingRules
from mimo_bench.run.tasks import Failure, Job, Outcome, Place, Training
from mimo_bench.run.training import packed_fit
from mimo_bench.splitting.instances import Instances
from mimo_bench.store.series import Fit, Series, Status
from mimo_bench.store.store import Store
from mimo_bench.tally.metrics import metrics_of

Show = Callable[[list[SeriesRun] | str, int], None]


def stopping_rules(given: Any) -> StoppingRules:
    trials = given.trials or given.max_trials
    if given.estimator == "splitting":
        most = parameters.MOST_TRIALS if given.max_time else parameters.DEFAULT_POPULATIONS
        # --trials alone asks for just that many populations.
        precision = given.precision or (None if given.trials else parameters.DEFAULT_PRECISION)
        return StoppingRules(trials or most, None, given.max_time, precision)
    if trials is None and given.max_time:
        trials = parameters.MOST_TRIALS
    elif trials is None:
        trials = parameters.DEFAULT_MAX_TRIALS if given.min_errors else parameters.DEFAULT_TRIALS
    return StoppingRules(trials, given.min_errors, given.max_time)


class Runner:
    """Packs the detectors, trains them, checks what is stored, and runs the series.

    Attributes:
        planned: each series, between the index of its detector among those chosen and its place.
    """

    def __init__(
        self,
        experiment: Parameters,
        chosen: list[ChosenDetector],
        scenarios: Scenarios,
        registry: Registry,
    ) -> None:
        given = checked_values(experiment)
        baseline_labels(given.baseline, [each.record for each in chosen])
        self._given, self._scenarios, self._registry = given, scenarios, registry
        self._reached: dict[str, SeriesRun] = {}
        self._workers = workers_for(scenarios.sizes, given.workers, scenarios.file_bytes)
        self._chosen, self._packed = list(chosen), list[PackedPlugin]()
        for index, each in enumerate(chosen):
            try:
                self._packed.append(self._pack(each.detector))
            except Exception as error:
                failure = f"cannot be sent to a worker ({one_line(error)}); make it picklable"
                self._packed.append(self._pack(None))
                self._chosen[index] = replace(each, detector=None, failure=failure)
        for source in scenarios.sources if given.estimator == "splitting" else ():
            Instances(source)  # refuses a channel model that it cannot move
        shared: dict[int, PackedPlugin] = {}
        self._sources = []
        for source in scenarios.sources:
            arguments = {f.name: getattr(source, f.name) for f in dataclasses.fields(source)}
            for name, value in arguments.items():
                if isinstance(value, Channel | ChannelStack | Code):
                    arguments[name] = shared[id(value)] = shared.get(id(value)) or self._pack(value)
            self._sources.append(arguments)
        self.planned: list[tuple[int, Series, Place]] = []
        for source_index, record in scenarios.records:
            scenario = scenarios.sources[source_index].at(record.snr_db)
            for index, each in enumerate(self._chosen):
                if each.snr_db not in (None, record.snr_db):
                    continue
                series = Series(each.record, record, each.status_in(scenario))
                series.status.notes += self._overlap_notes(each, source_index)
                self.planned.append((index, series, (index, source_index, record.snr_db)))

    def run_all(self) -> Results:
        """Ctrl-C raises `KeyboardInterrupt`, with the results so far as its attribute `results`."""
        given, interrupt = self._given, None
        with Store.writing(given.store, metrics_of(given)) as store:
            with progress_display(given.progress) as show, self.started(store, show):
                ready = (n for n, (_, s, _) in enumerate(self.planned) if s.status.status == "ok")
                try:
                    self.run(dict.fromkeys(ready, stopping_rules(given)))
                except KeyboardInterrupt as error:
                    interrupt = error
            limits = {identity: run.tally.trials for identity, run in self._reached.items()}
            results = Results(document(store, [s for _, s, _ in self.planned], given, limits))
        if interrupt is not None:
            vars(interrupt)["results"] = results
            raise interrupt
        return results

    @contextlib.contextmanager
    def started(self, store: Store, show: Show) -> Iterator[None]:
        """While this is in force, `run` can be called."""
        self._train(store, show)
        if self._given.estimator == "splitting":
            self._join_curves()
        with self._open_pool() as pool:
            self._check_stored(store, pool, show)
            self._store, self._pool, self._show = store, pool, show
            self._before = {series.identity: series.status for series in store.all_series()}
            self._files = [KnownFiles(_option_files(each.detector)) for each in self._chosen]
            yield

    def run(self, wanted: dict[int, StoppingRules], with_theory: bool = True) -> list[SeriesRun]:
        """Run the planned series with these numbers, each to its rules."""
        store, pool, runs = self._store, self._pool, []
        for number, (index, series, place) in enumerate(self.planned):
            if series.status.status == "skipped" and with_theory:
                store.save(series)
            if number in wanted:
                run = SeriesRun(
                    series,
                    place,
                    self._scenarios.sources[place[1]],
                    wanted[number],
                    store,
                    before=self._before.get(series.identity, Status()),
                    files=self._files[index],
                    replay=self._replay(self._chosen[index], series, store.metrics),
                    with_theory=with_theory,
                )
                self._reached[series.identity] = run
                runs.append(run)

        def tick() -> None:
            store.commit()
            self._show(runs, pool.workers())

        try:
            Scheduler(runs, pool).run(tick)
        except (KeyboardInterrupt, InputError):
            store.commit()  # what was delivered is good
            raise
        store.commit()
        return runs

    def _pack(self, plugin: object) -> PackedPlugin:
        return PackedPlugin.pack(plugin, with_data=self._given.scheduler is not None)

    def _overlap_notes(self, chosen: ChosenDetector, source: int) -> list[str]:
        """Says so if a detector was, or may have been, trained on the matrices that are scored."""
        channel, detector = self._scenarios.sources[source].channel, chosen.detector
        if (
            not isinstance(channel, ChannelStack)
            or channel.training is not None
            or detector is None
        ):
            return []
        remedy = "the matrices that are scored; --channel-train keeps them apart"
        if is_trainable(detector):
            return [f"was trained on {remedy}"]
        is_sampled = bool(sampled_whole) and channel.digest in sampled_whole
        is_own = not is_bundled(type(detector).__module__)
        return [f"may have been trained on {remedy}"] * (
            is_own and (is_sampled or bool(option_digests(detector)))
        )

    @contextlib.contextmanager
    def _open_pool(self) -> Iterator[Pool]:
        given, host = self._given, installed_digest("mimo_bench")
        job = Job(list(self._packed), self._sources, given.timeout, host, sampler_mark())
        is_local = given.scheduler is None
        with (
            local_pool(job, self._workers)
            if is_local
            else cluster_pool(job, given.scheduler) as pool
        ):
            yield pool

    def _train(self, store: Store, show: Show) -> None:
        """Give each series of a detector with `fit` its trained detector, or its failure."""
        wanted: dict[tuple[int, int], list[int]] = {}
        for number, (index, series, place) in enumerate(self.planned):
            detector = self._chosen[index].detector
            if series.status.status == "ok" and detector is not None and is_trainable(detector):
                wanted.setdefault(place[:2], []).append(number)
        fits: dict[tuple[int, int], Fit | Failure] = {}
        identities, tasks = {}, []
        for key, numbers in wanted.items():
            snrs = [self.planned[number][2][2] for number in numbers]
            identities[key] = self._fit_identity(self.planned[numbers[0]][1], self._packed[key[0]])
            stored = store.fit(identities[key])
            if stored is not None and not changed_file([stored.data_files]):
                fits[key] = stored
            else:
                tasks.append(Training((*key, 0.0), (min(snrs), max(snrs))))

        def receive(outcome: Outcome) -> None:
            place, result, files = outcome
            if isinstance(result, Fit):
                read = {name: digest for name, (kind, digest) in files.items() if kind == "read"}
                result = result._replace(data_files=read)
                store.save_fit(identities[place[:2]], result)
                store.commit()
            assert isinstance(result, Fit | Failure)
            fits[place[:2]] = result

        if tasks:
            with self._open_pool() as pool:
                run_tasks(
                    pool,
                    lambda: tasks.pop() if tasks else None,
                    receive,
                    lambda: len(fits) == len(wanted),
                    lambda: show(f"training, {len(fits)} of {len(wanted)} done", pool.workers()),
                )
        for key, numbers in wanted.items():
            self._use_fit(fits[key], key[0], numbers)

    def _fit_identity(self, series: Series, packed: PackedPlugin) -> str:
        """What decides a fit. The SNRs do not, so that a resumed run can add some."""
        unused = ("snr_db", "splitting", "code", "coherence")  # samples are plain and uncoded
        instances = {k: v for k, v in series.scenario.identity.items() if k not in unused}
        detector = {"detector": series.detector.spec, "version": series.detector.version}
        return json.dumps(detector | {"module": packed.module} | instances)

    def _use_fit(self, fit: Fit | Failure, index: int, numbers: list[int]) -> None:
        if isinstance(fit, Fit):
            self._packed.append(packed_fit(self._packed[index], fit))
        for number in numbers:
            _, series, (_, *where) = self.planned[number]
            if isinstance(fit, Failure):
                status = Status(
                    "failed", f"fit: {fit.reason}", traceback=fit.traceback, stopped=None
                )
                self.planned[number] = (
                    index,
                    replace(series, status=status),
                    self.planned[number][2],
                )
                continue
            series.status.training = {
                "seconds": fit.seconds,
                "snr_db": fit.snr_db,
                "digest": fit.digest,
            }
            trained = replace(series, detector=replace(series.detector, fit=fit.digest))
            self.planned[number] = index, trained, (len(self._packed) - 1, int(where[0]), where[1])

    def _join_curves(self) -> None:
        """Splitting measures all the SNRs of a detector and a source at once, as one series."""
        curves: dict[Any, list[tuple[int, Series, Place]]] = {}
        for number, (index, series, place) in enumerate(self.planned):
            key = place[:2] if series.status.status == "ok" else number
            curves.setdefault(key, []).append((index, series, place))
        self.planned = []
        for planned in curves.values():
            planned.sort(key=lambda each: each[2][2])
            index, series, place = planned[-1]
            if series.status.status == "ok":
                records = [each.scenario for _, each, _ in planned]
                curve = [(each.snr_db, each.ebn0_db, each.mf_bound) for each in records]
                series = replace(series, scenario=replace(series.scenario, curve=curve))
                place = (*place[:2], tuple(each.snr_db for each in records))
            self.planned.append((index, series, place))

    def _check_stored(self, store: Store, pool: Pool, show: Show) -> None:
        """Move each detector to the restart whose stored tallies it still reproduces."""
        stored, restarts = stored_versions(store), {}
        places: dict[int, dict[tuple[str, str], Place]] = {}
        for index, series, place in self.planned:
            if series.status.status == "ok":
                places.setdefault(index, {})[series.scenario.key, series.detector.fit] = place
        for index, own in places.items():
            chosen = self._chosen[index]
            if earlier := stored.get((chosen.record.spec, chosen.record.version)):
                is_trusted = (
                    is_bundled(type(chosen.detector).__module__) and self._scenarios.is_bundled
                )
                restarts[index], reason = restart_of(
                    earlier,
                    own,
                    chosen.code if is_trusted else None,
                    store,
                    pool,
                    lambda: show("checking the store", pool.workers()),
                )
                if reason:
                    warn(f"{chosen.record.label} starts new tallies beside its old ones: {reason}")
        for number, (index, series, place) in enumerate(self.planned):
            if restart := restarts.get(index):
                revision = f"{series.detector.revision}+{restart}"
                record = replace(series.detector, restart=restart, revision=revision)
                self.planned[number] = index, replace(series, detector=record), place

    def _replay(
        self, chosen: ChosenDetector, series: Series, metrics: frozenset[str]
    ) -> str | None:
        """The command that repeats a trial of this series, less `--trial`."""
        instances = self._scenarios.parameters_of(series.scenario)
        if instances is None or chosen.spec is None or series.scenario.curve:
            return None
        words = command_words(
            {"detectors": [chosen.spec], "plugins": [file.path for file in self._registry.files]}
            | instances
            | {name: name in metrics for name in ("per_iteration", "soft")}
            | {"timeout": self._given.timeout}
        )
        if training := series.status.training:
            words.append("--training-snr=" + ",".join(map(repr, training["snr_db"])))
        return shlex.join(["mimo-bench", "replay", *words])


def _option_files(detector: object) -> dict[str, str]:
    digests = option_digests(detector).items()
    return {name_of(path): digest for path, digest in digests if path.is_file()}
