"""The API as scripts and notebooks use it."""

import json

import pytest
from scipy.stats import norm, t

import mimo_bench

SCRIPT = """
import mimo_bench

print("top level")

@mimo_bench.as_detector
def mine(H, y):
    return H.T @ y

for trials in (50, 100):
    results = mimo_bench.compare([mine, "zf"], n=4, m=8, trials=trials, workers=2, store="runs.db")
print(len(mimo_bench.load("runs.db")), *(row["status"] for row in results))
"""


def zf_errors(seed):
    return mimo_bench.compare("zf", n=4, m=4, trials=200, seed=seed, workers=1)[0]["bit_errors"]


def test_results_display_as_a_table_and_convert_to_plain_records():
    results = mimo_bench.compare("zf", n=4, m=8, snr=[0, 5], trials=100)
    records = results.to_records()
    assert records == json.loads(json.dumps(records)) == list(results)
    assert results._repr_html_().count("<table>") == 1
    assert "95 % interval" in repr(results)
    records[0]["p_err"] = 7
    assert results[0]["p_err"] < 1


def test_predict_gives_the_limit_without_n_and_the_exact_rate_with_it():
    (limit,) = mimo_bench.predict("zf", alpha=2, snr=3)
    (exact,) = mimo_bench.predict("zf", n=4, m=8, snr=3)
    assert (limit["n"], limit["predicted"]["kind"]) == (None, "large-n")
    assert limit["predicted"]["p_err"] == pytest.approx(norm.sf(10**0.15))
    assert exact["predicted"]["p_err"] == pytest.approx(t.sf((5 / 4 * 10**0.3) ** 0.5, 5))


def test_compare_shows_theory_beside_every_iteration(cli):
    flags = "-d clup-plt:max_iter=3 --alpha 0.8 --snr 13 --format json"
    (row,) = cli("compare --n 50 --trials 20 --correlations", flags).rows
    (theory,) = cli("predict --iterations 3", flags).rows
    limits = [each["predicted"] | {"p_err_finite": None} for each in row["per_iteration"]]
    assert limits == [each | {"p_err_finite": None} for each in theory["per_iteration"]]
    assert row["per_iteration"][0]["predicted"]["p_err_finite"] > limits[0]["p_err"]
    assert (
        row["predicted"]["p_err"] == theory["per_iteration"][2]["p_err"] > theory["limit"]["p_err"]
    )
    assert row["predicted"]["iterations"] == 3
    assert row["predicted_P"] == theory["P"]


def test_predict_says_why_there_is_no_prediction(cli):
    outcome = cli("predict -d kbest -d clup --alpha 0.3 --format json")
    assert outcome.status == 0
    assert all(row["predicted"] is None and row["reason"] for row in outcome.rows)
