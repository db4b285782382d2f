"""The convex detectors at the paper's size: n = 800, alpha = 0.8, and 13 dB unless stated."""

import os
import subprocess
import sys
import time
from dataclasses import replace
from itertools import cycle

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from mimo_bench_detectors.clup import ClupPlt
from mimo_bench_detectors.clup_wide import ClupWide
from mimo_bench_detectors.polytope import Polytope
from tests.detectors.convex.instances import draw, flagged

INSTANCES = 3
CLUP_PLT = pytest.mark.benchmark(group="clup-plt, n = 800, five iterations")
POLYTOPE = pytest.mark.benchmark(group="polytope, n = 800")


@pytest.fixture(scope="module")
def problems():
    drawn = (draw(seed, 1, 800, 0.8, 13)[0] for seed in range(INSTANCES))
    return [replace(problem, wants_iterates=False) for problem in drawn]


def measure(benchmark, work, problems, repeats):
    """Time `work` on each problem in turn, and return its answer to the last."""
    turns = cycle(problems)
    return benchmark.pedantic(work, setup=lambda: ((next(turns),), {}), rounds=repeats * INSTANCES)


def measure_detector(benchmark, detector, problems, repeats):
    detector.warm_up(problems[0])
    detection = measure(benchmark, detector.detect, problems, repeats)
    assert not any(np.any(marks) for marks in detection.flags.values())
    return detection


@CLUP_PLT
def test_gram_matrix(benchmark, problems):
    gram = measure(benchmark, lambda problem: problem.H[0].T @ problem.H[0], problems, repeats=15)
    assert gram.shape == (800, 800)


@CLUP_PLT
def test_clup_plt(benchmark, problems):
    """It reads H about 47 times, so it matches the Gram matrix only where the cache is fast."""
    benchmark.extra_info["beside"] = {"test_clup_plt_through_scs": 400}
    benchmark.extra_info["on_epyc"] = {"test_gram_matrix": 1 / 1.1}
    detection = measure_detector(benchmark, ClupPlt(max_iter=5, tol=0), problems, repeats=15)
    assert detection.iterations == [5]


@CLUP_PLT
def test_clup_plt_through_scs(benchmark, problems):
    native = ClupPlt(max_iter=5, tol=0)
    detection = measure_detector(benchmark, replace(native, solver="scs"), problems, repeats=1)
    np.testing.assert_allclose(detection.soft, native.detect(problems[-1]).soft, atol=1e-2)


SCRIPT = """
import sys, numpy as np, mimo_bench
rng = np.random.default_rng(0)
channels = rng.standard_normal((3, 640, 800)) / np.sqrt(800)
received = channels @ rng.choice([-1.0, 1.0], 800) + 10**-0.65 * rng.standard_normal((3, 640))
for line in sys.stdin:
    for H, y in zip(channels, received):
        if line.strip() == "detect":
            found = mimo_bench.detect("clup-plt:max_iter=5,tol=0", H, y, 10**-1.3).soft
        else:
            found = H.T @ H
    print(len(found), flush=True)
"""


@pytest.mark.benchmark(group="clup-plt by detect, in a plain script", timer=time.perf_counter)
@pytest.mark.parametrize("work", ["detect", "gram"])
def test_plain_script(benchmark, work):
    """A process of its own, which hands freed memory back to the system as usual."""
    if work == "detect":
        benchmark.extra_info["on_epyc"] = {"test_plain_script[gram]": 1 / 1.15}
    one_thread = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT], env=os.environ | one_thread, **pipes
    ) as script:

        def ask():
            print(work, file=script.stdin, flush=True)
            return script.stdout.readline()

        assert int(benchmark.pedantic(ask, rounds=15, warmup_rounds=1)) == 800


@pytest.mark.parametrize("snr_db", [11, 12, 13])
class TestDefaultStoppingRules:
    """Iteration counts differ between trials, so a round is a batch of many."""

    @pytest.fixture
    def measure_batch(self, benchmark, snr_db):
        benchmark.group = f"clup-wide, n = 800, {snr_db} dB, 24 trials"
        trials = [
            replace(draw(seed, 1, 800, 0.8, snr_db)[0], wants_iterates=False) for seed in range(24)
        ]

        def run(detector):
            detector.warm_up(trials[0])
            found = benchmark.pedantic(lambda: list(map(detector.detect, trials)), rounds=3)
            assert not any(flagged(each) & {"capped", "unconverged"} for each in found)

        return run

    def test_widening_radius(self, benchmark, measure_batch, snr_db):
        benchmark.extra_info["beside"] = {f"test_fixed_radius[{snr_db}]": 1 / 2}
        measure_batch(ClupWide())

    def test_fixed_radius(self, measure_batch):
        measure_batch(ClupPlt())


@POLYTOPE
def test_polytope(benchmark, problems):
    benchmark.extra_info["beside"] = {"test_lsq_linear[trf]": 80, "test_lsq_linear[bvls]": 80}
    measure_detector(benchmark, Polytope(), problems, repeats=15)


@POLYTOPE
@pytest.mark.parametrize("method", ["trf", "bvls"])
def test_lsq_linear(benchmark, problems, method):
    def solve(problem):
        return lsq_linear(problem.H[0], problem.y[0], (-1, 1), method=method).x

    u = measure(benchmark, solve, problems, repeats=1)
    np.testing.assert_allclose(u, Polytope().detect(problems[-1]).soft[0], atol=1e-2)
