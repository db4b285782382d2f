"""What the two detectors declare, against the count of their plain forms."""

from dataclasses import dataclass

import pytest

from mimo_bench import Detection, Detector
from mimo_bench_detectors import ClupAnneal, Langevin
from tests.detectors.annealing import plain
from tests.operations.cases import SYSTEMS, counted, problem_of


@dataclass(frozen=True)
class Plain(Detector):
    name = "plain"
    detector: Detector

    def detect(self, problem):
        if isinstance(self.detector, ClupAnneal):
            return Detection(plain.clup_anneal(problem, self.detector.effort)[0][None])
        options = self.detector.trajectories, self.detector.steps
        return Detection(plain.langevin(problem, *options)[None])


@pytest.mark.parametrize("system", ["real", "qam"])
@pytest.mark.parametrize("detector", [ClupAnneal(0.02), Langevin(steps=2)], ids=lambda d: d.name)
def test_a_declaration_is_the_count_of_the_plain_algorithm(detector, system):
    problem = problem_of(**SYSTEMS[system], trials=1)
    count = counted(Plain(detector), problem)
    assert detector.detect(problem).operations[0] == pytest.approx(count.operations, rel=0.02)
