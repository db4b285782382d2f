"""What each detector declares, at its defaults. tests/slow has every variant and the kernels."""

import pytest

from tests.detectors import plain
from tests.operations.cases import BUNDLED


@pytest.mark.parametrize("name", [*plain.NAMES, "kbest"])
def test_a_declaration_is_the_count_of_the_plain_algorithm(name):
    plain.assert_plain_agrees(BUNDLED[name](), "qam", wants_llr=True)


@pytest.mark.parametrize("name", BUNDLED)
def test_a_trial_declares_the_same_in_any_batch(name):
    plain.assert_same_in_any_batch(BUNDLED[name](), "wide")
