"""Times every installed detector with pytest-benchmark: `pytest --pyargs mimo_bench.benchmarks`.

Records are grouped by scenario. One round detects all of a scenario's trials on one core, and
each record's extra info holds the error rate of those trials.
"""

from dataclasses import replace
from typing import Any

import pytest
from threadpoolctl import threadpool_limits

from mimo_bench.link.link import Detected
from mimo_bench.link.training import fitted
from mimo_bench.parameters import Parameters
from mimo_bench.plan.detectors import ChosenDetector, choose_detectors
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.answer import checked, is_trainable, reason_to_skip
from mimo_bench.plugin.contract import has_real_form
from mimo_bench.plugin.registry import Registry
from mimo_bench.tally.measurements import measure
from mimo_bench.tally.statistics import over_trials
from mimo_bench.tally.tally import Tally

__all__ = ["test_detector"]

_SCENARIOS = {
    "4x4-qpsk-12dB": (Parameters(n=4, m=4, snr=12, modulation="qpsk"), 1024),
    "16x16-16qam-20dB": (Parameters(n=16, m=16, snr=20, modulation="16qam"), 256),
    "80x100-bpsk-11dB": (Parameters(n=100, m=80, snr=11), 32),
    "320x400-bpsk-11dB": (Parameters(n=400, m=320, snr=11), 8),
}
_ROUNDS = 5
_REGISTRY = Registry()


# `contender` is a key of saved pytest-benchmark reports, so it keeps its name.
@pytest.mark.parametrize(
    "contender", choose_detectors("all", _REGISTRY), ids=lambda c: c.record.label
)
@pytest.mark.parametrize("scenario", _SCENARIOS)
def test_detector(benchmark: Any, scenario: str, contender: ChosenDetector) -> None:
    """Time one detector in one scenario."""
    detector = contender.detector
    assert detector is not None, contender.failure
    experiment, trials = _SCENARIOS[scenario]
    scenarios = Scenarios(experiment, _REGISTRY)
    link, record = scenarios.links[0], scenarios.records[0][0]
    if reason := reason_to_skip(detector, link.at(record.snr_db)):
        pytest.skip(reason)
    if is_trainable(detector):
        detector, _ = fitted(detector, link, [record.snr_db])
    batches = list(link.batches(record.snr_db, trials))

    benchmark.group = f"{scenario}, {trials} trials"
    with threadpool_limits(1):
        detector.warm_up(first := next(link.batches(record.snr_db, 1))[0])
        if has_real_form(first):  # building it is the host's work, as in a comparison
            batches = [(replace(problem), sent) for problem, sent in batches]
        detections = benchmark.pedantic(
            lambda: [detector.detect(problem) for problem, _ in batches], rounds=_ROUNDS
        )

    tally = Tally()
    for detection, (problem, sent) in zip(detections, batches, strict=True):
        tally += measure(Detected(problem, checked(detection, problem), sent), 0).tally
    errors = tally.values["bit_errors"]
    benchmark.extra_info.update(
        detector=contender.record.label,
        origin=contender.record.origin,
        trials=trials,
        bit_errors=errors.total,
        p_err=errors.total / (trials * record.bits),
        p_err_ci=over_trials(errors, tally.total("vector_errors"), trials, record.bits),
        flags=tally.under("flag:"),
    )
