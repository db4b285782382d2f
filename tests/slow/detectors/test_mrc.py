import pytest

from tests.detectors.test_closed_forms import assert_agrees, measure


@pytest.mark.parametrize(("n", "m", "modulation"), [(3, 12, "16qam"), (2, 8, "4096qam")])
def test_meets_its_prediction_at_a_small_size(n, m, modulation):
    (row,) = measure(["mrc"], n, m, modulation, 15)
    assert_agrees(row, row["predicted"]["p_err"])
