"""Each variant is named in reports, and has its own prediction or a reason."""

import numpy as np
import pytest

import mimo_bench
from mimo_bench import Scenario
from mimo_bench_detectors.ep import ExpectationPropagation
from mimo_bench_detectors.kbest import KBest
from mimo_bench_detectors.mmse import Mmse
from mimo_bench_detectors.mmse_sic import MmseSic
from mimo_bench_detectors.zf import ZeroForcing

SCENARIOS = {
    "real": Scenario(n=4, m=4, snr_db=10),
    "real on complex": Scenario(n=4, m=4, snr_db=10, complex_channel=True),
    "qam": Scenario(n=4, m=4, snr_db=10, modulation="16qam"),
    "psk": Scenario(n=4, m=4, snr_db=10, modulation="8psk"),
}


@pytest.mark.parametrize(
    ("cls", "option", "value", "noted"),
    [
        (ZeroForcing, "widely_linear", False, ["real on complex"]),
        (Mmse, "widely_linear", False, ["real on complex"]),
        (MmseSic, "variant", "textbook", ["real on complex", "qam"]),
        (KBest, "variant", "textbook", list(SCENARIOS)),
        (ExpectationPropagation, "variant", "textbook", list(SCENARIOS)),
    ],
)
def test_a_note_names_the_textbook_spec_exactly_where_that_decides_otherwise(
    cls, option, value, noted
):
    ours, textbook = cls(), cls(**{option: value})
    rng = np.random.default_rng(0)
    for name, scenario in SCENARIOS.items():
        if cls.needs_levels and name == "psk":
            continue
        parts = [1, 1j] if scenario.complex_channel else [1, 0]
        H, y = (rng.standard_normal((*shape, 2)) @ parts for shape in [(100, 16, 16), (100, 16)])
        first, second = (
            mimo_bench.detect(each, H, y, 0.1, scenario.modulation).symbols
            for each in (ours, textbook)
        )
        assert (first != second).any() == (name in noted)
        specs = [note.split()[-1] for note in ours.report_notes(scenario)]
        assert specs == ([f"{cls.name}:{option}={value}".lower()] if name in noted else [])
        assert textbook.report_notes(scenario) == []


def test_the_limit_of_strictly_linear_zero_forcing_is_that_of_its_exact_rate():
    detector, common = ZeroForcing(widely_linear=False), {"snr_db": 5, "complex_channel": True}
    limit = detector.predict(Scenario(n=2, m=3, asymptotic=True, **common))
    exact = detector.predict(Scenario(n=2_000_000, m=3_000_000, **common))
    assert (limit.kind, exact.kind) == ("large-n", "exact")
    assert limit.p_err == pytest.approx(exact.p_err, rel=1e-4)


def test_a_variant_without_a_theory_gives_a_reason():
    scenario = Scenario(n=100, m=80, snr_db=10, complex_channel=True)
    assert "skips" in ExpectationPropagation(variant="textbook").predict(scenario)
    assert "m ≥ n" in ZeroForcing(widely_linear=False).predict(scenario)


@pytest.mark.parametrize(
    ("cls", "option"),
    [
        (KBest, "variant"),
        (KBest, "tree"),
        (MmseSic, "variant"),
        (ExpectationPropagation, "variant"),
    ],
)
def test_an_unknown_choice_is_refused(cls, option, refused):
    assert f"{option} must be one of" in refused(f"compare -d {cls.name}:{option}=plain")
    with pytest.raises(ValueError, match=f"{option} must be one of"):
        cls(**{option: "plain"})
