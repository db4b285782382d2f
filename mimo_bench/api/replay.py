"""Runs chosen trials of one detector in this process, where a failure shows its traceback."""

import faulthandler
import sys

from mimo_bench.errors import InputError
from mimo_bench.link.receiver import Receiver
from mimo_bench.link.training import fitted
from mimo_bench.parameters import MOST_TRIALS, SNR_LIMITS, Parameters
from mimo_bench.plan.detectors import choose_detector
from mimo_bench.plan.scenarios import Scenarios
from mimo_bench.plugin.answer import is_trainable, lacks_levels
from mimo_bench.plugin.registry import Registry
from mimo_bench.run.pools import workers_for
from mimo_bench.tally.measurements import extras_of, measure
from mimo_bench.tally.tally import Tally
from mimo_bench.values import numbers, whole


def replay(experiment: Parameters, spec: str, trials: str, training_snr: str | None) -> Tally:
    """`trials` is one index, or `FIRST:LAST` within one batch."""
    first, _, last = trials.partition(":")
    start = whole("--trial", first, 0, MOST_TRIALS)
    stop = whole("--trial", last or first, start, MOST_TRIALS) + 1
    registry = Registry(experiment.plugins)
    detector = choose_detector(spec, registry).required()
    scenarios = Scenarios(experiment, registry)
    workers_for(scenarios.sizes, 1)
    link = scenarios.only_link(
        refusal := "replay takes one size and one SNR; give a single value for each"
    )
    snr_db, *others = scenarios.snrs(link.ebn0_offset)
    if others:
        raise InputError(refusal)
    if stop > link.batch_end(start):
        raise InputError(f"--trial must stay in one batch; end it at {link.batch_end(start) - 1}")
    if reason := lacks_levels(detector, link.scenario):
        raise InputError(f"{detector.name} {reason}")
    if is_trainable(detector):
        snrs = numbers("--training-snr", training_snr or snr_db, *SNR_LIMITS)
        detector, _ = fitted(detector, link, snrs)

    receiver, block, extras = Receiver(link, detector), link.draw(start), extras_of(experiment)
    faulthandler.enable(sys.__stderr__ or 2)
    if experiment.timeout:
        faulthandler.dump_traceback_later(experiment.timeout, exit=True, file=sys.__stderr__ or 2)
    try:
        receiver.warm_up(block, start, snr_db, extras)
        detected = receiver.detect(block, range(start, stop), snr_db, extras)
    finally:
        faulthandler.cancel_dump_traceback_later()
    return measure(detected, start).tally
