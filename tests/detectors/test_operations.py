"""What each detector declares, against the count of its `plain` form. See also tests/slow."""

import numpy as np
import pytest

from mimo_bench import Detection, Detector
from tests.detectors import plain
from tests.operations.cases import (
    BUNDLED,
    SYSTEMS,
    cases,
    counted,
    on_real_tree,
    problem_of,
    vectors_of,
)


class Plain(Detector):
    name = "plain"

    def __init__(self, detector):
        self.options = detector

    def detect(self, problem):
        name = "kbest" if self.options.name == "mmse-sic" else self.options.name
        soft, llr = getattr(plain, name)(self.options, problem)
        return Detection(soft[None], llr=None if llr is None else llr[None])


FIXED = [*cases("mrc", "zf", "mmse", "admm", "amp", "oamp", "ep")]
K_BEST = [*cases("kbest", "mmse-sic")]


@pytest.mark.parametrize("wants_llr", [False, True])
@pytest.mark.parametrize(("detector", "system"), [*FIXED, *filter(on_real_tree, K_BEST)])
def test_a_declaration_is_the_count_of_the_plain_algorithm(detector, system, wants_llr):
    problem = problem_of(**SYSTEMS[system], trials=1, wants_llr=wants_llr)
    found, expected = detector.detect(problem), Plain(detector).detect(problem)
    np.testing.assert_allclose(found.soft, expected.soft, rtol=1e-3, atol=1e-3)
    if expected.llr is not None:
        np.testing.assert_allclose(found.llr.clip(-99, 99), expected.llr.clip(-99, 99), 1e-2, 1e-2)
    count = counted(Plain(detector), problem)
    assert np.mean(found.operations) == pytest.approx(count.operations, rel=0.1), count.note


@pytest.mark.parametrize(("detector", "system"), [*cases(*BUNDLED)])
def test_a_trial_declares_the_same_in_any_batch(detector, system):
    problem = problem_of(**SYSTEMS[system], trials=3, wants_llr=True)
    together = np.broadcast_to(detector.detect(problem).operations, 3)
    alone = [np.sum(detector.detect(vector).operations) for vector in vectors_of(problem)]
    assert together.tolist() == alone
    assert together.min() > 0
