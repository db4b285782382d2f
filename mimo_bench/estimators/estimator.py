"""What every estimator does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple

from mimo_bench.link.link import Block, Link, Timer
from mimo_bench.link.receiver import Receiver
from mimo_bench.parameters import Parameters
from mimo_bench.plugin.answer import Theory
from mimo_bench.store.series import ScenarioRecord, Series
from mimo_bench.tally.tally import BatchResult, Tally
from mimo_bench.values import Json


class StoppingRules(NamedTuple):
    """A series stops at whichever comes first. `max_time` is in seconds of worker time."""

    trials: int
    min_errors: int | None = None
    max_time: float | None = None
    precision: float | None = None


class Estimate(NamedTuple):
    """What one row reports: a series at a single SNR, and the fields measured of it."""

    series: Series
    fields: Json


class Estimator(ABC):
    """Its trials are independent and numbered from 0, and their tallies add.

    Attributes:
        rule: the name of its own stopping rule.
        extras: what a stored batch must have measured, to be used again.
        can_replay: whether `mimo-bench replay` repeats its trials.
    """

    rule: ClassVar[str]
    extras: ClassVar[frozenset[str]] = frozenset()
    can_replay: ClassVar[bool] = False

    _drawn: tuple[Link, Block] | None = None

    def block(self, link: Link, trial: int) -> Block:
        """The link's block that holds `trial`. It is kept, since the next batch often shares it."""
        if self._drawn is None or self._drawn[0] is not link or trial not in self._drawn[1].trials:
            self._drawn = None  # let a large block go before the next is drawn
            self._drawn = link, link.draw(trial)
        return self._drawn[1]

    @abstractmethod
    def rules(self, parameters: Parameters) -> StoppingRules:
        """The rules that these parameters ask for."""

    @abstractmethod
    def channels_held(self, link: Link) -> int:
        """How many channel matrices a worker holds at once. Raises for a link it cannot use."""

    @abstractmethod
    def scenarios(self, records: Sequence[ScenarioRecord]) -> Sequence[ScenarioRecord]:
        """The scenarios of the series that measure one detector on one link at these SNRs."""

    @abstractmethod
    def batch_end(self, link: Link, trial: int) -> int:
        """Where the batch of `trial` ends."""

    @abstractmethod
    def measure(
        self,
        receiver: Receiver,
        snrs: Sequence[float],
        trials: range,
        extras: frozenset[str],
        timer: Timer,
    ) -> BatchResult:
        """Run one batch, in a worker."""

    @abstractmethod
    def trials_needed(self, tally: Tally, snrs: Sequence[float], rules: StoppingRules) -> float:
        """How many trials its own rule will probably take; no more than have run if it is met."""

    @abstractmethod
    def theory(self, by_snr: Sequence[Theory]) -> Theory:
        """What a series keeps of its predictions."""

    @abstractmethod
    def progress(self, tally: Tally, scenario: ScenarioRecord) -> dict[str, float]:
        """The figures to show of a running series."""

    @abstractmethod
    def estimates(
        self, series: Series, batches: Callable[[], Iterable[BatchResult]], extras: frozenset[str]
    ) -> list[Estimate]:
        """The rows of a stored series."""
