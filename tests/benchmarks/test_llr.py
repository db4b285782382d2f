"""What LLRs add to the time of each detector that gives them: 4×4, 16-QAM, 12 dB."""

from dataclasses import replace

import pytest

from mimo_bench_detectors import mimo_detectors
from tests.detectors.algebra.systems import draw

TRIALS = 1024


@pytest.mark.parametrize("output", ["hard", "llr"])
@pytest.mark.parametrize(
    "name", ["mrc", "zf", "mmse", "amp", "oamp", "ep", "kbest", "ml", "clup-anneal"]
)
def test_llr(benchmark, name, output):
    (detector,) = (cls() for cls in mimo_detectors() if cls.name == name)
    problem = replace(draw(4, 4, 12, "16qam", trials=TRIALS).problem, wants_llr=output == "llr")
    benchmark.group = f"with and without LLRs, 4x4, {TRIALS} trials"
    benchmark.pedantic(detector.detect, (problem,), rounds=15, warmup_rounds=1)
