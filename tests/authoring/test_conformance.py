import pytest

import mimo_bench
from mimo_bench.authoring.conformance import _CHECKS
from mimo_bench.plugin.registry import Registry

OFFENDERS = {
    "inputs untouched": ("problem.y[:] *= 2", "", "problem.y.copy()"),
    "shapes": ("soft = soft.squeeze()", "", "the shape must be (1, 5)"),
    "finite output": ("soft[0, 0] = np.inf", "", "return finite numbers"),
    "same seed, same answer": ("soft += np.random.random()", "", "problem.rng(trial)"),
    "independent of batch-mates": ("soft /= soft.std()", "", "per trial"),
    "m < n": ("assert problem.y.shape[1] >= soft.shape[1]", "", "declines()"),
    "extreme SNR": ("soft = -soft", "", "signs wrong"),
    "LLRs": (
        "if problem.scenario.modulation == 'bpsk': return Detection(soft, llr=-soft)",
        "",
        "sign flipped",
    ),
    "extrinsic LLRs": ("", "\nMine.turbo_feedback = 'extrinsic'", "returned no LLRs"),
    "fit": ("", "\nMine.fit = lambda self, scenario, sample: 1 / 0", "ZeroDivisionError"),
    "prediction": ("", "\nMine.predict = lambda *_: 0.1", "must return a Prediction"),
    "reaches a worker": (
        "",
        "\nMine.__init__ = lambda self: vars(self).update(gain=1.0, steps=(i for i in 'ab'))",
        "pickled",
    ),
    "declines": ("", "\nMine.declines = lambda *_: 'never'", "accept one"),
    "loads": ("", "\nimport no_such_module", "no_such_module"),
}


SHORT_RUNS = {"clup-wide": "clup-wide:max_iter=3", "langevin": "langevin:trajectories=2,steps=5"}


@pytest.mark.parametrize("name", Registry().all_detectors)
def test_every_bundled_detector_conforms(cli, name):
    """The slowest get short runs here, and their defaults in tests/slow."""
    outcome = cli("check", SHORT_RUNS.get(name, name))
    assert outcome.status == 0, outcome.out


def test_every_check_has_an_offender():
    assert {check.name for check in _CHECKS} <= set(OFFENDERS)


@pytest.mark.parametrize("check", OFFENDERS)
def test_an_offender_fails_that_check_alone_and_is_told_what_to_change(cli, plugin, check):
    body, tail, advice = OFFENDERS[check]
    path = plugin(body, tail=tail)
    outcome = cli("check mine --plugin", path)
    failed = [line for line in outcome.out.splitlines() if line.endswith("  failed")]
    assert outcome.status == 1
    assert [line.removesuffix("failed").strip() for line in failed] == [check]
    assert advice in " ".join(outcome.out.split())
    with pytest.raises(AssertionError):
        mimo_bench.assert_conforms("mine", plugins=path)


def test_overflow_at_high_snr_is_caught(plugin):
    path = plugin("with np.errstate(all='ignore'): soft *= np.exp(1 / problem.noise_var)")
    with pytest.raises(AssertionError, match=r"extreme SNR: .* 60 dB .* infinity"):
        mimo_bench.assert_conforms("mine", plugins=path)


@pytest.mark.parametrize("refusal", ["s.m < s.n", "(s.n, s.m) != (16, 32)"])
def test_a_stated_refusal_passes(cli, plugin, refusal):
    path = plugin(tail=f"\nMine.declines = lambda _, s: 'not for me' if {refusal} else None")
    outcome = cli("check mine --plugin", path)
    assert outcome.status == 0
    assert "m < n: not for me" in outcome.out
