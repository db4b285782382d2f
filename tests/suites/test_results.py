"""Result files: --save, --with, rank and verify."""

import csv
import io
import json
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mimo_bench
from mimo_bench.api import suite as suite_api
from mimo_bench.api.result_files import rank_files
from mimo_bench.suites.counts import Errors
from mimo_bench.suites.outcome import deciding_points, outcome_of
from mimo_bench.suites.result_file import figures_of, read_results
from tests.suites.authors import PLUGIN, SUITE, edited, without_run, write_inputs
from tests.suites.model import Fading, Lossy
from tests.support import ROOT

FIXTURE = ROOT / "tests/data/results-format-1.json"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with each author's file and the published results, and one run of all."""
    folder = tmp_path_factory.mktemp("résultats x")
    write_inputs(folder)
    suite, plugins = folder / "tiny.toml", [folder / "alice.py", folder / "bob.py"]
    mimo_bench.run_suite(suite, save=folder / "tiny.published.json", workers=1)
    for each in plugins:
        given = {"plugins": each, "save": each.with_suffix(".json"), "workers": 1}
        mimo_bench.run_suite(suite, with_results="published", **given)
    return folder, mimo_bench.run_suite(suite, plugins=plugins, workers=1).to_dict()


@pytest.fixture
def folder(made, tmp_path, monkeypatch):
    shutil.copytree(made[0], tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    return tmp_path / "copy"


def ranked(cli, *words):
    return json.loads(cli(*words, "--format json").out)


def by_label(document, key):
    return {each["label"]: each[key] for each in document["ranking"]}


def point_of(whole):
    return whole["results"][0]["curves"][0]["points"][0]


def test_files_rank_as_one_run_of_all_does(made, folder, cli):
    files = ranked(cli, "rank bob.json tiny.published.json --with alice.json")
    words = "suite tiny.toml --plugin alice.py --with bob.json --with published --workers 1"
    mixed = ranked(cli, words, "--store a.db")
    assert without_run(files) == without_run(mixed) == without_run(made[1])
    assert {row["label"] for row in mixed["results"]} == {"alice"}
    assert [label for label, s in by_label(mixed, "seconds_per_vector").items() if s] == ["alice"]
    assert not any(by_label(files, "seconds_per_vector").values())
    assert all(by_label(ranked(cli, "rank tiny.published.json"), "seconds_per_vector").values())
    assert ranked(cli, "report a.db")["ranking"] == mixed["ranking"]


def test_a_file_names_its_source_and_no_folder(made):
    text = (made[0] / "alice.json").read_text()
    (result,) = json.loads(text)["results"]
    assert (result["spec"], result["origin"]) == ("alice", "alice.py")
    assert result["citation"] == 'A. Author, "Ridge regression", 2026.'
    assert made[0].name not in text
    assert len(text) < 8000


def test_a_file_of_format_1_is_read_ranked_and_reproduced_in_every_release(folder, cli):
    (entry,) = ranked(cli, "rank", FIXTURE)["ranking"]
    stated = json.loads(FIXTURE.read_text())["results"][0]["figures"]["mean"]
    assert entry["snr_db_ci"] == pytest.approx(stated["snr_db_ci"], abs=1e-4)
    words = "--plugin alice.py --suite tiny.toml --workers 1 --reproduced list.txt"
    outcome = cli("verify", FIXTURE, words)
    assert (outcome.status, outcome.out.splitlines()[0]) == (0, "alice, from alice.py: reproduced")
    forged = edited(FIXTURE, folder / "f.json", lambda w: w["results"][0].update(label="b"), True)
    found = ranked(cli, "rank", FIXTURE, forged, "bob.json --reproduced list.txt")
    assert by_label(found, "status") == {"alice": "reproduced", "b": "claimed", "bob": "claimed"}


def test_a_file_cannot_mark_itself_reproduced_or_standard(folder, cli):
    def boast(whole):
        whole["suite"] |= {"standard": True, "name": "small"}
        whole["results"][0] |= {"status": "reproduced", "reproduced": True}
        whole["results"][0]["curves"][0]["notes"] = ["was reproduced"]

    text = cli("rank", edited(folder / "bob.json", folder / "b.json", boast, True)).out
    assert text.startswith("Custom suite")
    assert "bob * ?" in text
    assert "? Claimed, and not reproduced, from b.json: bob." in text
    assert "bob was reproduced (says its file)." in text


def test_namesakes_stay_apart_and_take_no_reference(made, folder, cli):
    def renamed(source, target, label):
        return edited(source, target, lambda w: w["results"][0].update(label=label), True)

    other = renamed(folder / "bob.json", folder / "b.json", "alice")
    shutil.copy("alice.json", "again.json")
    found = ranked(cli, "rank alice.json again.json", other)
    assert by_label(found, "rank").keys() == {"alice (alice.json)", "alice (b.json)"}
    false = renamed(folder / "bob.json", folder / "m.json", "mmse")
    gaps = by_label(ranked(cli, "suite tiny.toml --with", false, "--with published"), "gap_db")
    assert (gaps["mmse"], gaps["mmse (m.json)"]) == (0, by_label(made[1], "gap_db")["bob"])


def test_quick_and_partial_results_say_so(folder, cli, refused):
    words = "suite tiny.toml --only bob --plugin bob.py --workers 1 --experiment 2 --quick"
    assert cli(words, "--save part.json").status == 0
    found = ranked(cli, "rank alice.json part.json")
    assert by_label(found, "rank") == {"alice": 1, "bob": None}
    text = " ".join(mimo_bench.Results(found).to_text().split())
    for said in ("v3 (quick, partial)", "bob has only a quick run", "not run in every experiment"):
        assert said in text
    assert "no result in experiment 1" in refused("suite tiny.toml --experiment 1 --with part.json")


@pytest.mark.parametrize(
    ("old", "new", "flags", "cause"),
    [
        ("version = 3", "version = 4", "", "is of tiny v3, and this run of v4"),
        ("min_errors = 100", "min_errors = 99", "", "with the digest"),
        ("m = 5", "m = 5\n[[experiments]]\nn = 2\nm = 2", "", "with the digest"),
        ("", "", "--seed 1", "has seed 0, and this run has seed 1"),
    ],
)
def test_what_cannot_pair_is_refused_before_the_run(
    folder, refused, monkeypatch, old, new, flags, cause
):
    monkeypatch.delattr(suite_api, "_SuiteRun")
    (folder / "tiny.toml").write_text(SUITE.replace(old, new))
    assert cause in refused("suite tiny.toml --with bob.json", flags)
    assert cause in refused("suite tiny.toml --with published", flags)


def test_files_of_other_instances_or_suites_are_refused(folder, refused):
    def first(**changes):
        change = lambda whole: whole["experiments"][0].update(changes)  # noqa: E731
        return edited(folder / "bob.json", folder / "b.json", change, True)

    assert "other instances in experiment 1" in refused("rank alice.json", first(instances="0"))
    assert "another matched-filter bound" in refused("rank alice.json", first(bound_db=3))
    (folder / "other.toml").write_text(SUITE.replace("4pam", "bpsk"))
    assert "suite tiny, and this run of other" in refused("suite other.toml --with alice.json")
    assert "no installed suite" in refused("rank alice.json published")


def test_saving_replaces_only_the_same_detectors_results(folder, refused):
    words = "suite tiny.toml --plugin bob.py --save"
    for name in ("alice.json", "tiny.toml", "."):
        assert "holds something else" in refused(words, name)
    assert "folder that exists" in refused(words, "no/a.json")
    assert "nothing to save" in refused("suite tiny.toml --with published --save a.json")


@pytest.mark.parametrize("more", ["", "--save new.json", "--citation Me"])
def test_a_plugin_file_that_fails_to_load_is_not_passed_over(folder, refused, more):
    (folder / "carol.py").write_text("1 / 0")
    assert "carol.py failed to load" in refused(
        "suite tiny.toml --with published --plugin carol.py", more
    )


def swap_groups(whole):
    """The totals stay, so only a repeat can tell."""
    groups = point_of(whole)["by_group"]
    other = next(i for i, errors in enumerate(groups) if errors != groups[0])
    groups[0], groups[other] = groups[other], groups[0]


def test_an_altered_count_fails_verify_however_well_it_is_hidden(folder, cli, refused):
    def failed(*words):
        outcome = cli("verify", *words)
        lines = [line.split() for line in outcome.out.splitlines()]
        found = [words[0] for words in lines if words[1:2] == ["failed"]]
        assert outcome.status == bool(found)
        return found

    def more_trials(whole):
        for point in whole["results"][0]["curves"][0]["points"]:
            point["trials"] += 100

    source, target = folder / "alice.json", folder / "a.json"
    assert failed(edited(source, target, lambda w: w["results"][0].update(citation="Me"))) == []
    assert "checksum" in failed(edited(source, target, swap_groups))
    assert "was changed after it was saved" in refused("rank a.json")
    edited(source, target, more_trials)
    saved = read_results(target)
    assert failed(edited(target, target, lambda _: None, True)) == ["figures"]
    figures = figures_of(saved.results[0], saved)
    assert (
        failed(edited(target, target, lambda w: w["results"][0].update(figures=figures), 1)) == []
    )
    repeat = "--suite tiny.toml --workers 1 --experiment 1"
    assert failed(target, "--plugin alice.py", repeat) == ["counts"]
    assert failed(source, "-d zf", repeat) == ["detector", "counts"]
    (folder / "alice.py").write_text(PLUGIN.format(name="alice", weight=0.6))
    assert failed(source, "--plugin alice.py", repeat) == ["counts"]


LEARNED = """
import os
from dataclasses import dataclass, replace
import numpy as np
from mimo_bench import Detection, Detector, hookimpl

@dataclass(frozen=True)
class Learned(Detector):
    name = "learned"
    bias: float = 0.0

    def fit(self, scenario, sample):
        return replace(self, bias=float(os.environ["ROUNDING"]))

    def detect(self, problem):
        return Detection((np.linalg.pinv(problem.H) @ problem.y[..., None])[..., 0] + self.bias)

@hookimpl
def mimo_detectors():
    return [Learned]
"""


def test_other_weights_from_the_same_code_are_compared_by_intervals(folder, cli, monkeypatch):
    def verdict(file, rounding):
        monkeypatch.setenv("ROUNDING", rounding)
        outcome = cli("verify", file, words, "--suite tiny.toml --reproduced list.txt")
        word = outcome.out.splitlines()[0].split()[-1]
        assert outcome.status == (word == "failed")
        return word, "other weights" in outcome.out

    (folder / "learned.py").write_text(LEARNED)
    words = "--plugin learned.py --workers 1"
    monkeypatch.setenv("ROUNDING", "0")
    assert cli("suite tiny.toml --with published --save l.json", words).status == 0
    assert verdict("l.json", "0.02") == ("claimed", True)
    assert verdict("l.json", "0.8") == ("failed", True)
    forged = edited(folder / "l.json", folder / "f.json", swap_groups, True)
    assert verdict(forged, "0") == ("failed", False)
    assert not (folder / "list.txt").exists()
    assert verdict("l.json", "1e-14") == ("reproduced", False)
    (folder / "learned.py").write_text(LEARNED.replace("+ self.bias", "- self.bias"))
    assert verdict("l.json", "0.02") == ("failed", False)


@pytest.mark.parametrize(
    ("spec", "processor", "word"),
    [("amp", "another", "claimed"), ("amp", None, "failed"), ("mrc", "another", "failed")],
)
def test_only_flagged_vectors_excuse_other_counts_from_another_processor(
    folder, cli, spec, processor, word
):
    def moved(whole):
        swap_groups(whole)
        for run in whole["runs"] if processor else ():
            run["machine"]["processor"] = processor

    words = f"--workers 1 --experiment 1 -d {spec}"
    assert cli("suite tiny.toml --with published --save own.json", words).status == 0
    path = edited(folder / "own.json", folder / "own.json", moved)
    saved = read_results(path)
    figures = figures_of(saved.results[0], saved)
    edited(path, path, lambda whole: whole["results"][0].update(figures=figures), True)
    outcome = cli("verify", path, "--suite tiny.toml", words)
    assert outcome.out.splitlines()[0].endswith(word)
    assert ("counts    failed" in outcome.out) == (word == "failed")

    def cheaper(whole):
        for point in whole["results"][0]["curves"][0]["points"]:
            point["operations"] = 1

    if word == "claimed":
        outcome = cli("verify", edited(path, path, cheaper, True), "--suite tiny.toml", words)
        assert outcome.status == 1
        assert "multiplications  failed" in outcome.out


def test_verify_runs_nothing_that_only_the_file_names(folder, cli, refused):
    (folder / "trap.py").write_text("open('sprung', 'w')")
    (folder / "trap.toml").write_text(f'plugins = ["trap.py"]\n{SUITE}')

    def lure(whole):
        whole["suite"]["name"] = "trap.toml"
        whole["results"][0] |= {"origin": "trap.py", "spec": "external:command=python trap.py"}

    path = edited(folder / "bob.json", folder / "b.json", lure, True)
    assert "No trial was repeated" in cli("verify", path).out
    assert cli("rank", path).status == 0
    assert "no installed suite" in refused("verify", path, "-d zf")
    assert not (folder / "sprung").exists()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:900], "not valid JSON at line"),
        (lambda text: "", "not valid JSON"),
        (lambda text: "[" * 10**5, "nested too deeply"),
        (lambda text: text + " " * 2**24, "over 16 MB"),
        (lambda text: '{"format": 1, "results": []}', "no result file"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "upgrade"),
        (lambda text: text.replace('"seed": 0', '"seed": 0, "seed": 1'), "given twice"),
        (lambda text: text.replace('"operations": 50.0', '"operations": NaN'), "holds NaN"),
        (lambda text: text.replace('"operations": 50.0', '"operations": 1e999'), "a number from"),
        (lambda text: text.replace('"seed": 0', '"seed": ' + "9" * 5000), "no run can give"),
        (lambda text: text.replace('"by_group": [', '"by_group": [1,'), "list of 100"),
        (lambda text: text.replace('"squares": ', '"squares": 9'), "counts that agree"),
        (lambda text: text.replace('"label": "alice"', '"label": ["a"]'), "[0].label must be text"),
    ],
)
def test_a_damaged_file_gets_one_line(tmp_path, refused, damage, cause):
    (tmp_path / "a.json").write_text(damage(FIXTURE.read_text()))
    assert cause in refused("rank", tmp_path / "a.json")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_survives_other_programs(tmp_path, encoding):
    text = json.dumps(json.loads(FIXTURE.read_text()), indent=4, sort_keys=True)
    (tmp_path / FIXTURE.name).write_text(text.replace(".0,", ","), encoding, newline="\r\n")
    assert read_results(tmp_path / FIXTURE.name) == read_results(FIXTURE)


def places(value):
    keys = value if isinstance(value, dict) else range(min(len(value), 3))
    for key in keys:
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@settings(max_examples=25)
@given(
    st.integers(0, 10**4),
    st.sampled_from([None, True, -1, 0, 1, 2, 1e-300, 0.5, 10**12, 10**400, "", "ok", [], {}]),
)
def test_any_value_anywhere_is_refused_or_ranked(tmp_path_factory, place, value):
    def change(whole):
        holder, key = (found := list(places(whole)))[place % len(found)]
        holder[key] = value

    try:
        results = rank_files([edited(FIXTURE, tmp_path_factory.getbasetemp() / "f", change, True)])
    except mimo_bench.InputError as error:
        assert "\n" not in str(error)  # noqa: PT017
    else:
        assert json.loads(results.to_text("json"))["ranking"][0]["label"] in results.to_text()


@settings(max_examples=30)
@given(st.lists(st.integers(0, 4), min_size=1, max_size=250), st.sampled_from([None, 2, 7, 130]))
def test_real_counts_are_possible(counts, channels):
    errors = Errors.of([np.array(counts)], 4, channels)
    assert errors.is_possible
    groups = np.arange(len(counts)) % (channels or 100) % 100
    assert errors.trials_by_group.tolist() == np.bincount(groups, minlength=100).tolist()


def test_the_saved_points_give_the_same_outcome():
    rising = Lossy(floor_db=9, broken=range(27, 31))
    detectors = {"a": Lossy(), "b": Lossy(floor_db=5), "c": Lossy(40), "d": rising}
    for curve in Fading().counted(0, detectors).curves:
        kept = type(curve)("", "", tuple(deciding_points(curve, 1e-2)))
        whole, cut = outcome_of(curve, 1e-2), outcome_of(kept, 1e-2)
        assert len(kept.points) < len(curve.points)
        assert repr(cut) == repr(whole)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_names_and_citations_stay_text(tmp_path, cli):
    name = r"=[red]$\bad{$|<img src=x>"
    citation = "</script><script>alert(1)</script>\x1b[2J\u202e \\input{x} [a](b) 中"

    def attack(whole):
        whole["results"][0] |= {"label": name, "citation": citation, "spec": "a; b"}

    results = rank_files([edited(FIXTURE, tmp_path / "a.json", attack, True)])
    shown = {form: results.to_text(form) for form in ("table", "markdown", "latex", "csv", "html")}
    assert not any(mark in text for text in shown.values() for mark in "\x1b\u202e")
    assert name in shown["table"]
    assert r"=\[red\]\$\\bad{\$\|\<img src=x\>" in shown["markdown"]
    assert r"\[a\](b)" in shown["markdown"]
    assert not any(command in shown["latex"] for command in (r"\bad", r"\input"))
    assert {row["label"] for row in csv.DictReader(io.StringIO(shown["csv"]))} == {f"'{name}"}
    page = Page(shown["html"])
    assert (page.tags.count("script"), page.tags.count("svg"), "img" in page.tags) == (1, 1, False)
    assert page.texts.count(name) == 2  # in the plot, and among the entries
    assert "mimo-bench suite tiny.toml --only 'a; b' --plugin alice.py" in page.texts
    assert shown["html"].isascii()
