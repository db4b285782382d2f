"""`clup-anneal` beside `ep` and `clup-plt`, over enough trials to include hard ones."""

import time

import pytest

from mimo_bench_detectors import ClupAnneal, ClupPlt, ExpectationPropagation
from tests.detectors.algebra.systems import draw

# The scenario, the trials of a batch as the host forms it, the batches, the rival and the speed-up.
SYSTEMS = {
    "64x64": ((64, 64, 18.5, "16qam"), 16, 40, ExpectationPropagation(), 0.5),
    "n800": ((800, 640, 13, "bpsk"), 1, 30, ClupPlt(), 1),
}


@pytest.mark.benchmark(timer=time.process_time)
@pytest.mark.parametrize("who", ["clup-anneal", "rival"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_anneal(benchmark, system, who):
    scenario, trials, batches, detector, target = SYSTEMS[system]
    problems = [draw(*scenario, trials=trials, seed=seed).problem for seed in range(batches)]
    benchmark.group = f"clup-anneal and {detector.name}, {system}, {trials * batches} trials"
    if who == "clup-anneal":
        detector = ClupAnneal()
        benchmark.extra_info["beside"] = {f"test_anneal[{system}-rival]": target}
    detector.warm_up(problems[0])
    benchmark.pedantic(lambda: [detector.detect(problem) for problem in problems], rounds=3)
