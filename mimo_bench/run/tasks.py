"""What travels between the scheduler and the workers."""

from __future__ import annotations

import traceback
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from mimo_bench.errors import one_line
from mimo_bench.run.job import SeriesKey

if TYPE_CHECKING:  # the command starts a worker before it imports NumPy
    from mimo_bench.plugin.data_files import DataFile
    from mimo_bench.run.workspace import Workspace


@dataclass(frozen=True)
class Step(ABC):
    """Some work on a series. `trials` are those that it runs, if any."""

    key: SeriesKey
    trials: range

    @abstractmethod
    def run(self, workspace: Workspace) -> object:
        """Its result or a `Failure`. What it raises becomes a `Failure` too."""

    def time_limit(self, timeout: float | None) -> float | None:
        """How long a plugin may keep control, given `--timeout`."""
        return timeout

    def trial_by_trial(self) -> Step:
        """The same work, with a call of the plugin for each trial."""
        return self


class Failure(NamedTuple):
    """A plugin failed on these trials: on one, if it fails on that alone too."""

    trials: range
    reason: str
    traceback: str | None = None


class Outcome(NamedTuple):
    """A step with its result, and the data files that plugins opened for it."""

    step: Step
    result: object
    files: Mapping[str, DataFile] = {}


Task = Sequence[Step]  # one trip to a worker


def perform(task: Task, workspace: Workspace) -> list[Outcome]:
    """In a worker. After a step has failed, the later ones of its series are left out."""
    outcomes, failed = [], set()
    for index, step in enumerate(task):
        if step.key not in failed:
            workspace.begin(index)
            try:
                result = step.run(workspace)
            except BaseException as error:  # even sys.exit() is only this plugin's failure
                result = failure(step.trials, error)
            if isinstance(result, Failure):
                failed.add(step.key)
            outcomes.append(Outcome(step, result, workspace.files(step.key)))
    return outcomes


def failure(trials: range, error: BaseException) -> Failure:
    return Failure(trials, one_line(error), "".join(traceback.format_exception(error))[-8000:])
