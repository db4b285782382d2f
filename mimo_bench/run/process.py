"""A fresh interpreter that calls functions on request, and that can be killed alone.

Unlike `multiprocessing`, it neither forks nor runs the caller's script again, and a daemon such as
a Dask worker may start it. Requests and replies are pickles, on its standard input and output.
"""

import atexit
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import psutil

from mimo_bench.run import worker
from mimo_bench.run.stopwatch import ActivityFile

T = TypeVar("T")

_IDLE_SECONDS, _EXIT_SECONDS = 30, 10
_START = "import sys; sys.path[:] = sys.argv[1:]; from mimo_bench.run.worker import main; main()"

_running: dict["WorkerProcess", threading.Thread] = {}


class WorkerProcess:
    """It ends when it has been idle for a while, and with this process."""

    def __init__(self) -> None:
        self._requests: queue.SimpleQueue[tuple[bytes, Future[Any]] | None] = queue.SimpleQueue()
        self._is_open, self._guard = True, threading.Lock()
        started: Future[subprocess.Popen[bytes]] = Future()
        _running[self] = threading.Thread(target=self._live, args=[started], daemon=True)
        _running[self].start()
        self._popen = started.result()

    def submit(self, call: Callable[[], T]) -> Future[T] | None:
        """None if it has ended for being idle. If it dies, the future is never done."""
        future: Future[T] = Future()
        with self._guard:
            self._requests.put((pickle.dumps(call), future))
            return future if self._is_open else None

    def cause_of_death(self) -> str | None:
        if (status := self._popen.poll()) is None:
            return None
        how = {-each: each.name for each in signal.Signals}.get(status, f"exit status {status}")
        if how == "SIGKILL":
            return "was killed (SIGKILL), most likely for running out of memory"
        return f"crashed its process ({how})"

    def kill(self) -> None:
        """With the processes that a plugin has started."""
        children = []
        with contextlib.suppress(psutil.Error):
            if self._popen.poll() is None:
                children = psutil.Process(self._popen.pid).children(recursive=True)
        for process in (self._popen, *children):
            with contextlib.suppress(psutil.Error):
                process.kill()
        self._popen.wait()
        self._requests.put(None)

    def _live(self, started: Future[subprocess.Popen[bytes]]) -> None:
        """One thread starts the process and outlives it, since Linux ends it with that thread."""
        try:
            # The file loses its name once the worker has it, so that a kill leaves nothing.
            with tempfile.NamedTemporaryFile(prefix="mimo-bench-") as file:
                file.write(bytes(ActivityFile.LAYOUT.size))
                file.flush()
                self.activity = ActivityFile(file.name)
                started.set_result(popen := _start())
                assert popen.stdin is not None
                assert popen.stdout is not None
                worker.send(popen.stdin, worker.Setup(file.name, os.getpid(), sys.argv))
                while (line := popen.stdout.readline()) and not line.endswith(worker.READY):
                    pass  # printed as Python started
            with popen:
                while request := self._next_request():
                    worker.send(popen.stdin, request[0])
                    _settle(request[1], pickle.load(popen.stdout))
                worker.send(popen.stdin, b"")
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            if not started.done():  # otherwise it has died, which its supervisor will see
                started.set_exception(error)
        finally:
            del _running[self]

    def _next_request(self) -> tuple[bytes, Future[Any]] | None:
        with contextlib.suppress(queue.Empty):
            return self._requests.get(timeout=_IDLE_SECONDS)
        with self._guard:
            self._is_open = not self._requests.empty()
            return self._requests.get() if self._is_open else None


def _start() -> subprocess.Popen[bytes]:
    # The mask and Windows's flag keep a Ctrl-C from a worker that is still starting.
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    return subprocess.Popen(
        [sys.executable, "-c", _START, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        # A crash is reported in one line; `replay` is there for its traceback.
        env=os.environ | worker.ONE_THREAD | worker.KEEP_MEMORY | {"PYTHONFAULTHANDLER": ""},
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def _settle(future: Future[Any], reply: bytes) -> None:
    try:
        result = pickle.loads(reply)
    except Exception as error:
        result = error
    if isinstance(result, Exception):
        future.set_exception(result)
    else:
        future.set_result(result)


@atexit.register
def _end_all() -> None:
    """Let the workers exit in order, so that their plugins' files are closed."""
    running = _running.copy()
    for process in running:
        process._requests.put(None)
    for thread in running.values():
        thread.join(_EXIT_SECONDS)
