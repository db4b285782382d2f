import pytest

from tests.detectors.algebra.test_edge_cases import (
    CONDITIONS,
    DETECTORS,
    SIZES,
    assert_stays_finite,
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("detector", DETECTORS, ids=repr)
def test_a_large_system_stays_finite(detector):
    assert_stays_finite(detector, *SIZES[-1], CONDITIONS[:-1])
