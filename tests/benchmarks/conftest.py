"""Runs benchmarks on one core, and prints each ratio beside its target.

A benchmark names its rivals in `extra_info["beside"]`: test name → the speed-up wanted. A target
below 1 allows it to be that much slower. These targets have been met, and the later of the two
tests fails if one is missed by more than the noise. Those in `extra_info["on_epyc"]` have been met
only on an AMD EPYC with AVX-512, and can fail only there. Those in `extra_info["aims"]` have not
been met yet, and are only reported. Where rounds differ in size, `extra_info["units"]` says how
much work one holds.
"""

import ctypes
import platform
from functools import cache
from typing import NamedTuple

import cpuinfo
import pytest
from threadpoolctl import threadpool_limits

from mimo_bench.run.worker import KEEP_MEMORY

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
DRIFT = 1.25  # of the machine's speed between two tests, beyond the spread of their rounds
TITLES = {
    "beside": "targets to keep",
    "on_epyc": "targets to keep on an EPYC",
    "aims": "targets not yet met",
}
FINISHED = pytest.StashKey[dict]()


class Ratio(NamedTuple):
    """How many times as fast a test is as its rival: by the medians, and by the best quartiles."""

    test: str
    rival: str
    target: float
    median: float
    at_best: float

    @property
    def verdict(self):
        if self.median >= self.target:
            return "met"
        return "missed, within the noise" if DRIFT * self.at_best >= self.target else "MISSED"

    def __str__(self):
        figures = f"{self.median:.4g} times as fast; target {self.target:.4g}"
        return f"{self.test} beside {self.rival}\n    {figures}: {self.verdict}"


def finished(config):
    return config.stash.setdefault(FINISHED, {})


@cache
def kinds_kept():
    processor = cpuinfo.get_cpu_info()
    is_epyc = "EPYC" in processor.get("brand_raw", "") and "avx512f" in processor.get("flags", ())
    return ("beside", "on_epyc") if is_epyc else ("beside",)


def ratios(config, kind):
    done = finished(config)
    for test in done.values():
        for name, target in test.extra_info.get(kind, {}).items():
            if (rival := done.get(name)) is not None:
                work = test.extra_info.get("units", 1) / rival.extra_info.get("units", 1)
                median = work * rival.stats.median / test.stats.median
                yield Ratio(test.name, name, target, median, work * rival.stats.q3 / test.stats.q1)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        yield
    finally:
        timed = getattr(item.funcargs.get("benchmark"), "stats", None)
        if timed is not None and timed.stats.data:
            finished(item.config)[timed.name] = timed
    kept = (each for kind in kinds_kept() for each in ratios(item.config, kind))
    own = (each for each in kept if item.name in (each.test, each.rival))
    if missed := [str(each) for each in own if each.verdict == "MISSED"]:
        pytest.fail("\n".join(missed), pytrace=False)


@pytest.fixture(autouse=True, scope="session")
def memory_as_in_a_worker():
    """For us and for the peers alike: freed arrays are reused, not handed back to the system."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, int(KEEP_MEMORY["MALLOC_TRIM_THRESHOLD_"]))
        mallopt(_M_MMAP_THRESHOLD, int(KEEP_MEMORY["MALLOC_MMAP_THRESHOLD_"]))


@pytest.fixture(autouse=True)
def one_core():
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be limited)

    with threadpool_limits(1):
        yield


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter, config):
    write = terminalreporter.write_line
    for kind, title in TITLES.items():
        terminalreporter.section(f"ratios of median times: {title}")
        for ratio in ratios(config, kind):
            write(str(ratio))
    terminalreporter.section("other figures")
    for each in finished(config).values():
        figures = {k: v for k, v in each.extra_info.items() if k not in TITLES}
        if figures and "detector" not in figures:
            write(f"{each.name}: " + ", ".join(f"{key} {value}" for key, value in figures.items()))
