"""Keeps a pool busy until every series is finished. Its work per task does not grow with them."""

import heapq
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait

from mimo_bench.errors import InputError
from mimo_bench.run.pools import Pool, workers_lost
from mimo_bench.run.series_run import SeriesRun
from mimo_bench.run.tasks import Outcome, Step, Task

_TASK_SECONDS = 0.25  # long enough to hide the trip to a worker; a kill loses no more than this
_MOST_BATCHES = 256
_TICK_SECONDS = 0.2
_ATTEMPTS = 3

Tick = Callable[[int], None]  # is called often, with the number of workers


def run_tasks(
    pool: Pool, next_task: Callable[[], Task | None], is_finished: Callable[[], bool], tick: Tick
) -> Iterator[Outcome]:
    """`next_task` gives None when nothing can start until a result comes in."""
    running: dict[Future[list[Outcome]], tuple[Task, int]] = {}
    ticked = -_TICK_SECONDS
    while True:
        # One spare task each, so that a worker never waits for this loop.
        while len(running) < 2 * max(pool.workers(), 1) and (task := next_task()) is not None:
            running[pool.submit(task)] = task, 1
        if is_finished() or not running:
            return
        if time.monotonic() - ticked > _TICK_SECONDS:
            tick(pool.workers())
            ticked = time.monotonic()
        for future in wait(running, _TICK_SECONDS, FIRST_COMPLETED).done:
            task, attempt = running.pop(future)
            try:
                outcomes = future.result()
            except Exception as error:  # not a plugin's: a supervisor reports those as outcomes
                if attempt == _ATTEMPTS:
                    raise workers_lost(error) from error
                running[pool.submit(task)] = task, attempt + 1
                continue
            if isinstance(outcomes, str):  # a cluster's worker has another version
                raise InputError(outcomes)
            yield from outcomes


def run_steps(pool: Pool, steps: Iterable[Step], tick: Tick) -> Iterator[Outcome]:
    """Independent steps, each as a task of its own."""
    tasks = ([step] for step in steps)
    return run_tasks(pool, lambda: next(tasks, None), lambda: False, tick)


class Scheduler:
    """Chooses the next task. A series waits in at most one of its queues, by its index."""

    def __init__(self, runs: list[SeriesRun], pool: Pool) -> None:
        self._runs, self._pool = runs, pool
        self._index = {run.key: index for index, run in enumerate(runs)}
        self._unfinished = set(range(len(runs)))
        self._predictions: deque[Step] = deque()
        # A series' first batch goes alone, since its cost is unknown. A detector gets one such at a
        # time until it has answered, so that one which hangs leaves the other workers free.
        self._held: dict[int, list[int]] = defaultdict(list)
        for index, run in enumerate(runs):
            self._held[run.key.detector].append(index)
        # Workers begin with the detectors named last, which tend to be slowest, also to compile.
        # They go on from the front, since a neighbour of those may wait for the same kernels.
        firsts = sorted(indices.pop(0) for indices in self._held.values())
        rest = max(len(firsts) - max(pool.workers(), 1), 0)
        self._firsts = firsts[:rest][::-1] + firsts[rest:]  # taken from the end
        self._unstarted: list[int] = []
        # For each link, a heap of (trials issued, index). The links take turns.
        self._ready: dict[int, list[tuple[int, int]]] = {}
        self._queued: set[int] = set()
        self._seconds = [0.0] * len(runs)
        self._seconds_left = 0.0

    def run(self, tick: Tick) -> None:
        for outcome in run_tasks(self._pool, self._next_task, lambda: not self._unfinished, tick):
            index = self._index[outcome.step.key]
            self._runs[index].receive(outcome)
            self._review(index, may_go_on=True)
        counts = [step for run in self._runs if (step := run.next_count())]
        for outcome in run_steps(self._pool, counts, tick):
            self._runs[self._index[outcome.step.key]].receive(outcome)

    def _review(self, index: int, may_go_on: bool) -> None:
        """Bring the queues up to date after a series has changed."""
        run = self._runs[index]
        if run.tally.trials or not run.is_running:
            for held in self._held.pop(run.key.detector, ()):
                heapq.heappush(self._unstarted, held)
        if step := run.next_prediction():
            self._predictions.append(step)
        if run.is_finished:
            self._unfinished.discard(index)
        if may_go_on and run.is_running and index not in self._queued:
            self._queued.add(index)
            heapq.heappush(self._ready.setdefault(run.key.link, []), (run.issued, index))
        seconds = run.seconds_unissued
        self._seconds_left += seconds - self._seconds[index]
        self._seconds[index] = seconds

    def _take(self, index: int) -> Step | None:
        batch = self._runs[index].next_batch()
        self._review(index, may_go_on=batch is not None)
        return batch

    def _next_task(self) -> Task | None:
        while self._firsts or self._unstarted or self._predictions or self._ready:
            if self._firsts or self._unstarted:
                index = self._firsts.pop() if self._firsts else heapq.heappop(self._unstarted)
                if batch := self._take(index):
                    return [batch]
            elif self._predictions:
                return [self._predictions.popleft()]
            elif batches := self._gather(next(iter(self._ready))):
                return batches
        return None

    def _gather(self, link: int) -> list[Step]:
        """The batches that are furthest behind, so that detectors and SNRs share each block."""
        # Tasks shrink towards the end, so that the workers finish together.
        share = self._seconds_left / (2 * max(self._pool.workers(), 1))
        seconds = min(max(share, _TASK_SECONDS / 16), _TASK_SECONDS)
        heap, batches = self._ready[link], list[Step]()
        while heap and seconds > 0 and len(batches) < _MOST_BATCHES:
            _, index = heapq.heappop(heap)
            self._queued.remove(index)
            if batch := self._take(index):
                batches.append(batch)
                seconds -= len(batch.trials) * self._runs[index].cost
        del self._ready[link]
        if heap:
            self._ready[link] = heap  # now last in the order of turns
        return batches
