"""The measurement of `--soft`: the information rate that a detector's LLRs support.

For a bit b with the LLR L, let `x = (1 − 2b) L`. The generalised mutual information (GMI) of
bit-interleaved coded modulation is, per bit,

    max over s > 0 of  1 − E log₂(1 + exp(−s x))

True LLRs have their maximum at s = 1. A best s below 1 means that they are over-confident.
"""

import math
from dataclasses import dataclass

import numpy as np

from mimo_bench.link.link import Detected
from mimo_bench.scenario.constellation import label_bits
from mimo_bench.tally.statistics import TAIL, student_quantile, upper_bound_of_none
from mimo_bench.tally.tally import Totals
from mimo_bench.values import Json, Reals

_SCALES = 2.0 ** (np.arange(-30, 31) / 3)  # the values of s; each is twice the third before it
_UNSCALED = 30
_MOST_FACTORS = 512  # of up to 2 each, so that their product stays finite
# LLRs count as calibrated unless the best s gains this much a bit, and more than chance would.
_LEAST_GAIN, _LEAST_TOTAL_GAIN = 0.002, 10.0


@dataclass(frozen=True, eq=False)
class InformationSums:
    """`sums` is (2, scales): each trial's mean `log₂(1 + exp(−s x))`, then its square."""

    trials: int
    sums: Reals

    def __add__(self, other: "InformationSums") -> "InformationSums":
        return InformationSums(self.trials + other.trials, self.sums + other.sums)

    def to_json(self) -> Json:
        return {"trials": self.trials, "sums": self.sums.tolist()}

    @classmethod
    def from_json(cls, data: Json) -> "InformationSums":
        return cls(data["trials"], np.array(data["sums"]))


def measure_information(batch: Detected) -> Json:
    assert batch.problem.scenario is not None
    constellation = batch.problem.scenario.constellation
    llr = batch.answer.llr_or_signs(constellation)
    x = ((1.0 - 2.0 * label_bits(constellation, batch.sent)) * llr).reshape(batch.trials, -1)
    x = np.ascontiguousarray(x.T)  # trials along the last axis, so that products run in step

    # log(1 + exp(−s x)) = s max(−x, 0) + log(1 + exp(−s |x|)). Squaring doubles s, and one log of
    # a product stands for many logs.
    losses = np.multiply.outer(_SCALES, np.maximum(-x, 0).sum(axis=0))
    for first in range(0, len(x), _MOST_FACTORS):
        part = np.abs(x[first : first + _MOST_FACTORS])
        powers = [np.exp(-scale * part) for scale in _SCALES[:3]]
        for index in range(len(_SCALES)):
            power = powers[index % 3]
            losses[index] += np.log(np.prod(1 + power, axis=0))
            power *= power
    losses /= len(x) * math.log(2)
    sums = np.array([losses.sum(axis=1), np.square(losses).sum(axis=1)])
    hard = batch.trials if batch.answer.llr is None else 0
    return {"soft": InformationSums(batch.trials, sums), "hard_gmi_trials": hard}


def report_information(totals: Totals) -> Json:
    """Rates are in bits per symbol."""
    names = ("gmi", "gmi_ci", "gmi_unscaled", "llr_scale", "llr_confidence")
    sums: InformationSums | None = totals.tally.values.get("soft")
    if sums is None or not totals.is_valid or sums.trials < totals.tally.trials:
        return dict.fromkeys(names)
    trials, bits = sums.trials, totals.sent_bits / (totals.n * totals.uses)
    losses = sums.sums[0] / trials
    best, loss, scale = _least(losses)
    rate = min(max(1 - loss, 0.0), 1.0)

    # With reused channels, the variance between channels is at most that between trials.
    units = totals.channels or trials
    variance = max(sums.sums[1, best] - trials * losses[best] ** 2, 0.0) / max(trials - 1, 1)
    margin = student_quantile(units - 1, 1 - TAIL) * math.sqrt(variance / units) if units > 1 else 1
    # Rare errors carry much of the loss, so the lower end allows for some not seen yet.
    unseen = upper_bound_of_none(units) / (1 + totals.tally.erroneous_trials)
    interval = [bits * max(rate - margin - unseen, 0.0), bits * min(rate + margin, 1.0)]
    if totals.tally.total("hard_gmi_trials"):
        notes = ["has no LLRs, so its GMI is that of its hard decisions"]
        return dict.fromkeys(names) | {"gmi": bits * rate, "gmi_ci": interval, "notes": notes}

    gain = losses[_UNSCALED] - loss
    confidence = "over-confident" if scale < 1 else "under-confident"
    if gain < _LEAST_GAIN or gain * trials * totals.n * totals.uses < _LEAST_TOTAL_GAIN:
        confidence = "calibrated"
    elif best == 0 and rate == 0:
        confidence = "wrong sign"
    values = (bits * rate, interval, bits * (1 - float(losses[_UNSCALED])), scale, confidence)
    return dict(zip(names, values, strict=True))


def _least(losses: Reals) -> tuple[int, float, float]:
    """The index of the least loss, then the loss and s at the minimum between its neighbours."""
    best = int(losses.argmin())
    if not 3 <= best < len(losses) - 3 or losses[best] == 0:
        return best, float(losses[best]), float(_SCALES[best])
    curve = np.polyfit(np.arange(-3, 4), np.log(losses[best - 3 : best + 4]), 6)
    offsets = np.linspace(-1, 1, 801)
    values = np.polyval(curve, offsets)
    return best, math.exp(values.min()), float(_SCALES[best] * 2 ** (offsets[values.argmin()] / 3))
