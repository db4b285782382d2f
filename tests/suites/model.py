"""Links with closed forms, quick enough to run the search and the ranking on hundreds of seeds.

Each sends bits through a linear detector, which errs where its noise exceeds the root of the SNR. A
`Lossy` detector adds noise of its own, which costs it exactly `loss_db`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from mimo_bench.estimators.estimator import StoppingRules
from mimo_bench.suites.counts import Counted, Curve, Errors
from mimo_bench.suites.search import Search
from tests.support import link_of

BITS, BATCH = 4, 256


@dataclass(frozen=True)
class Lossy:
    """Those that differ only in `salt` are equally good.

    `floor_db` caps the SNR that it sees, and at the SNRs in `broken` it sees only 0 dB.
    """

    loss_db: float = 0.0
    salt: int = 0
    floor_db: float = np.inf
    broken: range = range(0)

    def noisier(self, noise, seed):
        own = np.random.default_rng([seed, 1 + self.salt]).standard_normal(noise.shape)
        return noise + np.sqrt(10 ** (self.loss_db / 10) - 1) * own


@dataclass(frozen=True)
class Fading:
    """The four bits of a trial share a gain with `branches` real branches, so errors come in
    bursts. The bit error rate is Student's tail. All models of a seed share its random numbers."""

    branches: int = 4
    target: float = 1e-2
    grid: tuple = tuple(range(31))
    min_errors: int = 200
    max_trials: int = 2**14
    channels: int | None = None

    def needed(self, detector):
        return 20 * np.log10(-stdtrit(self.branches, self.target)) + detector.loss_db

    def noises(self, seed, detectors):
        """For each detector, (trials, bits) at 0 dB."""
        rng, trials = np.random.default_rng(seed), self.max_trials
        noise = rng.standard_normal((trials, BITS))
        branches = rng.standard_normal((self.branches, self.channels or trials))
        gain = np.resize(np.sqrt(np.mean(branches**2, axis=0)), trials)[:, None]
        return {label: each.noisier(noise, seed) / gain for label, each in detectors.items()}

    def counted(self, seed, detectors):
        noises = self.noises(seed, detectors)

        def errors(place, rules):
            detector = detectors[place.label]
            snr_db = 0 if place.snr_db in detector.broken else place.snr_db
            limit = (10 ** (-snr_db / 10) + 10 ** (-detector.floor_db / 10)) ** -0.5
            wrong = (noises[place.label][: rules.trials] > limit) @ np.ones(BITS, int)
            last = np.flatnonzero(wrong)[(rules.min_errors or rules.trials) - 1 :]
            stop = (last[0] // BATCH + 1) * BATCH if len(last) else rules.trials
            return Errors.of([wrong[:stop]], BITS, self.channels)

        found = Search(self.target, StoppingRules(self.max_trials, self.min_errors), BITS).run(
            dict.fromkeys(detectors, self.grid),
            lambda wanted: {place: errors(place, rules) for place, rules in wanted.items()},
        )
        curves = tuple(Curve(label, label, tuple(points)) for label, points in found.items())
        return Counted("", curves, self.needed(Lossy()))


@dataclass(frozen=True)
class ZeroForcing(Fading):
    """The host's own instances: BPSK from four antennas with the correlation `tx`."""

    tx: float = 0.0

    @cached_property
    def link(self):
        return link_of(n=BITS, m=BITS + self.branches - 1, channel=f"kronecker:tx={self.tx},rx=0")

    def needed(self, detector):
        lags = np.abs(np.subtract.outer(range(BITS), range(BITS)))
        gains = self.branches / BITS / np.diag(np.linalg.inv(self.tx**lags))

        def excess(snr_db):
            return stdtr(self.branches, -np.sqrt(gains * 10 ** (snr_db / 10))).mean() - self.target

        return brentq(excess, -10, 60) + detector.loss_db

    def noises(self, seed, detectors):
        link = replace(self.link, seed=seed)
        batches = list(link.batches(0.0, self.max_trials))
        H, y = (np.concatenate([getattr(p, name) for p, _ in batches]) for name in "Hy")
        x = batches[0][0].levels[np.concatenate([sent for _, sent in batches])]
        noise = y - np.einsum("bmn,bn->bm", H, x)
        filters = np.linalg.solve(H.swapaxes(1, 2) @ H, H.swapaxes(1, 2))
        return {
            label: -np.einsum("bnm,bm->bn", filters, each.noisier(noise, seed)) / x
            for label, each in detectors.items()
        }
