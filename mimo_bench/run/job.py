"""What a worker is told once, and how a step names a series in it."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:  # the command starts a worker before it imports NumPy
    from mimo_bench.estimators.estimator import Estimator
    from mimo_bench.plugin.packing import PackedHolder, PackedPlugin


@dataclass(frozen=True)
class Job:
    """All that a worker needs besides its tasks. It is sent to each worker once.

    Attributes:
        links: each `Link`, without its plugins, which are among `link_plugins`.
        host, sampler: the host's digest and the `sampler_mark`, which a worker checks.
    """

    detectors: Sequence[PackedPlugin]
    links: Sequence[PackedHolder]
    link_plugins: Sequence[PackedPlugin]
    estimator: Estimator
    timeout: float | None
    host: str
    sampler: str
    id: str = field(default_factory=lambda: uuid.uuid4().hex)


class SeriesKey(NamedTuple):
    """A series within a job: the indices of its detector and its link, and its SNRs."""

    detector: int
    link: int
    snrs: tuple[float, ...]
