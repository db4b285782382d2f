"""Where tasks run: on this machine's cores, as far as memory allows, or on a Dask cluster."""

import contextlib
import copy
import functools
import json
import math
import os
import pickle
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from mimo_bench.errors import InputError, one_line
from mimo_bench.parameters import spelled
from mimo_bench.run.job import Job
from mimo_bench.run.supervisor import abandon, execute, has_early_worker, pack_job
from mimo_bench.run.tasks import Outcome, Task
from mimo_bench.scenario.scenario import Scenario
from mimo_bench.version import __version__

_CONNECT_SECONDS = 10
_STOP_SECONDS = 3  # a frozen Dask worker never confirms that it has stopped
_PROCESS_BYTES = 150e6
_CGROUPS, _OWN_CGROUP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class Pool(NamedTuple):
    """`workers` says how many tasks can run at once now; on a cluster that changes."""

    submit: Callable[[Task], "Future[list[Outcome]]"]
    workers: Callable[[], int]


@contextlib.contextmanager
def local_pool(job: Job, workers: int) -> Iterator[Pool]:
    threads, packed = _threads(workers), pack_job(job)
    try:
        # The early worker takes the tasks until the others have started. It may finish them all.
        for _ in range(workers - 1 if has_early_worker() else 0):
            threads.submit(execute, packed, [])
        yield Pool(lambda task: threads.submit(execute, packed, task), lambda: workers)
    finally:
        abandon(job.id)


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "mimo-bench")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_threads.cache_clear)  # threads do not survive a fork


def workers_for(
    scenarios: list[Scenario], wanted: int | None, file_bytes: int = 0, channel_bytes: int = 0
) -> int:
    """`wanted`, or one per core as far as memory allows. Raises if they cannot fit.

    `channel_bytes` is the size of the channels that a worker draws at once, if that is known.
    """
    largest = max(scenarios, key=_bytes_for)
    each = _bytes_for(largest, channel_bytes) + 3 * file_bytes
    free = min([psutil.virtual_memory().available, *_cgroup_limits()])
    fitting = int(free // each)
    if fitting >= (wanted or 1):
        return wanted or min(_cores(), fitting)
    remedy = f"use {spelled('workers', fitting)}" if fitting else "choose a smaller n or m"
    raise InputError(
        f"n = {largest.n}, m = {largest.m} needs about {each / 1e9:,.1f} GB of memory a worker, "
        f"and {free / 1e9:,.1f} GB is free; {remedy}"
    )


def _bytes_for(scenario: Scenario, channel_bytes: int = 0) -> float:
    """The host's two copies of H, and a detector's copy and two square matrices."""
    rows, columns = scenario.shape
    return _PROCESS_BYTES + 3 * max(8.0 * rows * columns, channel_bytes) + 16.0 * columns**2


def _cores() -> int:
    """Those that this process may use, within its control groups' quota of processor time."""
    counts = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    for quota, period in (
        *_cgroup_values("", "cpu.max"),
        *_cgroup_values("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ):
        counts.append(math.ceil(quota / period))
    return min(counts)


def _cgroup_limits() -> Iterator[int]:
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        yield from (limit for (limit,) in _cgroup_values(controller, name))


def _cgroup_values(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for this process's control group and for those above it, since
    SLURM nests them. In version 2 the controller has no name."""
    group = Path()
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUP.read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(path.lstrip("/"))
    for folder in (group, *group.parents):
        with contextlib.suppress(OSError):
            files = [_CGROUPS / controller / folder / name for name in names]
            words = [word for file in files for word in file.read_bytes().split()]
            if words and all(map(bytes.isdigit, words)):  # "max" and -1 mean no limit
                yield list(map(int, words))


@contextlib.contextmanager
def cluster_pool(job: Job, address: str) -> Iterator[Pool]:
    client, wanted = _connect(address), __version__

    @functools.lru_cache(1)
    def threads(_second: int) -> int:
        try:
            return sum(client.nthreads().values())
        except Exception as error:
            raise workers_lost(error) from error

    def stop() -> None:
        def tell_workers() -> None:
            with contextlib.suppress(BaseException):  # the scheduler may be gone
                client.run(abandon, job.id, on_error="ignore")

        telling = threading.Thread(target=tell_workers, daemon=True)
        telling.start()
        telling.join(_STOP_SECONDS)

    def run_if_same_version(packed: dict[str, Any], task: bytes) -> Any:
        """Defined here so that it travels by value. It runs for every task, since a worker can
        join at any time. Text instead of outcomes is a refusal."""
        import importlib.util

        import distributed

        found = importlib.util.find_spec("mimo_bench") and importlib.import_module("mimo_bench")
        if getattr(found, "__version__", None) != wanted:
            name = distributed.get_worker().address
            return f"install mimo-bench {wanted} on the Dask worker {name}, and run again"
        supervisor = importlib.import_module("mimo_bench.run.supervisor")
        return supervisor.execute(packed, pickle.loads(task))

    with client, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # A task rather than scattered data: the scheduler can make it again if workers are lost.
        packed = client.submit(copy.copy, pack_job(job), key=f"mimo-bench-job-{job.id}")
        executor = client.get_executor(pure=False)
        try:
            yield Pool(
                lambda task: executor.submit(run_if_same_version, packed, pickle.dumps(task)),
                lambda: threads(int(time.monotonic())),
            )
        finally:
            stop()


def _connect(address: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError(
            "a cluster needs Dask; install mimo-bench with its extra: pip install '.[cluster]'"
        ) from None
    try:
        if address.endswith(".json"):
            address = json.loads(Path(os.path.expanduser(address)).read_bytes())["address"]
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({one_line(error, 100)}); start one with "
            "`dask scheduler`, or correct the address"
        ) from error


def workers_lost(error: BaseException) -> InputError:
    return InputError(
        f"lost the workers ({one_line(error, 100)}); run the same command again, which resumes if "
        "it has a store"
    )
