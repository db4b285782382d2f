import numpy as np
import pytest
from scipy.stats import binom, norm

import mimo_bench
from mimo_bench import as_detector
from tests.store.kills import stored_batches
from tests.support import counts, start, wait_until
from tests.tally.test_coded import AWGN, Repetition, exact, hard


def test_a_killed_coded_run_resumes_to_the_same_counts(cli, tmp_path):
    flags = "compare -d mmse --n 4 --m 4 --modulation 16qam --snr 11 --code ldpc:k=96,n=192"
    flags += " --trials 20000 --format json"
    store = tmp_path / "runs.db"
    process = start(*flags.split(), "--store", store)
    wait_until(lambda: stored_batches(store))
    process.kill()
    process.communicate()
    assert mimo_bench.load(store)[0]["trials"] < 20_000
    (resumed,), (unbroken,) = cli(flags, "--store", store).rows, cli(flags).rows
    assert counts([resumed]) == counts([unbroken])
    assert resumed["block_errors"] == unbroken["block_errors"] > 0


def test_soft_and_hard_decoding_meet_their_closed_forms():
    soft_row, hard_row = mimo_bench.compare(
        [exact, hard], **AWGN, ebn0=3, trials=20_000, baseline="hard"
    )
    raw = norm.sf(np.sqrt(2 * 10**0.3 / 3))
    for row, rate in ((soft_row, norm.sf(np.sqrt(2 * 10**0.3))), (hard_row, binom.sf(1, 3, raw))):
        for key, value in (
            ("p_err", rate),
            ("bler", 1 - (1 - rate) ** 8),
            ("ver", 1 - (1 - raw) ** 4),
        ):
            low, high = row[f"{key}_ci"]
            assert abs(row[key] - value) < high - low < 0.1 * value
        assert row["uncoded_p_err"] == pytest.approx(raw, rel=0.02)
        assert (row["bits"], row["predicted"], row["mf_bound"]) == (160_000, None, None)
        assert row["decoder_seconds_per_trial"] > 0
    assert soft_row["paired"]["difference"] == pytest.approx(soft_row["bler"] - hard_row["bler"])
    assert soft_row["paired"]["verdict"] == "better"
    assert (soft_row["notes"], "hard decisions" in hard_row["notes"][0]) == ([], True)


def test_rules_targets_the_store_and_plots_go_by_block_errors(tmp_path):
    flags = AWGN | {"ebn0": [2, 6], "min_errors": 50, "target": 0.1}
    mimo_bench.compare(exact, **flags | {"min_errors": 9}, store=tmp_path / "runs.db")
    results = mimo_bench.compare(exact, **flags, store=tmp_path / "runs.db", workers=1)
    assert counts(results) == counts(mimo_bench.compare(exact, **flags, workers=2))
    assert all(50 <= row["block_errors"] < 130 for row in results)
    assert mimo_bench.load(tmp_path / "runs.db").to_records() == results.to_records()
    (needed,) = results.to_dict()["required_snr"]
    assert results[0]["snr_db"] < needed["snr_db"] < results[1]["snr_db"]
    axes = results.plot().axes[0]
    assert axes.get_ylabel() == "block error rate"
    assert list(axes.lines[0].get_ydata()) == [row["bler"] for row in results]
    assert max(map(len, str(results).splitlines())) <= 80


def test_a_long_codeword_reaches_the_detector_in_batches_of_the_usual_size():
    @as_detector(batched=True)
    def limited(H, y):
        assert len(H) <= 4096
        return y

    flags = {"n": 1, "channel": "awgn", "code": Repetition(2000, 6000), "snr": 0, "trials": 40}
    (row,) = mimo_bench.compare(limited, **flags)
    assert row["p_err"] == pytest.approx(binom.sf(1, 3, norm.sf(1)), rel=0.06)
