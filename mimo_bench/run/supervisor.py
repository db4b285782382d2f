"""One worker process under supervision, so that a plugin which hangs or crashes ends only that.

Each thread that runs tasks, here or on a Dask worker, owns one supervisor. Its process outlives a
job by a little, so that a script which calls `compare` in a loop starts its processes once.
"""

import contextlib
import functools
import os
import pickle
import sys
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import Any, NamedTuple, TypeVar

from mimo_bench.plugin.code import is_bundled
from mimo_bench.run import worker
from mimo_bench.run.process import WorkerProcess
from mimo_bench.run.stopwatch import Activity
from mimo_bench.run.tasks import Batch, Failure, Job, Outcome, Place, Question, Task, Training

T = TypeVar("T")

_THEORY_SECONDS = 30  # a prediction may take this long, however short --timeout is
_POLL_SECONDS = 0.05
_LONGEST_POLL = 0.5  # a longer gap between two looks means that this process was suspended

_own = threading.local()
_supervisors: "weakref.WeakSet[Supervisor]" = weakref.WeakSet()
_abandoned: deque[str] = deque(maxlen=256)
_early: list["Supervisor"] = []
_guard = threading.Lock()

PackedJob = dict[str, Any]


def pack_job(job: Job) -> PackedJob:
    """The pickled job and the little that a supervisor must know, in built-in types alone.

    A Dask worker with another version can therefore receive it, and then refuse it.
    """
    plugins = [*job.detectors, *(p for i in range(len(job.sources)) for p in job.plugins_of(i))]
    packages = {"mimo_bench": job.host} | {k: v for p in plugins for k, v in p.packages.items()}
    return {"id": job.id, "job": pickle.dumps(job), "timeout": job.timeout, "packages": packages}


def execute(job: PackedJob, task: Task) -> list[Outcome]:
    """Run `task` under the calling thread's supervisor. No batches means only to start it."""
    if not hasattr(_own, "supervisor"):
        with _guard:
            _own.supervisor = _early.pop() if _early and task else Supervisor()
            _supervisors.add(_own.supervisor)
    supervisor: Supervisor = _own.supervisor
    return supervisor.run(job, task)


@contextlib.contextmanager
def early_worker(modules: list[str]) -> Iterator[None]:
    """Start a worker that imports `modules` while this process prepares the job."""
    _early.append(supervisor := Supervisor())
    try:
        supervisor.preload(modules)
        yield
    finally:
        with _guard:
            is_unused = supervisor in _early
            _early.clear()
        if is_unused:
            supervisor.stop()


def has_early_worker() -> bool:
    return bool(_early)


class Doing(NamedTuple):
    """Whether a busy worker compiles, and how long a plugin has had control without a break."""

    is_compiling: bool = False
    plugin_seconds: float = 0.0


def busy_workers() -> list[Doing]:
    """Those of this process. A cluster's are not seen."""
    with _guard:
        return [each.doing for each in _supervisors if each.busy_with is not None]


def abandon(job_id: str) -> None:
    """End whatever still runs for a job in this process's workers, and wait until it has."""
    with _guard:
        _abandoned.append(job_id)
        supervisors = list(_supervisors)
    for supervisor in supervisors:
        while supervisor.busy_with == job_id:
            time.sleep(0.01)


class _Fault(Exception):
    def __init__(self, reason: str, activity: Activity, timed_out: bool) -> None:
        self.reason, self.activity, self.timed_out = reason, activity, timed_out


class Supervisor:
    def __init__(self) -> None:
        self.busy_with: str | None = None
        self.doing = Doing()
        self._process: WorkerProcess | None = None
        self._packages: dict[str, str] = {}
        self._singly: set[tuple[str, Place]] = set()  # series whose whole batches have faulted

    def preload(self, modules: list[str]) -> None:
        """Start the process, and do not wait for it."""
        self._submit(functools.partial(worker.preload, modules))

    def run(self, job: PackedJob, task: Task) -> list[Outcome]:
        self.busy_with = job["id"]
        try:
            # A process that has imported a package keeps that code, even after an upgrade.
            if any(self._packages.get(k, v) != v for k, v in job["packages"].items()):
                self.stop()
            if not task:
                return self._start(job)
            if isinstance(task, Training):
                return self._train(job, task)
            return self._ask(job, task) if isinstance(task, Question) else self._detect(job, task)
        finally:
            self.busy_with, self.doing = None, Doing()

    def _start(self, job: PackedJob) -> list[Outcome]:
        """Import the bundled plugins, and then hold back for as long again. A first task must load
        its kernels, so in a run that ends by then it would finish last."""
        began = time.monotonic()
        with contextlib.suppress(_Fault):  # the next task starts another process
            self._wait(job, None, worker.preload, [*filter(is_bundled, job["packages"])])
        due = time.monotonic() + min(time.monotonic() - began, 2)
        while time.monotonic() < due and job["id"] not in _abandoned:
            time.sleep(0.01)
        return []

    def _train(self, job: PackedJob, training: Training) -> list[Outcome]:
        try:
            return self._call(job, training, None)
        except _Fault as fault:
            return [(training.place, Failure(0, 0, fault.reason), {})]

    def _ask(self, job: PackedJob, question: Question) -> list[Outcome]:
        timeout = job["timeout"]
        try:
            return self._call(job, question, timeout and max(timeout, _THEORY_SECONDS))
        except _Fault as fault:
            return [(question.place, question._replace(note=f"its theory {fault.reason}"), {})]

    def _detect(self, job: PackedJob, batches: list[Batch]) -> list[Outcome]:
        """After a fault the batch runs again trial by trial. That finds the trial at fault, or
        shows that only the batch was too large, or that the process was killed from outside."""
        outcomes: list[Outcome] = []
        retried: set[tuple[Place, int]] = set()
        while batches:
            batches = [b._replace(singly=(job["id"], b.place) in self._singly) for b in batches]
            try:
                return outcomes + self._call(job, batches, job["timeout"])
            except _Fault as fault:
                place, start, stop, *_ = batches[fault.activity.batch]
                if fault.activity.size > 1:
                    self._singly.add((job["id"], place))
                    continue
                if not fault.timed_out and (place, start) not in retried:
                    retried.add((place, start))
                    continue
                trial = fault.activity.trial
                failed = (trial, trial + 1) if fault.activity.size == 1 else (start, stop)
                outcomes.append((place, Failure(*failed, fault.reason), {}))
                batches = [b for b in batches if b.place != place or b.start < start]
        return outcomes

    def _call(self, job: PackedJob, task: Task, timeout: float | None) -> list[Outcome]:
        outcomes = self._wait(job, timeout, worker.serve, job["id"], None, task)
        if outcomes is None:
            context = (job["job"], os.getcwd(), list(sys.path), dict(os.environ))
            outcomes = self._wait(job, timeout, worker.serve, job["id"], context, task)
        assert outcomes is not None
        return outcomes

    def _wait(
        self, job: PackedJob, timeout: float | None, function: Callable[..., T], *arguments: object
    ) -> T:
        if job["id"] in _abandoned:
            raise CancelledError
        process, future = self._submit(functools.partial(function, *arguments))
        self._packages |= job["packages"]
        watched, spent, looked = Activity(), 0.0, time.monotonic()
        while job["id"] not in _abandoned:
            if wait([future], _POLL_SECONDS).done:
                return future.result()
            cause = process.cause_of_death()
            activity, before, looked = process.activity.read(), looked, time.monotonic()
            gap = min(looked - max(before, activity.since), _LONGEST_POLL)
            watched, spent = activity, gap + (spent if activity == watched else 0.0)
            self.doing = Doing(activity.is_compiling, spent if activity.since else 0.0)
            if cause or (timeout and self.doing.plugin_seconds > timeout):
                self.stop()
                raise _Fault(cause or f"timed out after {timeout:g} s", activity, not cause)
        self.stop()
        raise CancelledError

    def _submit(self, call: Callable[[], T]) -> tuple[WorkerProcess, Future[T]]:
        while True:
            if self._process is None or self._process.cause_of_death():
                self._process, self._packages = WorkerProcess(), {}
            self._process.activity.write(Activity())
            if future := self._process.submit(call):
                return self._process, future
            self._process = None

    def stop(self) -> None:
        if self._process is not None:
            self._process.kill()
        self._process, self._packages = None, {}
