"""What travels between the scheduler and the workers."""

import uuid
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mimo_bench.plugin.data_files import DataFile
from mimo_bench.plugin.packing import PackedPlugin
from mimo_bench.store.series import Fit
from mimo_bench.tally.tally import BatchResult

# A series, by its place in a job: the index of its detector, that of its source, and its SNR.
# For splitting the last is the tuple of all its SNRs.
Place = tuple[int, int, Any]


@dataclass(frozen=True)
class Job:
    """All that a worker needs besides its tasks. It is sent to each worker once.

    Attributes:
        sources: the arguments of each `Source`. Its channel and its code are packed.
        host, sampler: the digest of the host's code and the `sampler_mark`, for a worker to check.
    """

    detectors: list[PackedPlugin]
    sources: list[dict[str, Any]]
    timeout: float | None
    host: str
    sampler: str
    id: str = field(default_factory=lambda: uuid.uuid4().hex)

    def plugins_of(self, source: int) -> list[PackedPlugin]:
        return [each for each in self.sources[source].values() if isinstance(each, PackedPlugin)]


class Batch(NamedTuple):
    """Trials `start` to `stop` of a series: one call of its detector, or one call per trial."""

    place: Place
    start: int
    stop: int
    metrics: frozenset[str]
    singly: bool = False


class Failure(NamedTuple):
    """The detector failed on trials `start` to `stop`: one trial, if it fails alone too."""

    start: int
    stop: int
    reason: str
    traceback: str | None = None


class Question(NamedTuple):
    """A request for a series' prediction, with this many iterations.

    It comes back with the fields of a `Prediction`, or with a note that says why there is none.
    """

    place: Place
    iterations: int
    prediction: dict[str, Any] | None = None
    note: str | None = None


class Training(NamedTuple):
    """A request to train the detector of `place` on its source, over this range of SNRs."""

    place: Place
    snrs: tuple[float, float]


Task = list[Batch] | Question | Training
# With each outcome come the data files that the plugin opened for it.
Outcome = tuple[Place, BatchResult | Failure | Question | Fit, dict[str, DataFile]]
