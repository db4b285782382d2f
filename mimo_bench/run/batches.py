"""Draw, detect, measure: the loop that a worker runs."""

import contextlib
import functools
import socket
import time
import traceback
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from mimo_bench.errors import DetectorError, one_line
from mimo_bench.instances.detecting import detect_batch, warm_up
from mimo_bench.instances.source import Block, Source, sampler_mark
from mimo_bench.plugin import data_files
from mimo_bench.plugin.answer import ask_theory
from mimo_bench.plugin.code import installed_digest, is_bundled
from mimo_bench.plugin.contract import Detector
from mimo_bench.plugin.packing import PackedPlugin, other_code
from mimo_bench.run.stopwatch import Stopwatch, elapsed, now
from mimo_bench.run.tasks import Batch, Failure, Job, Outcome, Place, Question, Task, Training
from mimo_bench.run.training import train
from mimo_bench.splitting.instances import Instances
from mimo_bench.splitting.population import PopulationRun
from mimo_bench.store.series import Fit
from mimo_bench.tally.metrics import measure
from mimo_bench.tally.tally import BatchResult, Detected, Tally


class BatchRunner:
    """Runs the tasks of one job. It keeps the latest block, which the next batch often shares."""

    def __init__(self, job: Job, watch: Stopwatch) -> None:
        self.job = job
        self._watch = watch
        self._began = time.time()
        self._shared: dict[int, Any] = {}  # the sources' channels and codes, by their packed form
        self._sources: dict[int, Source] = {}
        self._detectors: dict[int, Detector] = {}
        self._instances = functools.cache(Instances)
        self._warm: set[tuple[int, int]] = set()
        self._drawn: tuple[Source, Block] | None = None
        # The files opened for the present batch, and those read by each module as it loaded.
        self._opened: dict[str, bool] = {}
        self._read_at_load: dict[str, dict[str, data_files.DataFile]] = defaultdict(dict)

    def run(self, task: Task) -> list[Outcome]:
        if isinstance(task, Question):
            return [(task.place, self._answer(task), {})]
        if isinstance(task, Training):
            self._opened = {}
            return [(task.place, self._train(task), self._files_of(task.place))]
        outcomes: list[Outcome] = []
        failed = set()
        for index, batch in enumerate(task):
            if batch.place not in failed:
                self._watch.at(index)
                self._opened = {}
                outcome = self._attempt(batch)
                outcomes.append((batch.place, outcome, self._files_of(batch.place)))
                if isinstance(outcome, Failure):
                    failed.add(batch.place)
        return outcomes

    def _attempt(self, batch: Batch) -> BatchResult | Failure:
        if batch.singly or batch.stop - batch.start == 1:
            return self._singly(batch)
        try:
            return self._detect(batch)
        except BaseException as error:  # even sys.exit() is only this detector's failure
            together = _failure(batch.start, batch.stop, error)
            is_memory = isinstance(error, MemoryError)
        alone = self._singly(batch)
        return alone if is_memory or isinstance(alone, Failure) else together

    def _singly(self, batch: Batch) -> BatchResult | Failure:
        results = []
        for trial in range(batch.start, batch.stop):
            try:
                results.append(self._detect(batch._replace(start=trial, stop=trial + 1)))
            except BaseException as error:
                return _failure(trial, trial + 1, error)
        return results[0] if len(results) == 1 else BatchResult.join(results)

    def _detect(self, batch: Batch) -> BatchResult:
        """One batch, detected and measured. Whatever the detector raises comes through."""
        (index, source_index, snr_db), start, stop, metrics, _ = batch
        source, detector = self._source(source_index), self._detector(index)
        times = {"seconds": 0.0}

        @contextlib.contextmanager
        def timer(who: str) -> Iterator[None]:
            name = "seconds" if who == "detector" else "decoder_seconds"
            with self._watch.running(start, stop - start):
                yield
            times[name] = times.get(name, 0.0) + self._watch.seconds

        def timed(result: BatchResult) -> BatchResult:
            times["worker_seconds"] = elapsed(began) - (self._watch.compile_seconds - compiling)
            return replace(result, tally=result.tally + Tally(0, times))

        with self._recording(self.job.detectors[index], *self.job.plugins_of(source_index)):
            if (index, source_index) not in self._warm:
                block = self._block(source, start)
                with self._watch.running(start, 1), data_files.noting_names(detector.__module__):
                    warm_up(
                        detector,
                        source,
                        source.problem(block, start, start + 1, np.min(snr_db).item(), metrics),
                    )
                self._warm.add((index, source_index))
            began, compiling = now(), self._watch.compile_seconds
            if isinstance(snr_db, tuple):
                result = PopulationRun(detector, self._instances(source), start, timer).run(snr_db)
                return timed(result)
            block = self._block(source, start)
            problem, answer, decoded = detect_batch(
                detector, source, block, (start, stop), snr_db, metrics, timer
            )
        if metrics:  # these read the problem, which the detector may have altered by force
            problem = source.problem(block, start, stop, snr_db, metrics)
        sent, message = block.sent_in(start, stop), block.message_in(start, stop)
        return timed(measure(Detected(problem, answer, sent, metrics, message, decoded), start))

    def _train(self, training: Training) -> Fit | Failure:
        index, source_index, _ = training.place
        try:
            # A detector of its own, since `fit` may change it.
            source, detector = self._source(source_index), self._open(self.job.detectors[index])
            with self._recording(self.job.detectors[index]):
                return train(detector, source, training.snrs)
        except BaseException as error:
            return _failure(0, 0, error)

    def _answer(self, question: Question) -> Question:
        index, source_index, snr_db = question.place
        if isinstance(snr_db, tuple):
            answers = [
                self._answer(question._replace(place=(index, source_index, s))) for s in snr_db
            ]
            return question._replace(
                prediction={"curve": [(a.prediction, a.note) for a in answers]}
            )
        try:
            scenario, detector = self._source(source_index).at(snr_db), self._detector(index)
            with self._watch.running(0, 0):
                prediction, note = ask_theory(detector, scenario, question.iterations)
        except BaseException as error:
            prediction, note = None, f"its theory failed: {one_line(error)}"
        return question._replace(prediction=prediction, note=note)

    def _recording(self, *packed: PackedPlugin) -> contextlib.AbstractContextManager[None]:
        if all(is_bundled(each.module) for each in packed):
            return contextlib.nullcontext()
        return data_files.recording(self._opened)

    def _files_of(self, place: Place) -> dict[str, data_files.DataFile]:
        found: dict[str, data_files.DataFile] = {}
        for each in (self.job.detectors[place[0]], *self.job.plugins_of(place[1])):
            found |= self._read_at_load[each.module]
        return found | data_files.describe(self._opened, self._began)

    def _open(self, packed: PackedPlugin) -> Any:
        outer, self._opened = self._opened, {}
        try:
            with self._recording(packed):
                plugin = packed.open()
            self._read_at_load[packed.module] |= data_files.describe(self._opened, self._began)
        finally:
            self._opened = outer
        packed.restore_data(plugin)
        return plugin

    def _detector(self, index: int) -> Detector:
        if index not in self._detectors:
            self._detectors[index] = self._open(self.job.detectors[index])
        return self._detectors[index]

    def _source(self, index: int) -> Source:
        job = self.job
        if not self._sources:
            if installed_digest("mimo_bench") != job.host:
                raise other_code(f"mimo-bench, on {socket.gethostname()},")
            if sampler_mark() != job.sampler:
                raise DetectorError("a worker's NumPy draws other instances; install the same one")
        if index not in self._sources:
            for each in job.plugins_of(index):
                if id(each) not in self._shared:
                    self._shared[id(each)] = self._open(each)
            arguments = {k: self._shared.get(id(v), v) for k, v in job.sources[index].items()}
            self._sources[index] = Source(**arguments)
        return self._sources[index]

    def _block(self, source: Source, trial: int) -> Block:
        if self._drawn is not None:
            drawn_by, block = self._drawn
            if drawn_by is source and 0 <= trial - block.first < block.trials:
                return block
            del block
        self._drawn = None  # let a large block go before the next is drawn
        self._drawn = source, source.draw(trial)
        return self._drawn[1]


def _failure(start: int, stop: int, error: BaseException) -> Failure:
    return Failure(start, stop, one_line(error), "".join(traceback.format_exception(error))[-8000:])
