import pytest

import mimo_bench
from mimo_bench import Scenario
from mimo_bench_detectors.mmse import Mmse
from mimo_bench_detectors.zf import ZeroForcing


@pytest.mark.parametrize(
    ("detector", "m", "modulation", "snr_db"),
    [
        (Mmse(biased=True), 64, "16qam", 10),
        (Mmse(biased=True), 32, "4pam", 5),
        (Mmse(widely_linear=False), 48, "bpsk", 8),
        (Mmse(widely_linear=False), 80, "4pam", 8),
        (Mmse(widely_linear=False, biased=True), 48, "4pam", 8),
        (ZeroForcing(widely_linear=False), 80, "4pam", 10),
    ],
    ids=str,
)
def test_a_linear_variant_meets_its_prediction(detector, m, modulation, snr_db):
    sizes = {"n": 64, "m": m, "modulation": modulation}
    (row,) = mimo_bench.compare(
        [detector], snr=snr_db, channel="rayleigh", trials=800, workers=1, **sizes
    )
    scenario = Scenario(snr_db=snr_db, complex_channel=True, **sizes)
    low, high = row["p_err_ci"]  # its width is four standard errors
    assert row["p_err"] == pytest.approx(detector.predict(scenario).p_err, abs=high - low)
    assert row["p_err"] != pytest.approx(type(detector)().predict(scenario).p_err, abs=high - low)
