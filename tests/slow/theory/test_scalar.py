import math

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from mimo_bench_detectors import predictions
from tests.theory.settings import large
from tests.theory.test_scalar import NAMES


@pytest.mark.filterwarnings("error")
@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-4, 4), st.floats(-100, 197), st.sampled_from(["bpsk", "16qam", "256qam"]))
@example(math.log10(0.5), 197, "bpsk")
@example(math.log10(0.75), 197, "16qam")
@example(0, -100, "256qam")
def test_any_setting_gives_a_rate_that_falls_with_snr(exponent, snr_db, modulation):
    for name in NAMES:
        noisy, quiet = (
            getattr(predictions, name)(large(10**exponent, snr, modulation))
            for snr in (snr_db, snr_db + 3)
        )
        rates = [each.p_err for each in (quiet, noisy) if not isinstance(each, str)]
        assert all(0 <= rate <= 0.5 + 1e-12 for rate in rates)
        if len(rates) == 2:
            assert rates[0] <= rates[1] + 1e-12
