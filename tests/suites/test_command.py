import json
import math
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from scipy.optimize import brentq

import mimo_bench
from mimo_bench.errors import InputWarning
from mimo_bench.parameters import FORMATS, Parameters
from mimo_bench.plugin.registry import Registry
from mimo_bench.report.rows import grouped
from mimo_bench.suites.file import find_suite, offered_suites, read_suite, with_fine_grid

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
MINE = """\
import numpy as np
from mimo_bench import as_detector

@as_detector(batched=True)
def my_zf(H, y, noise_var):
    return (np.linalg.pinv(H) @ y[..., None])[..., 0]

@as_detector(batched=True)
def breaks(H, y, noise_var):
    x = (np.linalg.pinv(H) @ y[..., None])[..., 0]
    return x if noise_var > 10**-2.5 else -x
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


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The results of the tiny suite with two detectors of the user's, and its folder."""
    folder = tmp_path_factory.mktemp("suite")
    (folder / "tiny.toml").write_text(SUITE)
    (folder / "mine.py").write_text(MINE)
    given = {"plugins": folder / "mine.py", "store": folder / "a.db", "workers": 1}
    return mimo_bench.run_suite(folder / "tiny.toml", curves=True, **given), folder


def test_the_ranking_finds_the_exact_snr_ties_and_floors(stored):
    found = stored[0].to_dict()
    for experiment, n in zip(found["experiments"], (2, 3), strict=True):
        entries = {each["label"]: each for each in experiment["ranking"]}
        low, high = entries["zf"]["snr_db_ci"]
        assert abs(entries["zf"]["snr_db"] - exact_snr("zf", n=n, m=2 * n)) < high - low < 1.5
        assert entries["zf"]["gap_db"] == entries["zf"]["snr_db"] - entries["ml"]["snr_db"] > 0
    assert [(e["label"], e["rank"], e["outcome"], e["own"]) for e in found["ranking"]] == [
        ("ml", 1, "reached", False),
        ("breaks", 2, "reached", True),
        ("my-zf", 2, "reached", True),
        ("zf", 2, "reached", False),
        ("mrc", None, "floors", False),
        ("clup", None, "skipped", False),
    ]
    assert [each["label"] for each in found["ranking"] if each["rises_again"]] == ["breaks"]


def test_cost_is_that_of_the_same_trials(stored, cli):
    results, folder = stored
    entry = next(e for e in results.to_dict()["experiments"][0]["ranking"] if e["label"] == "mrc")
    words = "compare -d mrc --n 2 --m 4 --modulation 4pam --snr 40 --trials 4096 --format json"
    shutil.copy(folder / "a.db", folder / "b.db")
    (row,) = cli(words, "--operations --workers 1 --store", folder / "b.db").rows
    assert entry["seconds_per_vector"] == row["seconds_per_trial"]
    assert entry["operations"] == row["operations"] > 0
    # The store's last run is no suite now.
    assert "--suite tiny shows a ranking" in cli("report", folder / "b.db").err
    assert cli("report --suite tiny", folder / "b.db").out.startswith("Custom suite tiny.toml v3")


def test_the_first_table_marks_and_places_the_users_detectors(stored):
    text = stored[0].to_text()
    first = " ".join(text.partition("\n\n")[0].split())
    assert first.startswith(
        "Custom suite tiny.toml v3: SNR for a bit error rate of 1e-2, mean of 2"
    )
    assert re.search(r" 2 breaks \* ! .* 2 my-zf \* ", first)
    assert re.search(
        r"my-zf shares rank 2 of 6 with breaks, zf, and needs \S+ dB more than ml", first
    )
    assert "counted for breaks, my-zf and declared by the rest" in first
    assert text.count("; gap to ml\n") == 2
    assert max(map(len, text.splitlines())) <= 80


@pytest.mark.parametrize("format", FORMATS)
def test_report_reprints_the_ranking_and_every_format_names_the_suite(stored, cli, format):
    results, folder = stored
    text, about = cli("report --format", format, folder / "a.db").out, results.to_dict()["suite"]
    assert all(part in text for part in ("tiny", about["digest"], "seed", mimo_bench.__version__))
    if format == "json":
        assert json.loads(text)["ranking"] == results.to_dict()["ranking"]
    else:
        assert text == results.to_text(format)


def test_report_still_shows_rows(stored, cli, refused):
    store = stored[1] / "a.db"
    assert "ranking" not in json.loads(cli("report -d zf --format json", store).out)
    assert "choose from: tiny" in refused("report --suite small", store)


def test_the_figure_joins_the_best_trade_offs(stored):
    document = stored[0].to_dict()
    for entry, operations in zip(document["ranking"], (900, 300, 100, 200, 10, None), strict=True):
        entry["operations"] = operations
    figure = mimo_bench.Results(document).plot(size="column", labels={"my-zf": "Proposed"})
    (ax,) = figure.axes
    assert list(ax.lines[0].get_xdata()) == [100, 900]
    labels = [each for each in ax.texts if each.get_text()]
    assert {each.get_text() for each in labels} == {"ml", "breaks", "Proposed", "zf"}
    boxes = [each.get_window_extent() for each in labels]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert "time" in stored[0].plot(kind="time").axes[0].get_xlabel()


def test_curves_are_full_runs_on_an_even_grid(stored, tmp_path):
    rows = stored[0].to_dict()["curves"]
    assert all(row["vector_errors"] >= 300 or row["trials"] == 20_000 for row in rows)
    for curve in grouped(rows, ["label", "n"]):
        assert len(set(np.diff([row["snr_db"] for row in curve]))) == 1
        assert curve[-1]["p_err"] < 1e-2 or curve[0]["label"] == "mrc"
    stored[0].plot(tmp_path / "a.dat", "snr")
    assert stored[0].to_dict()["suite"]["digest"] in (tmp_path / "a.dat").read_text()


def test_latex_is_ready_to_paste(stored, cli):
    document = stored[0].to_dict()
    document["ranking"][0] |= {"seconds_per_vector": 2.5e-6, "operations": 12345}
    text = mimo_bench.Results(document).to_text("latex", labels={"zf": "ZF_1", "ml": r"$\ell_2$"})
    assert r"rate of $10^{-2}$" in text
    assert r"$1$ & $\ell_2$ & " in text
    assert r"$1.23{\cdot}10^{4}$ & $2.50$ $\mu$s" in text
    assert r"my-zf shares rank 2 of 6 with breaks, ZF\_1, and" in text
    outcome = cli("report --format latex --label zf=ZF --label z=Z", stored[1] / "a.db")
    assert ("& ZF &" in outcome.out, "z=Z names no" in outcome.err) == (True, True)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(stored, tmp_path):
    body = stored[0].to_text("latex", labels={"zf": "50 % & more", "ml": "$x^2$"})
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_a_slow_detector_gets_an_early_forecast(tiny, plugin):
    slow = plugin("time.sleep(0.02 * len(soft))")
    with (
        warnings.catch_warnings(action="error", category=InputWarning),
        pytest.raises(InputWarning, match=r"mine takes .* a trial, so this will take about \d+"),
    ):
        mimo_bench.run_suite(tiny, only="mine", plugins=slow, workers=1)


def test_only_the_packaged_file_is_standard_and_the_digest_follows_the_experiments(tmp_path):
    registry, copy = Registry(), tmp_path / "small.toml"
    standard = find_suite("small", registry)

    def edited(old, new):
        copy.write_text(standard.path.read_text().replace(old, new))
        return find_suite(str(copy), registry)

    same = edited("target = 1e-3", "# respelled\nworkers = 1\ntarget = 0.001")
    assert (standard.is_standard, same.is_standard, same.digest) == (True, False, standard.digest)
    changes = [("400", "40"), ("m = 8", "m = 9"), ('= "ml"', '= "zf"'), ('"mrc",', "")]
    assert standard.digest not in [edited(*each).digest for each in changes]


def test_a_digest_is_the_same_in_every_release_and_covers_a_channel_file(tiny, tmp_path):
    assert read_suite(tiny).digest == "dc96c0f48020"
    tiny.write_text(f'channel = "h.npy"\n{SUITE}')
    digests = set()
    for count in (2, 3):
        np.save(tmp_path / "h.npy", np.ones((count, 4, 2)))
        digests.add(read_suite(tiny).digest)
    assert len(digests) == 2


def test_wide_steps_of_snr_are_divided():
    assert with_fine_grid(Parameters(ebn0=[3, 0, 3.5])).ebn0 == [0, 1, 2, 3, 3.5]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--experiment 3", "choose from 1 to 2"),
        ("--only zg", "unknown detector 'zg'"),
        ("--plot a.png --plot-kind map", "choose from: auto, operations"),
    ],
)
def test_bad_flags_are_refused_before_it_runs(refused, tiny, here, flags, cause):
    assert cause in refused("suite", tiny, flags)


def test_the_released_fields_of_json_and_csv_stay(cli, stored):
    """Add to these lists when you add; never change or remove."""
    found = stored[0].to_dict()
    assert found.keys() >= {"format", "results", "runs", "suite", "experiments", "ranking"}
    about = {"name": "tiny", "version": 3, "metric": "ber", "target": 1e-2}
    assert found["suite"].items() >= (about | {"quick": False, "complete": True}).items()
    assert found["suite"].keys() >= {"digest", "standard", "seed", "release", "reference"}
    entry = {"detector", "label", "rank", "outcome", "reason", "notes", "flags", "beaten_by"}
    entry |= {"snr_db", "snr_db_ci", "gap_db", "gap_db_ci", "seconds_per_vector"}
    entry |= {"operations", "operations_source", "worse_than", "rises_again", "own"}
    for experiment in found["experiments"]:
        assert experiment.keys() >= {"scenario", "reference", "ranking"}
        assert all(each.keys() >= entry for each in experiment["ranking"])
    assert all(each.keys() >= entry | {"reached"} for each in found["ranking"])
    ends = {f"{key}_ci_{end}" for key in ("snr_db", "gap_db") for end in ("low", "high")}
    columns = stored[0].to_text("csv").partition("\n")[0].split(",")
    assert set(columns) >= {"scenario", "reached", *ends, *entry} - {"snr_db_ci", "gap_db_ci"}
    (listed, *_) = json.loads(cli("suite --format json").out)["suites"]
    assert listed.keys() >= {"name", "version", "description"}


def test_the_bundled_suites_are_listed_valid_and_can_be_copied(cli):
    suites = offered_suites(Registry())
    assert [
        each.name for each in suites
    ] == "clup small massive large correlated overloaded coded receiver".split()  # noqa: SIM905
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
    assert "mimo-bench suite large" in outcome.err
