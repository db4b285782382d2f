"""The coverage of a ranking's intervals and the false alarms of its verdicts."""

import time

import numpy as np
import pytest

import mimo_bench
from mimo_bench.suites.outcome import outcome_of
from mimo_bench.suites.ranking import rank
from tests.suites.model import Fading, Lossy, ZeroForcing

SEEDS = range(200)
DETECTORS = {"exact": Lossy(), "near": Lossy(0.05, 1), "far": Lossy(2.5, 2)}


def coverage(models, seeds=SEEDS):
    """Of the first detector's SNR, and of the others' gaps to it."""
    truth = np.mean([each.needed(Lossy()) for each in models])
    held = []
    for seed in seeds:
        table, _ = rank([each.counted(seed, DETECTORS) for each in models], 1e-2, "exact")
        found = {each.label: each for each in table.entries}
        claims = [(found["exact"].snr, truth)]
        claims += [(found[label].gap, DETECTORS[label].loss_db) for label in ("near", "far")]
        held.append([each.interval[0] <= value <= each.interval[1] for each, value in claims])
    print(shares := np.mean(held, axis=0), np.mean(held[:200], axis=0))
    return shares


@pytest.mark.parametrize(
    "models",
    [
        [ZeroForcing(min_errors=100, max_trials=2**12)],
        [ZeroForcing(min_errors=100, max_trials=2**12, tx=tx) for tx in (0, 0.3)],
        [Fading(branches=2, grid=tuple(range(5, 40)))],
        [Fading(branches=32, max_trials=2**13)],
    ],
    ids=["one experiment", "a mean over shared instances", "shallow", "steep"],
)
def test_intervals_hold_the_closed_forms(models):
    """With only 200 seeds, one in 30 exact intervals would miss these limits by chance."""
    assert all(0.92 <= share <= 0.98 for share in coverage(models, range(500)))


@pytest.mark.parametrize(
    "model",
    [Fading(min_errors=25, max_trials=2**12), Fading(channels=300)],
    ids=["quick", "reused channels"],
)
def test_intervals_are_not_too_narrow_with_few_errors_or_channels(model):
    assert all(share >= 0.92 for share in coverage([model]))


def test_equally_good_detectors_are_seldom_told_apart_and_unequal_ones_are():
    losses = [0.02, 0.02, 0.02, 1, 1, 3, 3, 6, 6]
    detectors = {str(salt): Lossy(loss, salt) for salt, loss in enumerate(losses)}
    false = right = 0
    for seed in SEEDS:
        entries = rank([Fading().counted(seed, detectors)], 1e-2, None)[0].entries
        loss = {each.label: detectors[each.label].loss_db for each in entries}
        false += any(loss[other] >= loss[e.label] for e in entries for other in e.worse_than)
        right += [each.rank for each in entries] == [1, 1, 1, 4, 4, 6, 6, 8, 8]
    print(false, right)
    assert false <= 0.08 * len(SEEDS)
    assert right >= 0.8 * len(SEEDS)


@pytest.mark.parametrize(
    ("model", "detector", "has_floor"),
    [
        (Fading(2, 1e-5, tuple(range(36)), 100, 2**15), Lossy(), False),
        (Fading(2, 1e-3, tuple(range(-15, 4))), Lossy(), False),
        (Fading(), Lossy(floor_db=6), True),
    ],
    ids=["few errors", "yet to fall", "a floor"],
)
def test_floors_and_rises_are_reported_on_evidence(model, detector, has_floor):
    curves = (model.counted(seed, {"one": detector}).curves[0] for seed in SEEDS)
    outcomes = [outcome_of(each, model.target) for each in curves]
    floors = np.mean([each.word == "floors" for each in outcomes])
    rises = np.mean([each.rise is not None for each in outcomes])
    print(floors, rises)
    assert floors >= 0.9 if has_floor else floors <= 0.02
    assert rises <= 0.02


@mimo_bench.as_detector
def each_trial(H, y, noise_var):
    """It is slow, as on a loaded machine."""
    time.sleep(1e-4)
    return np.linalg.solve(H.conj().T @ H + noise_var * np.eye(H.shape[1]), H.conj().T @ y)


@mimo_bench.as_detector(batched=True)
def batched(H, y, noise_var):
    Hh = H.conj().swapaxes(1, 2)
    return np.linalg.solve(Hh @ H + noise_var * np.eye(H.shape[2]), Hh @ y[..., None])[..., 0]


def test_one_algorithm_written_three_ways_ties_with_itself(tmp_path):
    (tmp_path / "qpsk.toml").write_text(
        'detectors = ["mmse", "mmse-sic", "ml"]\nmodulation = "qpsk"\nn = 4\nm = 4\n'
        'target = 1e-2\nsnr = "5:30:1"\nmin_errors = 800'
    )
    results = mimo_bench.run_suite(tmp_path / "qpsk.toml", [each_trial, batched], quick=True)
    print(results)
    found = {each["label"]: each for each in results.to_dict()["ranking"]}
    for own in (found["each-trial"], found["batched"]):
        assert (own["rank"], own["beaten_by"]) == (
            found["mmse"]["rank"],
            found["mmse"]["beaten_by"],
        )
        assert 1 / 3 < own["operations"] / found["mmse"]["operations"] < 3
        assert own["operations_source"] == "counted"
