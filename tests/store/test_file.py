import contextlib
import json
import shutil
import sqlite3

import pytest

import mimo_bench
from mimo_bench.store.store import Store
from tests.support import ROOT

FIXTURE = ROOT / "tests/data/store-format-1.db"
RUN = "compare -d zf --n 4 --m 5 --trials 100 --store"


@pytest.fixture
def store(tmp_path):
    return shutil.copy(FIXTURE, tmp_path / "runs.db")


def report(store):
    return mimo_bench.load(store, correlations=True, baseline="zf").to_records()


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)


def holds(found, expected):
    """Later versions may add fields, but must give back each one that was stored."""
    if isinstance(expected, dict):
        return all(holds(found[key], value) for key, value in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(holds, found, expected))
    is_float = isinstance(expected, float)
    return found == (pytest.approx(expected, rel=1e-6, abs=1e-9) if is_float else expected)


def test_a_store_of_format_1_opens_whole_and_takes_more(store, cli):
    """Never write the fixture or its report again: they stand for what users have stored."""
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    assert {row["status"] for row in expected} == {"ok", "skipped", "failed"}
    assert holds(report(store), expected)
    assert cli(RUN.replace("zf", "kbest"), store).status == 0
    assert holds(report(store)[: len(expected)], expected)


DAMAGE = {
    "text": (lambda path: path.write_text("my notes\n" * 200), "is no store"),
    "one byte": (lambda path: path.write_text("x"), "not a mimo-bench store"),
    "truncated": (lambda path: path.write_bytes(path.read_bytes()[:9000]), "damaged"),
    "edited": (lambda path: execute(path, "UPDATE pieces SET tally = tally || ' '"), "checksum"),
    "newer": (lambda path: execute(path, "PRAGMA user_version = 99"), "newer mimo-bench"),
    "foreign": (lambda path: execute(path, "PRAGMA application_id = 0"), "not a mimo-bench store"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_bad_file_is_refused_and_left_as_it_is(store, refused, kind):
    damage, cause = DAMAGE[kind]
    damage(store)
    before = store.read_bytes()
    assert cause in refused(RUN, store)
    assert cause in refused("report", store)
    assert store.read_bytes() == before


def test_a_second_writer_is_refused_but_a_reader_is_not(store, refused, tmp_path):
    before = report(store)
    (tmp_path / "link.db").symlink_to(store)
    with Store.writing(store, frozenset()):
        assert "another run is writing" in refused(RUN, store)
        assert "another run is writing" in refused(RUN, tmp_path / "link.db")
        assert report(store) == before


def test_bad_places(refused, tmp_path):
    assert "there is no store" in refused("report", tmp_path / "absent.db")
    assert "folder that exists" in refused(RUN, tmp_path / "absent" / "runs.db")
    assert "folder that exists" in refused(RUN, tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_schema_that_is_no_text_is_called_damaged(refused, tmp_path):
    content = (ROOT / "tests/data/store-format-1.db").read_bytes()
    (tmp_path / "runs.db").write_bytes(content.replace(b"CREATE TABLE", b"CREATE \xccABLE", 1))
    assert "damaged" in refused("report", tmp_path / "runs.db")
