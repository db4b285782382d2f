"""Problems to count on, and ways to write a detector."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from mimo_bench import Detection, Detector, Problem, Scenario
from mimo_bench.operations.count import count
from mimo_bench.scenario.scenario import real_channel, real_symbols
from mimo_bench_detectors import mimo_detectors
from tests.detectors.algorithm_versions import OPTIONS


def problem_of(n=4, m=6, modulation="16qam", snr_db=12, trials=2, wants_llr=False, **more):
    scenario = Scenario(n=n, m=m, snr_db=snr_db, modulation=modulation, **more)
    rng = np.random.default_rng(n * m)

    def normal(*shape):
        parts = rng.standard_normal((2, trials, *shape))
        return (parts[0] + 1j * parts[1]) / 2**0.5 if scenario.complex_channel else parts[0]

    H, sent = normal(m, n) / n**0.5, rng.choice(scenario.constellation.points, (trials, n))
    y = np.einsum("bmn,bn->bm", H, sent) + 10 ** (-snr_db / 20) * normal(m)
    H, y = real_channel(H, scenario), real_symbols(y, scenario.complex_channel)
    seeds = np.arange(trials, dtype=np.uint64)
    more = {"seeds": seeds, "scenario": scenario, "wants_llr": wants_llr}
    return Problem(H, y, scenario.noise_var, scenario.levels, **more)


def vectors_of(problem):
    rows = [slice(i, i + 1) for i in range(len(problem.y))]
    return [replace(problem, H=problem.H[i], y=problem.y[i], seeds=problem.seeds[i]) for i in rows]


def counted(detector, problem=None):
    detector = detector() if isinstance(detector, type) else detector
    vectors = vectors_of(problem or problem_of())
    detector.warm_up(vectors[0])
    return count(detector, vectors)


@dataclass(frozen=True)
class Doing(Detector):
    """Gives the real `H` and `y` of its one trial to `work`, and decides for nothing."""

    name = "doing"
    work: object

    def detect(self, problem):
        self.work(problem.H[0], problem.y[0])
        return Detection(np.zeros_like(problem.H[:, 0]))


BUNDLED = {cls.name: cls for cls in mimo_detectors()}
SYSTEMS = {
    "real": {"n": 12, "m": 16, "modulation": "bpsk", "snr_db": 6},
    "qam": {"n": 6, "m": 8, "modulation": "16qam", "snr_db": 12},
    "psk": {"n": 6, "m": 8, "modulation": "8psk", "snr_db": 12},
    "real on complex": {"n": 10, "m": 12, "modulation": "4pam", "complex_channel": True},
    "wide": {"n": 10, "m": 8, "modulation": "qpsk", "snr_db": 12},
}


def cases(*names):
    for name in names:
        for options in [{}, *OPTIONS.get(name, [])]:
            for system, sizes in SYSTEMS.items():
                detector, scenario = BUNDLED[name](**options), problem_of(**sizes).scenario
                lacks_levels = detector.needs_levels and not len(scenario.levels)
                if not (lacks_levels or detector.declines(scenario)):
                    yield pytest.param(detector, system, id=f"{name} {options} {system}")


def on_real_tree(case):
    detector, system = case.values
    search = getattr(detector, "_search", detector)
    return search._searches_levels(problem_of(**SYSTEMS[system]))
