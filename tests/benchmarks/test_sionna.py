"""Our detectors beside Sionna's, on the same 16-QAM instances and one core.

Sionna runs in its default single precision, at the batch size that suits it best on this machine.
Converting the instances to its tensors is not timed. Ours run in the host's batches.
"""

import time
from dataclasses import dataclass, replace

import numpy as np
import pytest

from mimo_bench import Detector
from mimo_bench_detectors.ep import ExpectationPropagation
from mimo_bench_detectors.kbest import KBest
from mimo_bench_detectors.ml import MaximumLikelihood
from mimo_bench_detectors.mmse import Mmse
from tests.detectors.algebra.systems import nearest
from tests.peers import sionna_peer
from tests.support import link_of


@dataclass(frozen=True)
class Race:
    ours: Detector
    target: int
    on_epyc: int | None = None
    n: int = 16
    m: int = 16
    snr_db: int = 20
    trials: int = 2048
    peer_batches: tuple[int, ...] = (64, 128, 256, 512, 1024)
    peer_rounds: int = 7
    peer_trials: int = 2048

    @property
    def group(self):
        return f"{self.ours.name}, {self.m}x{self.n} 16-QAM, {self.snr_db} dB, {self.trials} trials"

    def batches(self):
        """The host's problems, and the levels that were sent."""
        link = link_of(n=self.n, m=self.m, modulation="16qam")
        problems, sent = zip(*link.batches(self.snr_db, self.trials), strict=True)
        return problems, np.concatenate(sent)


SMALL = {"n": 4, "m": 4, "snr_db": 16, "peer_batches": (1, 2, 4, 8), "peer_rounds": 3}
TALL = {"n": 32, "m": 64, "snr_db": 12, "trials": 512, "peer_batches": (16, 32, 64, 128, 256)}
RACES = {
    "ml": Race(MaximumLikelihood(), 6000, trials=4096, peer_trials=256, **SMALL),
    "kbest": Race(KBest(k=16), 10),
    "ep": Race(ExpectationPropagation(max_iter=10), 20),
    "mmse": Race(Mmse(), 12),
    "kbest 64x32": Race(KBest(k=16), 13, 15, **TALL),
    "ep 64x32": Race(ExpectationPropagation(max_iter=10), 12, 15, **TALL),
    "mmse 64x32": Race(Mmse(), 10, 15, **TALL),
}


def seconds_per_trial(peer, problem, size):
    one_batch = sionna_peer.batches(problem, size)[:1]
    times = []
    for _ in range(3):
        start = time.process_time()
        sionna_peer.run(peer, one_batch)
        times.append(time.process_time() - start)
    return min(times) / size


@pytest.mark.parametrize("side", ["sionna", "ours"])
@pytest.mark.parametrize("name", RACES)
def test_race(benchmark, name, side):
    race = RACES[name]
    problems, sent = race.batches()
    benchmark.group = race.group
    if side == "sionna":
        decided = time_sionna(benchmark, race, problems)
    else:
        rival = f"test_race[{name}-sionna]"
        benchmark.extra_info["beside"] = {rival: race.target}
        benchmark.extra_info["on_epyc"] = {rival: race.on_epyc} if race.on_epyc else {}
        decided = time_ours(benchmark, race, problems)
    wrong = (decided != sent[: len(decided)]).reshape(len(decided), 2, race.n).any(axis=1)
    benchmark.extra_info.update(ser=round(wrong.mean(), 4), units=len(decided))
    assert wrong.mean() < 0.3  # a guess is wrong 15 times in 16


def time_sionna(benchmark, race, problems):
    H, y = (np.concatenate([getattr(each, name) for each in problems]) for name in ("H", "y"))
    problem = replace(problems[0], H=H[: race.peer_trials], y=y[: race.peer_trials])
    sionna_peer.torch.set_num_threads(1)
    peer = sionna_peer.detector(race.ours.name, race.n)
    size = min(race.peer_batches, key=lambda size: seconds_per_trial(peer, problem, size))
    benchmark.extra_info["batch"] = size
    arguments = peer, sionna_peer.batches(problem, size)
    outputs = benchmark.pedantic(sionna_peer.run, arguments, rounds=race.peer_rounds)
    return sionna_peer.decisions(outputs, problem.levels)


def time_ours(benchmark, race, problems):
    softs = benchmark.pedantic(
        lambda: [race.ours.detect(each).soft for each in problems], rounds=100, warmup_rounds=1
    )
    return nearest(np.concatenate(softs), problems[0].levels)
