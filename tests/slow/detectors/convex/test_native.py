import pytest

from mimo_bench_detectors.convex import active_set, programs_of
from tests.detectors.convex import test_native
from tests.detectors.convex.instances import (
    draw,
    polytope_gap,
)

interpreted = test_native.interpreted


@pytest.mark.parametrize("joint_passes", [12, 1])
@pytest.mark.usefixtures("interpreted")
def test_a_factor_in_single_precision_costs_no_digit(joint_passes, monkeypatch):
    monkeypatch.setattr(active_set, "_JOINT_PASSES", joint_passes)
    problem, _ = draw(0, 2, 600, 0.9, 13)
    programs = programs_of(problem, "native")
    assert polytope_gap(problem, programs.polytope()).max() < 1e-9
    assert programs.inside().min() > 256
    assert not programs.unconverged.any()
