"""`clup-plt` and `clup-anneal` up to ten times the paper's size: time and peak memory."""

import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from mimo_bench_detectors import ClupAnneal, ClupPlt
from tests.detectors.convex.instances import draw, flagged

resource = pytest.importorskip("resource", reason="peak memory is read from a Unix system call")


@cache
def instance(n):
    """A problem, the sent vector, and a second copy of H such as the host keeps."""
    problem, sent = draw(0, 1, n, 0.8, 13)
    return replace(problem, wants_iterates=False), sent, problem.H.copy()


def prepare(detector, n):
    detector.warm_up(instance(n)[0])
    threadpool_limits(1)


def peak_bytes():
    if sys.platform == "linux":  # where `ru_maxrss` starts from the parent's peak
        return 1024 * int(re.search(rb"VmHWM:\s+(\d+)", Path("/proc/self/status").read_bytes())[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def detect(detector, n):
    problem, sent, _ = instance(n)
    detection = detector.detect(problem)
    return {
        "peak_rss_gb": peak_bytes() / 1e9,
        "p_err": float(np.mean(detection.soft * sent < 0)),
        "iterations": int(detection.iterations[0]),
        "flags": sorted(flagged(detection)),
    }


def in_a_worker(benchmark, detector, n):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        worker.submit(prepare, detector, n).result()
        outcome = benchmark.pedantic(
            lambda: worker.submit(detect, detector, n).result(), rounds=8000 // n
        )
    benchmark.extra_info.update(outcome)
    assert outcome["p_err"] < 5e-3
    assert not outcome["flags"]
    return outcome["peak_rss_gb"]


# The work is in another process, which only the wall clock sees.
@pytest.mark.benchmark(group="clup-plt, growth with n", timer=time.perf_counter)
@pytest.mark.parametrize("n", [800, 2000, 4000, 8000])
def test_clup_plt_at_size(benchmark, n):
    if n > 800:  # cubic growth from the paper's size
        benchmark.extra_info["beside"] = {"test_clup_plt_at_size[800]": (800 / n) ** 3}
    assert in_a_worker(benchmark, ClupPlt(), n) < 2.5


@pytest.mark.benchmark(group="clup-anneal, n = 8000", timer=time.perf_counter)
def test_clup_anneal_needs_no_more_memory_than_clup_plt(benchmark):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        limit = worker.submit(detect, ClupPlt(), 8000).result()["peak_rss_gb"]
    benchmark.extra_info["clup_plt_peak_rss_gb"] = limit
    assert in_a_worker(benchmark, ClupAnneal(), 8000) <= limit
