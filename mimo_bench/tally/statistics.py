"""Intervals for error rates, paired tests, and the SNR at which a curve meets a target.

Errors come in clusters. The independent unit is a trial, or all the trials of one channel when
channels are reused. A 95 % interval is Clopper and Pearson's, taken at the number of independent
bits that would give the variance seen between units (Korn and Graubard, 1998). The upper end first
adds one more erroneous unit (Fay and Feuer, 1997), since a few errors say little about how large a
cluster can be.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtri, stdtrit

from mimo_bench.tally.tally import Moments

TAIL = 0.025
Z = float(ndtri(1 - TAIL))

Interval = tuple[float, float]


def upper_bound_of_none(units: int) -> float:
    """How often something may still happen that did not in `units` independent tries."""
    return float(-np.expm1(np.log(TAIL) / units))


def student_quantile(freedom: float, probability: float) -> float:
    return float(stdtrit(freedom, probability))


def over_trials(errors: Moments, erroneous: int, trials: int, size: float) -> Interval:
    """For `trials` of `size` bits (or symbols) each, of which `erroneous` had any error."""
    scatter = (errors.squares * trials - errors.total**2) / trials
    return _interval(errors.total, trials * size, scatter, trials, erroneous, errors.largest)


def over_channels(errors: NDArray[np.int64], sizes: NDArray[np.int64]) -> Interval:
    """For the errors of each channel, among `sizes` bits (or symbols, or vectors) sent over it."""
    total, size = int(errors.sum()), int(sizes.sum())
    scatter = float(np.sum((errors - total / size * sizes) ** 2))
    erroneous = int(np.count_nonzero(errors))
    return _interval(total, size, scatter, len(errors), erroneous, int(errors.max()))


def _interval(
    total: int, size: float, scatter: float, units: int, erroneous: int, largest: int
) -> Interval:
    """`scatter` is the sum over units of (errors - rate * the unit's size)²."""
    if total == 0:
        return 0.0, upper_bound_of_none(units)
    each, rate = size / units, total / size
    if units == 1:  # Markov's inequality is all there is; it also floors the lower end below
        return TAIL * rate, 1 - TAIL * (1 - rate)
    # Student's t allows for an estimated variance. A unit that is one bit or vector needs none.
    shrink = 1.0 if size == units else (Z / stdtrit(units - 1, 1 - TAIL)) ** 2

    def effective(rate: float, size: float, scatter: float) -> float:
        binomial = rate * (1 - rate) * size
        return shrink * size * (binomial / scatter if scatter > binomial else 1)

    count = shrink * units if total == size else effective(rate, size, scatter)
    low = max(betaincinv(rate * count, (1 - rate) * count + 1, TAIL), TAIL * rate)

    # After k erroneous units, the added one has at least the share 1 / (k + 1)² of its bits wrong.
    extra = min(max(largest, each / (erroneous + 1) ** 2), each)
    raised = (total + extra) / (size + each)
    if raised >= 1:
        return float(low), 1.0
    count = effective(
        raised, size + each, scatter + (extra - rate * each) ** 2 * units / (units + 1)
    )
    high = betaincinv(raised * count, (1 - raised) * count, 1 - TAIL)
    return float(min(low, rate)), float(max(high, rate))


@dataclass
class Differences:
    """Sums of d, a detector's bit errors minus the baseline's, over independent units."""

    units: int = 0
    total: int = 0
    absolute: int = 0
    squares: float = 0.0
    wins: int = 0
    losses: int = 0

    def add(self, d: NDArray[np.int64]) -> None:
        self.units += len(d)
        self.total += int(d.sum())
        self.wins += int(np.count_nonzero(d < 0))
        self.losses += int(np.count_nonzero(d > 0))
        self.absolute += int(np.abs(d).sum())
        self.squares += float(np.square(d, dtype=np.float64).sum())

    def interval(self, bits: int, vector_bits: int) -> Interval:
        """A 95 % interval for the difference in error rate, `bits` having been compared.

        If the detectors are equally good, Σd / √Σd² is close to standard normal however the errors
        cluster. A continuity correction of one typical |d| holds the test's level when few
        units differ: it takes six of one sign, as the sign test does.

        A detector that seldom loses may lose in rare bursts, none of which has come yet. So each
        end allows for one unseen burst: a whole vector at first, and less with every loss seen.
        """
        if self.absolute == 0:
            bound = upper_bound_of_none(self.units)
            return -bound, bound
        correction = self.squares / self.absolute
        margin = Z * math.sqrt(self.squares) + correction
        if abs(self.total) > margin:
            # Once zero is ruled out, the same test about other values gives a closer interval.
            scatter = max(self.squares - self.total**2 / self.units, 0.0)
            margin = min(margin, Z * math.sqrt(scatter / (1 - Z**2 / self.units)) + correction)
        below, above = (
            max(vector_bits / (seen + 1) ** 2 - correction, 0) for seen in (self.wins, self.losses)
        )
        low, high = self.total - margin - below, self.total + margin + above
        return max(low / bits, -1.0), min(high / bits, 1.0)


def verdict(interval: Interval) -> str:
    low, high = interval
    return "better" if high < 0 else "worse" if low > 0 else "unresolved"


def crossing(snrs: Sequence[float], rates: Sequence[float], target: float) -> float | None:
    """Where `rates` falls to `target` for good, with log(rate) taken as linear between points.

    `snrs` ascends. None unless two neighbouring points with errors lie on either side of the
    target: a curve is never extrapolated.
    """
    above = [index for index, rate in enumerate(rates) if rate > target]
    if not above or above[-1] + 1 == len(rates) or rates[above[-1] + 1] == 0:
        return None
    i = above[-1]
    share = math.log(rates[i] / target) / math.log(rates[i] / rates[i + 1])
    return snrs[i] + share * (snrs[i + 1] - snrs[i])
