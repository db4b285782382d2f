"""Detectors whose rare error rates are known exactly."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.stats import chi2, norm, t

from mimo_bench import Detection, Detector


def zf_rate(m, n, modulation, snr_db):
    """Zero-forcing's bit error rate for real BPSK or complex QPSK: a tail of Student's t."""
    branches = m - n + 1
    freedom = branches * (2 if modulation == "qpsk" else 1)
    return t.sf(np.sqrt(branches * 10 ** (snr_db / 10) / n), freedom)


def zf_snr(m, n, modulation, rate):
    found = brentq(lambda snr: np.log(zf_rate(m, n, modulation, snr) / rate), -10, 199)
    return round(found, 2)


@dataclass(frozen=True)
class Floored(Detector):
    """Least squares on a real Gaussian channel, with every sign flipped in a share of the trials.

    Whether a trial is among them is decided by a statistic of its channel, or by its seed.
    """

    name = "floored"
    kind: str = "entry"
    share: float = 1e-6

    def detect(self, problem):
        H = problem.H
        soft = np.linalg.solve(H.mT @ H, H.mT @ problem.y[..., None])[..., 0]
        return Detection(np.where(self._is_rare(problem)[:, None], -soft, soft))

    def _is_rare(self, problem):
        z = problem.H.reshape(len(problem.H), -1) * np.sqrt(problem.scenario.n)
        count, share = z.shape[1], self.share
        match self.kind:
            case "entry":
                return z[:, 0] > norm.isf(share)
            case "strong":
                return (z**2).sum(axis=1) > chi2.isf(share, count)
            case "weak":
                return (z**2).sum(axis=1) < chi2.ppf(share, count)
            case "weak-column":
                column = z[:, :: problem.scenario.n]
                return (column**2).sum(axis=1) < chi2.ppf(share, column.shape[1])
            case "mean":
                return z.sum(axis=1) / np.sqrt(count) > norm.isf(share)
            case "slice":
                return np.abs(norm.cdf(z[:, 0]) - 0.7) < share / 2
            case "seed":
                return problem.seeds < share * 2.0**64


@dataclass(frozen=True)
class Upset(Detector):
    """Least squares on a real Gaussian channel, with every sign flipped in a share of the trials.

    These are told by the residual, or by the symbols that it finds. At
    a high SNR the residual is the noise.
    """

    name = "upset"
    kind: str = "large-noise"
    share: float = 1e-6

    def detect(self, problem):
        H, m = problem.H, problem.H.shape[1]
        soft = np.linalg.solve(H.mT @ H, H.mT @ problem.y[..., None])[..., 0]
        sent = problem.levels[np.abs(soft[..., None] - problem.levels).argmin(axis=2)]
        noise = (problem.y - np.einsum("bmn,bn->bm", H, sent)) / np.sqrt(problem.noise_var)
        is_rare = {
            "large-noise": (noise**2).sum(axis=1) > chi2.isf(self.share, m),
            "small-noise": (noise**2).sum(axis=1) < chi2.ppf(self.share, m),
            "spike": np.abs(noise).max(axis=1) > norm.isf(self.share / (2 * m)),
            "same-symbols": (sent == sent[:, :1]).all(axis=1),
            "outer-symbols": (np.abs(sent) == problem.levels[-1]).all(axis=1),
        }[self.kind]
        return Detection(np.where(is_rare[:, None], -soft, soft))


@dataclass(frozen=True)
class Sphere(Detector):
    """A textbook sphere decoder for BPSK, whose sphere is empty once in 1 / `eps` trials."""

    name = "sphere"
    eps: float = 1e-7

    def detect(self, problem):
        _, m, n = problem.H.shape
        vectors = np.array(list(itertools.product([1.0, -1.0], repeat=n)))
        distances = ((problem.y[:, :, None] - problem.H @ vectors.T) ** 2).sum(axis=1)
        is_inside = distances.min(axis=1) <= problem.noise_var * chi2.isf(self.eps, m)
        return Detection(vectors[np.where(is_inside, distances.argmin(axis=1), 0)])
