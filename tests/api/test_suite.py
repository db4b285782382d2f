import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import mimo_bench
from mimo_bench.parameters import Parameters
from mimo_bench.plugin.registry import Registry
from mimo_bench.suites.file import offered_suites
from mimo_bench.suites.search import Rate, next_snrs
from tests.support import counts

SUITE = """\
description = "Two tiny systems"
version = 3
target = 1e-2
reference = "ml"
detectors = ["zf", "ml", "mrc", "clup"]
modulation = "4pam"
snr = "0:40:1"
min_errors = 300
max_trials = 20_000

[[experiments]]
n = 2
m = 4

[[experiments]]
n = 3
m = 6
"""


@pytest.fixture
def tiny(tmp_path):
    (tmp_path / "tiny.toml").write_text(SUITE)
    return tmp_path / "tiny.toml"


def exact_snr(key, **size):
    def excess(snr):
        row = mimo_bench.predict("zf", **size, snr=snr, modulation="4pam")[0]
        return math.log((row["mf_bound"] if key == "bound" else row["predicted"]["p_err"]) / 1e-2)

    return brentq(excess, 0, 40, xtol=1e-3)


def test_the_ranking_finds_the_exact_snr_and_shows_floors(cli, tiny, tmp_path, plugin):
    slow = plugin("due = time.thread_time() + 1e-4 * len(soft)\nwhile time.thread_time() < due: 0")
    words = ["suite", tiny, "--format json --plugin", slow, "--store", tmp_path / "a.db"]
    found = json.loads(cli(*words, "--workers 2").out)
    for experiment, n in zip(found["experiments"], (2, 3), strict=True):
        entries = {each["label"]: each for each in experiment["ranking"]}
        low, high = entries["zf"]["snr_db_ci"]
        assert abs(entries["zf"]["snr_db"] - exact_snr("zf", n=n, m=2 * n)) < high - low < 1.5
        assert entries["zf"]["gap_db"] == entries["zf"]["snr_db"] - entries["ml"]["snr_db"] > 0
    outcomes = [(each["label"], each["rank"], each["outcome"]) for each in found["ranking"]]
    assert outcomes[:2] == [("ml", 1, "reached"), ("zf", 2, "reached")]
    assert {("mine", None, "floors"), ("clup", None, "skipped")} < set(outcomes)
    assert next(e for e in found["ranking"] if e["label"] == "mine")["beaten_by"] == "ml"
    assert len(found["results"]) < 2 * 4 * 41 / 3  # it ran few of the SNRs

    resumed = json.loads(cli(*words, "--workers 1").out)
    assert (resumed["runs"], resumed["ranking"]) == (found["runs"], found["ranking"])
    fresh = json.loads(cli(*words[:4], "--workers 1").out)
    assert counts(fresh["results"]) == counts(found["results"])


def test_the_released_fields_of_json_and_csv_stay(cli, tiny, tmp_path):
    """Add to these lists when you add; never change or remove."""
    words = ["suite --quick --workers 1", tiny, "--store", tmp_path / "a.db", "--format"]
    found = json.loads(cli(*words, "json").out)
    assert found.keys() >= {"format", "results", "runs", "suite", "experiments", "ranking"}
    about = {"name": "tiny", "version": 3, "metric": "ber", "target": 1e-2}
    assert found["suite"].items() >= (about | {"quick": True, "complete": True}).items()
    entry = {"detector", "label", "rank", "outcome", "reason", "notes", "flags", "beaten_by"}
    entry |= {"snr_db", "snr_db_ci", "gap_db", "gap_db_ci", "seconds_per_vector"}
    for experiment in found["experiments"]:
        assert experiment.keys() >= {"scenario", "reference", "ranking"}
        assert all(each.keys() >= entry for each in experiment["ranking"])
    assert all(each.keys() >= entry | {"reached"} for each in found["ranking"])
    ends = {f"{key}_ci_{end}" for key in ("snr_db", "gap_db") for end in ("low", "high")}
    columns = cli(*words, "csv").out.partition("\n")[0].split(",")
    assert set(columns) >= {"scenario", "reached", *ends, *entry} - {"snr_db_ci", "gap_db_ci"}
    (listed, *_) = json.loads(cli("suite --format json").out)["suites"]
    assert listed.keys() >= {"name", "version", "description"}


def test_without_its_reference_the_gap_is_to_the_bound(cli, tiny):
    tiny.write_text(
        SUITE.replace('"ml", "mrc", "clup"', "").partition("\n[[experiments]]\nn = 3")[0]
    )
    (entry,) = json.loads(cli("suite", tiny, "--quick --format json").out)["ranking"]
    assert entry["snr_db"] - entry["gap_db"] == pytest.approx(
        exact_snr("bound", n=2, m=4), abs=0.05
    )
    text = cli("suite", tiny, "--quick").out
    assert "(quick)" in text
    assert "the MF bound" in " ".join(text.split())
    assert max(map(len, text.splitlines())) <= 80


@given(st.integers(2, 60), st.floats(-5, 70), st.floats(0.02, 1))
def test_the_search_ends_with_precise_rates_on_both_sides(count, crossing, slope):
    rows, precise = {}, set()
    for _ in range(count + 20):
        places, is_precise = next_snrs(count, rows, precise, 1e-3)
        for place in places:
            rate = 1e-3 * 10 ** (slope * (crossing - place))
            rows[place] = Rate(rate, rate / 1.2, rate * 1.2)
        precise |= set(places) if is_precise else set()
    assert not places
    first = min(
        (place for place in range(count) if 1e-3 * 10 ** (slope * (crossing - place)) <= 1e-3),
        default=count,
    )
    assert {first - 1, first} & set(range(count)) <= precise


def test_the_bundled_suites_are_listed_valid_and_can_be_copied(cli):
    suites = offered_suites(Registry())
    assert [
        each.name for each in suites
    ] == "clup small massive correlated overloaded coded".split()  # noqa: SIM905
    for each in suites:
        assert each.name in cli("suite").out
        assert cli("suite --show", each.name).out == each.path.read_text()
        assert all(Parameters(**keys).max_time is None for keys in each.experiments)


def test_a_plugin_adds_a_suite(cli, tiny, tmp_path):
    offer = f"from mimo_bench import hookimpl\n@hookimpl\ndef mimo_suites(): return [{str(tiny)!r}]"
    (tmp_path / "offer.py").write_text(offer)
    assert "Two tiny systems" in cli("suite --plugin", tmp_path / "offer.py").out


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("target = 1e-2", "", "needs a target"),
        ("n = 2", "n = [3, 4]", "one size"),
        ("n = 2", "n = 2\ntarget = 0.1", "share one target"),
        ("version = 3", "version = 'x'", "whole number"),
        ("m = 6", "em = 6", "unknown key 'em'"),
    ],
)
def test_a_bad_suite_is_refused_before_it_runs(refused, tiny, old, new, cause):
    tiny.write_text(SUITE.replace(old, new))
    assert cause in refused("suite", tiny)
    assert "did you mean 'small'" in refused("suite smal")


def test_a_suite_of_thousands_of_experiments_is_refused(refused, tiny):
    tiny.write_text(SUITE + "[[experiments]]\nn = 2\nm = 4\n" * 4998)
    assert "5,000 experiments, and 500 is the limit" in refused("suite", tiny)


def test_default_detectors_that_mostly_decline_point_to_a_suite(cli):
    outcome = cli("compare --modulation 16qam --n 100 --trials 1")
    assert "clup, clup-plt, ml decline" in outcome.err
    assert "mimo-bench suite small" in outcome.err
