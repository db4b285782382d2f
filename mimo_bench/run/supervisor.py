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

from mimo_bench.plugin.sources import is_bundled
from mimo_bench.run import worker
from mimo_bench.run.job import Job, SeriesKey
from mimo_bench.run.process import WorkerProcess
from mimo_bench.run.stopwatch import Activity
from mimo_bench.run.tasks import Failure, Outcome, Task

T = TypeVar("T")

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
    plugins = [*job.detectors, *job.link_plugins]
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
        self._singly: set[tuple[str, SeriesKey]] = set()  # series whose whole batches have faulted

    def preload(self, modules: list[str]) -> None:
        """Start the process, and do not wait for it."""
        self._submit(functools.partial(worker.preload, modules))

    def run(self, job: PackedJob, task: Task) -> list[Outcome]:
        self.busy_with = job["id"]
        try:
            # A process that has imported a package keeps that code, even after an upgrade.
            if any(self._packages.get(k, v) != v for k, v in job["packages"].items()):
                self.stop()
            return self._steps(job, task) if task else self._start(job)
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

    def _steps(self, job: PackedJob, steps: Task) -> list[Outcome]:
        """After a fault the step runs again trial by trial. That finds the trial at fault, or
        shows that only the batch was too large, or that the process was killed from outside."""
        outcomes: list[Outcome] = []
        retried: set[tuple[SeriesKey, int]] = set()
        while steps:
            sent = [s.trial_by_trial() if (job["id"], s.key) in self._singly else s for s in steps]
            try:
                return outcomes + self._call(job, sent, steps[0].time_limit(job["timeout"]))
            except _Fault as fault:
                step, activity = steps[fault.activity.batch], fault.activity
                if activity.size > 1:
                    self._singly.add((job["id"], step.key))
                elif (
                    step.trials
                    and not fault.timed_out
                    and (step.key, step.trials.start) not in retried
                ):
                    retried.add((step.key, step.trials.start))
                else:
                    trials = (
                        range(activity.trial, activity.trial + 1) if activity.size else step.trials
                    )
                    outcomes.append(Outcome(step, Failure(trials, fault.reason)))
                    steps = [
                        s for s in steps if s.key != step.key or s.trials.start < step.trials.start
                    ]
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
