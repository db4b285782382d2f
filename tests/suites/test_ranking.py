from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mimo_bench.suites.counts import GROUPS, Cost, Errors, Point, Streams
from mimo_bench.suites.jackknife import Estimate
from mimo_bench.suites.outcome import outcome_of
from mimo_bench.suites.ranking import BOUND, rank
from mimo_bench.suites.search import next_runs
from mimo_bench.tally.statistics import over_trials
from mimo_bench.tally.tally import Moments
from tests.suites.model import Fading, Lossy

MODEL = Fading()
DETECTORS = {"best": Lossy(), "copy": Lossy(), "twin": Lossy(), "worse": Lossy(2, 1)}
DETECTORS |= {"stuck": Lossy(floor_db=5)}


@pytest.fixture(scope="module")
def counted():
    return MODEL.counted(0, DETECTORS)


def ranked(*experiments, reference="best"):
    return {each.label: each for each in rank(experiments, MODEL.target, reference)[0].entries}


def costing(counted, **operations):
    def costed(curve):
        cost = Cost(1.0, operations.get(curve.label), "declared")
        return replace(curve, points=tuple(replace(each, cost=cost) for each in curve.points))

    return replace(counted, curves=tuple(map(costed, counted.curves)))


@settings(max_examples=25)
@given(st.lists(st.integers(0, 4), min_size=2, max_size=300), st.sampled_from([None, 7, 130]))
def test_errors_are_grouped_by_trial_or_by_channel(wrong, channels):
    errors = Errors.of(np.array_split(np.array(wrong), 2), 4, channels)
    groups = np.arange(len(wrong)) % (channels or GROUPS) % GROUPS
    assert list(errors.by_group) == np.bincount(groups, wrong, GROUPS).tolist()
    assert errors.trials_by_group.tolist() == np.bincount(groups, minlength=GROUPS).tolist()
    if channels is None:
        interval = over_trials(Moments.of(np.array(wrong)), np.count_nonzero(wrong), len(wrong), 4)
        assert (errors.low, errors.high) == pytest.approx(interval)


def test_the_margin_of_a_rate_is_the_binomial_one():
    wrong = (np.random.default_rng(0).random(10**5) < 0.01).astype(int)
    low, high = Estimate.log_rate(Errors.of([wrong], 1)).interval
    assert (high - low) / 2 == pytest.approx(1.96 / np.sqrt(wrong.sum()), rel=0.25)


def test_copies_share_a_rank_in_any_order(counted):
    found = ranked(counted)
    assert [each.rank for each in found.values()] == [1, 1, 1, 4, None]
    assert found["worse"].worse_than == ["best", "copy", "twin"]
    backwards = ranked(replace(counted, curves=counted.curves[::-1]))
    assert [e.to_json() for e in backwards.values()] == [e.to_json() for e in found.values()]
    low, high = found["copy"].gap.interval
    assert low < 0 < high < 0.15  # no trial differed, but one yet may


def test_a_gap_is_paired():
    found = ranked(MODEL.counted(0, {"best": Lossy(), "near": Lossy(0.01)}))["near"]
    assert found.gap.interval[0] < 0.01 < found.gap.interval[1]
    assert np.ptp(found.gap.interval) < np.ptp(found.snr.interval) / 2


def test_a_detector_that_ties_with_two_others_joins_their_ranks(counted):
    noisy = Fading(min_errors=10, max_trials=256).counted(0, {"noisy": Lossy(1, 2)})
    found = ranked(replace(counted, curves=counted.curves + noisy.curves))
    assert {found[label].rank for label in ("best", "noisy", "worse")} == {1}
    assert "best" in found["worse"].worse_than


def test_a_search_depends_on_its_own_counts_alone(counted):
    assert MODEL.counted(0, {"worse": DETECTORS["worse"]}).curves[0] == counted.curves[3]


def test_repeating_an_experiment_does_not_narrow_the_mean(counted):
    assert ranked(counted, counted)["worse"].snr.interval == pytest.approx(
        ranked(counted)["worse"].snr.interval
    )
    other = MODEL.counted(1, DETECTORS)

    def width(streams):
        return np.ptp(ranked(counted, replace(other, streams=streams))["worse"].snr.interval)

    assert width(Streams(layout="other trials")) > 1.2 * width(Streams(key="other numbers"))


def test_gaps_to_different_references_have_no_mean(counted):
    without = replace(counted, curves=counted.curves[1:])
    overall, tables = rank([counted, without], MODEL.target, "best")
    assert [each.reference for each in (overall, *tables)] == [None, "best", BOUND]
    assert all(each.gap is None for each in overall.entries)
    assert [each.outcome for each in overall.entries if each.label == "best"] == ["skipped"]


@pytest.mark.parametrize(("operations", "rival"), [(201, "best"), (199, None), (None, None)])
def test_a_rival_is_better_at_under_half_the_operations(counted, operations, rival):
    found = ranked(costing(counted, best=100, copy=1e4, worse=operations, stuck=operations))
    assert found["worse"].beaten_by == found["stuck"].beaten_by == rival
    assert found["copy"].beaten_by is None


@pytest.mark.parametrize(
    ("model", "detector", "word", "rises"),
    [
        (MODEL, Lossy(floor_db=5), "floors", False),
        (Fading(2, 1e-5, tuple(range(36)), 100), Lossy(), "not reached", False),
        (Fading(grid=tuple(range(-15, 0))), Lossy(), "not reached", False),
        (Fading(grid=tuple(range(20, 30))), Lossy(), "unresolved", False),
        (Fading(max_trials=1), Lossy(), "unresolved", False),
        (MODEL, Lossy(floor_db=5, broken=range(25, 99)), "not reached", True),
        (MODEL, Lossy(broken=range(17, 26)), "reached", True),
        (Fading(grid=tuple(range(-2, 31))), Lossy(broken=range(15, 99)), "reached", True),
    ],
)
def test_outcomes(model, detector, word, rises):
    found = outcome_of(model.counted(0, {"one": detector}).curves[0], model.target)
    assert (found.word, found.rise is not None) == (word, rises)
    if word == "reached":
        assert found.snr.value == pytest.approx(model.needed(detector), abs=0.7)


@settings(max_examples=40)
@given(st.lists(st.sampled_from([0, 3, 9, 10, 11, 30, 500]), min_size=1, max_size=25))
def test_the_search_ends_on_any_curve_with_full_runs_around_its_crossing(counts):
    grid, points = range(len(counts)), {}
    errors = {each: Errors.of([(np.arange(1000) < each).astype(int)], 1) for each in set(counts)}
    while wanted := next_runs(grid, points, 0.01):
        assert all(snr not in points or full > points[snr].is_full for snr, full in wanted.items())
        points |= {snr: Point(snr, errors[counts[snr]], full) for snr, full in wanted.items()}
    first = min((snr for snr in points if counts[snr] <= 10), default=len(counts))
    assert (first == len(counts)) == (min(counts) > 10)
    assert all(points[snr].is_full for snr in {first - 1, first} & set(grid))


@pytest.mark.parametrize(("channels", "outcome"), [(99, "unresolved"), (1000, "reached")])
def test_too_few_reused_channels_get_no_snr(channels, outcome):
    (entry,) = rank([Fading(channels=channels).counted(0, {"a": Lossy()})], 1e-2, None)[0].entries
    assert (entry.outcome, entry.snr is None) == (outcome, outcome == "unresolved")
