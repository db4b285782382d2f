"""Trains the detectors that have a `fit`, once for each size and channel."""

import itertools
import pickle
import random
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from mimo_bench.errors import DetectorError
from mimo_bench.instances.source import Source
from mimo_bench.instances.training import Sample, draw_sample, training_snrs
from mimo_bench.plugin.contract import Detector
from mimo_bench.plugin.data_files import noting_names
from mimo_bench.plugin.fingerprint import (
    fingerprint,
    shared_weights,
    state_fingerprint,
    value_fingerprint,
)
from mimo_bench.plugin.packing import PackedPlugin
from mimo_bench.store.series import Fit


def fitted(
    detector: Detector, source: Source, snrs: tuple[float, float]
) -> tuple[Detector, list[float]]:
    """The trained detector, and the least and the greatest SNR of the samples that it drew."""
    calls, drawn = itertools.count(), []

    def sample(count: int, snr: Any = None, form: str = "complex") -> Sample:
        chosen = snrs if snr is None else training_snrs(snr)
        drawn.extend([min(chosen), max(chosen)])
        return draw_sample(source, next(calls), count, chosen, form)

    before, shared_before = state_fingerprint(detector), _shared_digests(detector)
    _seed_global_generators(source.seed)
    with noting_names(detector.__module__, held_too=True):
        returned = detector.fit(scenario=source.at(sum(snrs) / 2), sample=sample)
    trained = detector if returned is None else returned
    if not isinstance(trained, Detector):
        raise DetectorError(f"returned {type(trained).__name__}; return the trained detector")
    # Only what the detector holds reaches the other workers and the store.
    shared = _shared_digests(detector)
    if changed := [
        name for name, known in shared_before.items() if shared.get(name, known) != known
    ]:
        raise DetectorError(
            f"changed {changed[0]}, a global or class attribute that other workers would not see; "
            "train a copy, and return a detector that holds it"
        )
    is_same = trained is detector and state_fingerprint(trained) == before
    if is_same and (returned is None or drawn):
        raise DetectorError(
            "left the detector as it was; return one that holds what was learned in its attributes"
        )
    return trained, [min(drawn), max(drawn)] if drawn else []


def _seed_global_generators(seed: int) -> None:
    """A network's first weights come from these. Unseeded, they would differ in every worker."""
    word = int(np.random.SeedSequence(seed).generate_state(1)[0])
    random.seed(word)
    np.random.seed(word)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(word)


def _shared_digests(detector: Detector) -> dict[str, str]:
    return {name: value_fingerprint(value) for name, value in shared_weights(detector).items()}


def train(detector: Detector, source: Source, snrs: tuple[float, float]) -> Fit:
    """What a worker does. The files of the result's `Path` options are kept with it."""
    began = time.perf_counter()
    trained, used = fitted(detector, source, snrs)
    seconds = time.perf_counter() - began
    result = PackedPlugin.pack(trained, with_data=True)
    data = {
        str(path): (digest, {str(name): contents for name, contents in files.items()})
        for path, (digest, files) in result.data.items()
    }
    return Fit(fingerprint(trained), seconds, used, {}, pickle.dumps((result.pickled, data)))


def packed_fit(untrained: PackedPlugin, fit: Fit) -> PackedPlugin:
    """The trained detector for a job. Its code is that of the untrained one."""
    pickled, data = pickle.loads(fit.pickled)
    files = {
        Path(path): (digest, {Path(name): contents for name, contents in held.items()})
        for path, (digest, held) in data.items()
    }
    return PackedPlugin(pickled, untrained.module, untrained.file, untrained.packages, files)
