"""The inside of a worker process."""

import contextlib
import ctypes
import gc
import importlib
import os
import pickle
import signal
import sys
import threading
import time
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

from mimo_bench.plugin.sources import forget_user_modules
from mimo_bench.run.exiting import exit_despite_threads
from mimo_bench.run.stopwatch import ActivityFile, Stopwatch, notice_suspensions
from mimo_bench.run.tasks import Outcome, Task, perform

if TYPE_CHECKING:
    from mimo_bench.run.workspace import Workspace

# One thread each: the workers already fill the cores, and a timing means one core.
ONE_THREAD = dict.fromkeys(
    (
        f"{library}_NUM_THREADS"
        for library in ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR", "RAYON")
    ),
    "1",
) | {"VECLIB_MAXIMUM_THREADS": "1"}
# glibc would otherwise hand each batch's arrays back to the system, and fault them in again.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": str(2**25), "MALLOC_TRIM_THRESHOLD_": str(2**27)}
READY = b"the worker is ready\n"
_PR_SET_PDEATHSIG = 1

_watch = Stopwatch()
_workspace: "Workspace | None" = None

# A pickled job, with the caller's folder, `sys.path` and environment, which may have changed.
JobWithContext = tuple[bytes, str, list[str], dict[str, str]]


class Setup(NamedTuple):
    activity_file: str
    parent: int
    argv: list[str]


def send(pipe: IO[bytes], message: Setup | bytes) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def main() -> None:
    """Answer each pickled call with its pickled result or exception, until an empty request."""
    global _watch
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends us, after it has saved
    with (
        contextlib.suppress(EOFError, BrokenPipeError),  # the parent has gone
        open(os.dup(0), "rb") as requests,
        open(os.dup(1), "wb") as replies,
        open(os.devnull, "rb") as nothing,
    ):
        os.dup2(nothing.fileno(), 0)
        os.dup2(2, 1)  # what a plugin prints goes to standard error
        sys.stdout = sys.stderr
        activity_file, parent, sys.argv = pickle.load(requests)
        _die_with(parent)
        _watch = Stopwatch(ActivityFile(activity_file), parent)
        notice_suspensions()
        with contextlib.suppress(OSError):  # when memory runs out, Linux should pick us
            Path("/proc/self/oom_score_adj").write_bytes(b"1000")
        replies.write(READY)
        replies.flush()
        while request := pickle.load(requests):
            try:
                reply = pickle.dumps(pickle.loads(request)())
            except Exception as error:
                reply = pickle.dumps(error)
            send(replies, reply)
    exit_despite_threads(0)
    gc.freeze()  # spares the exit a search for garbage


def preload(modules: list[str]) -> None:
    """Import what the first task will need. A module that fails is left for that task to report."""
    gc.disable()  # imports make many objects and little garbage
    for name in ("mimo_bench.run.steps", "mimo_bench.estimators", *modules):
        with contextlib.suppress(Exception):
            importlib.import_module(name)
    gc.freeze()
    gc.enable()


def serve(job_id: str, job: JobWithContext | None, task: Task) -> list[Outcome] | None:
    """Run `task`, or return None to ask for the job."""
    global _workspace
    from mimo_bench.run.workspace import Workspace

    if job is not None:
        _workspace = None
        pickled, folder, sys.path[:], environment = job
        forget_user_modules()
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment | ONE_THREAD)
        importlib.invalidate_caches()
        _workspace = Workspace(pickle.loads(pickled), _watch)
    if _workspace is None or _workspace.job.id != job_id:
        return None
    return perform(task, _workspace)


def _die_with(parent: int) -> None:
    """Leave no process behind, even if the parent is killed outright."""
    if sys.platform == "linux":
        # The kernel does this even while a hung plugin holds the interpreter's lock.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        if os.getppid() != parent:
            os._exit(1)
        return

    def watch() -> None:
        import psutil

        while psutil.pid_exists(parent):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
