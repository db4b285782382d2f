from dataclasses import replace

import numpy as np
import pytest

from mimo_bench_detectors.clup import Clup, ClupPlt
from mimo_bench_detectors.convex import native
from mimo_bench_detectors.polytope import Polytope
from tests.detectors.convex.instances import CHANNELS, by_hand, draw, flagged

pytestmark = pytest.mark.filterwarnings("error")

EACH = pytest.mark.parametrize(
    "detector",
    [Polytope(), Clup(), ClupPlt(), ClupPlt(radius="theory")],
    ids=["polytope", "clup", "clup-plt", "clup-plt:radius=theory"],
)


@EACH
@pytest.mark.parametrize("scale", [1e-100, 1e-7, 1e100])
def test_the_scale_of_the_data_does_not_matter(detector, scale):
    problem = replace(draw(0, 10, 16, 1.0, 10)[0], scenario=None)
    scaled = by_hand(scale * problem.H, scale * problem.y, scale**2 * problem.noise_var)
    expected, detection = detector.detect(problem), detector.detect(scaled)
    np.testing.assert_allclose(detection.soft, expected.soft, atol=1e-7)
    np.testing.assert_equal(dict(detection.flags), dict(expected.flags))


@EACH
@pytest.mark.parametrize("alpha", [0.3, 1.0])
def test_a_trial_does_not_depend_on_its_batch(detector, alpha):
    problem = replace(draw(0, 12, 21, alpha, 10)[0], seeds=np.arange(12, dtype=np.uint64))
    together = detector.detect(problem).soft
    for i in range(12):
        rows = slice(i, i + 1)
        alone = replace(problem, H=problem.H[rows], y=problem.y[rows], seeds=problem.seeds[rows])
        np.testing.assert_array_equal(detector.detect(alone).soft, together[rows])


@EACH
@pytest.mark.parametrize("noise_var", [0.0, 1e-300, 0.1, 1e300])
@pytest.mark.parametrize(
    ("H", "y"),
    [
        ([[2]], [1]),
        ([[0]], [1]),
        ([[1, 2, 3]], [1]),
        ([[1], [2], [3]], [1, 0, 1]),
        (np.zeros((3, 4)), np.zeros(3)),
        (np.zeros((3, 4)), np.ones(3)),
        (np.eye(3), np.zeros(3)),
        (np.ones((3, 4)), [2, 2, 2]),
        (1e-150 * np.eye(2), [1, -1]),
        (np.diag([1, 1e-160]), [0.5, 0.5]),
        (np.eye(2), [1e-200, -1e-200]),
    ],
)
def test_degenerate_systems_get_an_answer_in_the_box(detector, H, y, noise_var):
    problem = by_hand(H, y, noise_var)
    detector.warm_up(problem)
    detection = detector.detect(problem)
    assert np.abs(detection.soft).max() <= 1
    assert "unconverged" not in flagged(detection)


@EACH
@pytest.mark.parametrize("snr_db", [-100, 200])
@pytest.mark.parametrize("channel", CHANNELS)
def test_the_ends_of_the_snr_range(detector, channel, snr_db):
    for alpha in (0.4, 1.0):
        detection = detector.detect(draw(0, 10, 20, alpha, snr_db, channel)[0])
        assert np.abs(detection.soft).max() <= 1
        assert "unconverged" not in flagged(detection)


def test_the_kernel_is_compiled_for_one_signature():
    for n, trials in ((1, 1), (1, 3), (5, 1), (5, 3)):
        problem, _ = draw(0, trials, n, 1.0, 10)
        Clup().warm_up(problem)
        Clup().detect(problem)
        ClupPlt().detect(replace(problem, H=problem.H.copy(), y=problem.y.copy()))
    assert len(native._optimise_each.signatures) == 1
