from dataclasses import replace

import numpy as np
import pytest

from mimo_bench_detectors.clup import Clup, ClupPlt
from tests.detectors.convex.instances import CHANNELS, draw, flagged

pytestmark = pytest.mark.filterwarnings("error")


def test_a_hundred_thousand_small_trials_all_converge():
    rng = np.random.default_rng(0)
    for seed in range(400):
        n, alpha, snr_db = int(rng.integers(1, 17)), rng.uniform(0.2, 2), rng.uniform(-10, 60)
        problem, _ = draw(seed, 250, n, alpha, snr_db, rng.choice(list(CHANNELS)))
        detector = Clup() if seed % 4 == 0 else ClupPlt()
        detection = detector.detect(replace(problem, wants_iterates=False))
        assert np.abs(detection.soft).max() <= 1, seed
        assert "unconverged" not in flagged(detection), seed
