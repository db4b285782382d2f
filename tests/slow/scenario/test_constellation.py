import numpy as np
import pytest

from mimo_bench import Scenario
from mimo_bench.scenario.bound import matched_filter_bound
from tests.scenario.test_constellation import MODULATIONS


@pytest.mark.parametrize("name", MODULATIONS)
def test_the_rate_is_convex_in_the_gain_as_jensens_bound_needs(name):
    scenario = Scenario(n=1, m=1, snr_db=0, modulation=name)
    gains = np.geomspace(1e-3, 30 * len(MODULATIONS[name].points), 200)
    rates = [matched_filter_bound(scenario, False, gain) for gain in gains]
    assert np.all(np.diff(np.diff(rates) / np.diff(gains)) > 0)
