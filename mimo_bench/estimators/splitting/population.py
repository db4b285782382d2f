"""One population: an independent estimate of a detector's whole curve.

Let F(s) be the instances that the detector gets wrong at the SNR s. For any two SNRs

    P(F(next)) = P(F(s)) · P(F(next) | F(s)) / P(F(s) | F(next))

(the ratio that Bravyi and Vargo use for quantum codes). Plain sampling gives P(F) where errors are
common. Each step then keeps the instances that still fail at a higher SNR, copies them up to the
full population, and moves the copies apart without leaving F.
"""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mimo_bench.errors import DetectorError
from mimo_bench.estimators.splitting.floor import FloorSearch
from mimo_bench.estimators.splitting.instances import Instances, Population
from mimo_bench.link.link import ESTIMATOR, Timer, block_size
from mimo_bench.link.receiver import Receiver
from mimo_bench.parameters import SNR_LIMITS
from mimo_bench.plugin.answer import reason_to_skip
from mimo_bench.scenario.constellation import draw_symbols
from mimo_bench.scenario.scenario import Scenario
from mimo_bench.tally.error_rates import count_errors
from mimo_bench.tally.tally import BatchResult, Counts, Moments, Tally
from mimo_bench.values import Array, Json

# Tuned on zero-forcing at 3 x 5 and 6 x 6, with seeds from 1000.
_SIZE, _LEAST_SIZE, _MOST_ENTRIES = 500, 100, 2**22
_COMMON = 0.15  # the share of wrong vectors from which plain sampling starts a population
_SURVIVAL = 0.35  # the share that a step aims to keep
_ACCEPTANCE = 0.35
_ROUND = ("w", "z", "w", "z", "w", "z", "sent")  # the moves between two checks of the mixing
_MOST_ROUNDS = 5
# The correlation of "fails at the next SNR" before and after the moves: aimed at, and tolerated.
_MIXED, _UNMIXED = 0.3, 0.75
_LEAST_OVERLAP = 0.5  # of the failures at one SNR that also fail at the one before
_LOWEST_RATE = 1e-15
_CHECK_SHARE = 0.25  # of the detector calls, spent again on the search for a floor


def population_size(scenario: Scenario) -> int:
    return min(max(_MOST_ENTRIES // math.prod(scenario.shape), _LEAST_SIZE), _SIZE)


class PopulationRun:
    """Population number `index`. It depends on the seed, the scenario and that number alone."""

    def __init__(self, receiver: Receiver, instances: Instances, index: int, timer: Timer) -> None:
        self._receiver, self._instances = receiver, instances
        self._index, self._timer = index, timer
        self._rng = instances.link.rng(index, ESTIMATOR)
        self._size = population_size(instances.scenario)
        self._steps = {"w": 0.5, "z": 0.5}  # β of each kind of move
        self._calls, self._flags = 0, Counter[str]()

    def run(self, snrs: Sequence[float], extras: frozenset[str]) -> BatchResult:
        """`snrs` ascend. The tally's names end in the index of the SNR."""
        values: Json = {}
        snr, rate, population = self._start(snrs[0])
        step, is_unmixed = 1.0, False
        for index, goal in enumerate(snrs):
            while snr < goal and rate:
                if rate < _LOWEST_RATE:
                    values[f"too_rare:{index}"], rate = 1, 0.0
                    break
                population, following, share, correlation = self._step(population, snr, goal, step)
                if following < goal:  # a step cut short by a goal says little about the slope
                    aim = math.log(_SURVIVAL) / math.log(min(max(share, 0.01), 0.99))
                    step = (following - snr) * min(max(aim, 0.5), 3.0)
                overlap = 1.0
                if share:
                    population = self._moved(self._resampled(population), following)
                    overlap = float(np.mean(self._errors(population, snr)[0] > 0))
                is_unmixed |= correlation > _UNMIXED or overlap < _LEAST_OVERLAP
                snr, rate = following, rate * share / max(overlap, 1 / self._size)
            scenario = self._instances.scenario
            sizes = {
                "bit_errors": scenario.n * scenario.constellation.bits,
                "symbol_errors": scenario.n,
            }
            shares = [
                population[name].mean() / size if rate else 0.0 for name, size in sizes.items()
            ]
            for name, share in zip(("p_err", "ser", "ver"), (*shares, 1.0), strict=True):
                values[f"{name}:{index}"] = Moments.of(np.array([rate * share]))
            values[f"unmixed:{index}"] = int(is_unmixed)
            if rate * self._size > 0.5:  # plain sampling reaches this far
                sample = self._instances.fresh(self._rng, self._size)
                values[f"plain_errors:{index}"] = int(
                    np.count_nonzero(self._errors(sample, goal)[0])
                )
                values[f"plain_trials:{index}"] = self._size
        values |= self._search_for_floor(snrs[-1], max(rate, _LOWEST_RATE))
        values |= {"calls": self._calls} | {
            f"flag:{name}": n for name, n in self._flags.items() if n
        }
        logs = tuple(math.log(values[f"ver:{i}"].total + 1e-300) for i in range(len(snrs)))
        start, packed = self._index, BatchResult.pack([np.array([self._calls])])
        return BatchResult(start, start + 1, Tally(1, values), extras, ("calls",), packed, logs)

    def _errors(self, population: Population, snr: float) -> tuple[Counts, Counts]:
        """The wrong bits and the wrong symbols of each instance."""
        receiver, block = self._receiver, self._instances.block(population)
        if reason := reason_to_skip(receiver.detector, receiver.link.at(snr)):
            raise DetectorError(
                f"splitting needs it at {snr:.3g} dB too, which it declines: {reason}"
            )
        detected = receiver.detect(block, block.trials, snr, timer=self._timer)
        self._calls += detected.trials
        self._flags.update(
            {name: int(marks.sum()) for name, marks in detected.answer.flags.items()}
        )
        return count_errors(detected)

    def _failing(self, population: Population, snr: float) -> tuple[Population, NDArray[np.bool_]]:
        """The population with its errors at this SNR, and which instances have any."""
        bits, symbols = self._errors(population, snr)
        return population | {"bit_errors": bits, "symbol_errors": symbols}, bits > 0

    def _start(self, snr: float) -> tuple[float, float, Population]:
        """An SNR with many errors, their rate there, and a population of them."""
        drop = 1.0
        while (
            share := np.mean(self._errors(self._instances.fresh(self._rng, 100), snr)[0] > 0)
        ) < _COMMON:
            if snr <= SNR_LIMITS[0]:
                raise DetectorError("makes too few errors at any SNR for splitting to start")
            snr, drop = max(snr - drop, SNR_LIMITS[0]), min(1.5 * drop, 6.0)
        # New samples, since those above were chosen for having many errors.
        batches, found = math.ceil(0.6 / share), []
        for _ in range(batches):
            found.append(_rows(*self._failing(self._instances.fresh(self._rng, self._size), snr)))
        failing = {name: np.concatenate([each[name] for each in found]) for name in found[0]}
        rate = len(failing["w"]) / (batches * self._size)
        return snr, rate, self._moved(self._resampled(failing), snr) if rate else failing

    def _step(
        self, population: Population, snr: float, goal: float, step: float
    ) -> tuple[Population, float, float, float]:
        """Mix at `snr`, then go up by about `step`. Returns the survivors, their SNR, their share,
        and how much the last mixing left their survival correlated with that before it."""
        following = goal if goal - snr < 1.3 * step else snr + step
        before = self._errors(population, following)[0] > 0
        while before.mean() < _SURVIVAL / 4 and following - snr > 1e-3:
            following = (snr + following) / 2
            before = self._errors(population, following)[0] > 0
        for _ in range(_MOST_ROUNDS):
            population = self._moved(population, snr)
            there, after = self._failing(population, following)
            # Where nearly all survive, the step loses nothing that mixing could restore.
            varies = 0 < before.mean() < 0.9 and 0 < after.mean() < 1
            correlation = float(np.corrcoef(before, after)[0, 1]) if varies else 0.0
            if correlation < _MIXED:
                break
        return _rows(there, after), following, float(after.mean()), correlation

    def _resampled(self, population: Population) -> Population:
        """Each instance is copied equally often, as nearly as the size allows."""
        return _rows(population, np.resize(self._rng.permutation(len(population["w"])), self._size))

    def _moved(self, population: Population, snr: float) -> Population:
        """Each move leaves the plain distribution as it is, and is accepted if the error stays."""
        rng, instances = self._rng, self._instances
        for kind in _ROUND:
            if kind == "sent":  # one symbol's index anew, and the detector's seed
                scenario, sent = instances.scenario, population["sent"].copy()
                place = np.arange(len(sent)), rng.integers(sent.shape[1], size=len(sent))
                sent[place] = draw_symbols(scenario.constellation, rng, len(sent), scenario.n)[
                    place
                ]
                change = {"sent": sent, "seeds": rng.bit_generator.random_raw(len(sent))}
            elif old := population[kind].size:
                # Steps of several sizes, since some instances lie deeper in F than others.
                beta = np.minimum(
                    self._steps[kind] * 2 ** rng.uniform(-1.5, 1.5, (self._size, 1)), 1
                )
                moved = rng.standard_normal(old).reshape(self._size, -1)
                moved *= beta
                moved += np.sqrt(1 - beta**2) * population[kind]
                change = instances.channels(moved) if kind == "z" else {"w": moved}
            else:
                continue
            proposed, accepted = self._failing(population | change, snr)
            for name in (*change, "bit_errors", "symbol_errors"):
                proposed[name][~accepted] = population[name][~accepted]
            population = proposed
            if kind != "sent":
                factor = math.exp(2.5 * (accepted.mean() - _ACCEPTANCE))
                self._steps[kind] = min(max(self._steps[kind] * factor, 1e-12), 2.0)
        return population

    def _search_for_floor(self, snr: float, rate: float) -> Json:
        """The weights of the failures that it finds: their sums, and how many there are of each
        power of 2. A floor below a tenth of `rate` would not matter."""
        search, weighted = FloorSearch(self._instances, rate / 10), []
        trials = self._size * math.ceil(_CHECK_SHARE * self._calls / self._size)
        most = max(block_size(self._instances.scenario), self._size)
        for first in range(0, trials, most):
            population, weights = search.draw(self._rng, min(most, trials - first))
            weighted.append(weights[self._errors(population, snr)[0] > 0])
        found = np.concatenate(weighted)
        powers = Counter(np.floor(np.log2(found[found > rate])).astype(int).tolist())
        sums = {"floor": Moments.of(np.append(found, 0.0)), "floor_trials": trials}
        return sums | {f"floor_weight:{power}": count for power, count in powers.items()}


def _rows(population: Population, rows: Array) -> Population:
    return {name: array[rows] for name, array in population.items()}
