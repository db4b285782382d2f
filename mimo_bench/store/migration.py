"""Brings a store of an earlier format up to the present one, a format at a time.

A step reads and writes plain JSON, never the host's classes, so that it stays valid as they change.
"""

import json
import re
import sqlite3

from mimo_bench.plugin.sources import digest_of
from mimo_bench.store.schema import FORMAT, put
from mimo_bench.values import Json


def migrate(connection: sqlite3.Connection, found: int) -> None:
    """All steps are one transaction: a kill or a full disk leaves the file as it was."""
    connection.execute("BEGIN IMMEDIATE")
    with connection:
        for step in _STEPS[found - 1 :]:
            step(connection)
        connection.execute(f"PRAGMA user_version = {FORMAT}")


def _from_format_1(connection: sqlite3.Connection) -> None:
    """Format 1 knew a series by a hash, and its tallies had fixed fields."""
    old_series = connection.execute("SELECT id, description, standing FROM series").fetchall()
    connection.execute("DROP TABLE series")
    connection.execute("""CREATE TABLE series (
        id INTEGER PRIMARY KEY, identity TEXT NOT NULL UNIQUE, detector TEXT NOT NULL,
        scenario TEXT NOT NULL, status TEXT NOT NULL, checksum INTEGER NOT NULL)""")
    connection.execute("""CREATE TABLE batches (
        series INTEGER NOT NULL REFERENCES series, start INTEGER NOT NULL, stop INTEGER NOT NULL,
        run INTEGER NOT NULL REFERENCES runs, tally TEXT NOT NULL, per_trial BLOB NOT NULL,
        checksum INTEGER NOT NULL, UNIQUE (series, start, stop))""")
    connection.execute("""CREATE TABLE fits (
        identity TEXT PRIMARY KEY, record TEXT NOT NULL, pickled BLOB NOT NULL,
        checksum INTEGER NOT NULL)""")
    taken: set[str] = set()
    for number, description, standing in old_series:
        put(
            connection,
            "series",
            number,
            *_series(json.loads(description), json.loads(standing), taken),
        )
    old_batches = connection.execute(
        "SELECT series, start, stop, run, detail, tally, errors FROM pieces"
    )
    for *place, detail, tally, packed in old_batches:
        put(connection, "batches", *place, _tally(json.loads(tally), detail), packed)
    connection.execute("DROP TABLE pieces")


def _series(description: Json, status: Json, taken: set[str]) -> list[str]:
    detector, point = description["entrant"], description["point"]
    parameters = {"csi_error": point["csi_error"]}
    kept = (
        "n",
        "m",
        "snr_db",
        "ebn0_db",
        "modulation",
        "channel",
        "channel_note",
        "seed",
        "mf_bound",
    )
    scenario = {key: point[key] for key in kept} | {
        "constellation": point["modulation"],
        "bits_per_trial": point["bits"],
        "complex_channel": point["complex"],
        "channel_id": point["draws"],
        "channel_count": point["channels"],
        "parameters": parameters,
    }
    instances = {key: point[key] for key in ("n", "m", "snr_db", "modulation")}
    instances |= {"channel": point["draws"], "seed": point["seed"]}
    instances |= parameters if point["csi_error"] else {}
    spec, is_released = re.sub(r"#\d+$", "", detector["label"]), _is_released(detector)
    # Specs such as k=16 and k=16.0 had two digests, and cannot both take the one new identity.
    for version in ("v1", detector["revision"]) if is_released else (detector["revision"],):
        identity = json.dumps({"detector": spec, "version": version} | instances)
        if identity not in taken:
            break
    else:
        raise sqlite3.DatabaseError("two series have one identity")
    taken.add(identity)
    status["predicted_iterations"] = status.pop("predicted_rows")
    if is_released and detector["name"] in ("ep", "kbest"):
        status["notes"] = [
            f"is our variant; the published one is {detector['name']}:variant=textbook"
        ]
    return [
        identity,
        *map(json.dumps, (detector | {"version": version, "spec": spec}, scenario, status)),
    ]


def _tally(old: Json, detail: int) -> str:
    values = {
        "bit_errors": old["bits"],
        "symbol_errors": old["symbols"],
        "vector_errors": old["vectors"],
        "seconds": old["seconds"],
        "worker_seconds": old["busy"],
        **{f"flag:{name}": count for name, count in old["flags"].items()},
    }
    if old["counted"]:
        values |= {"iterations": old["iterations"], "iterations_counted": old["counted"]}
    if old["trace"]:
        values["per_iteration"] = old["trace"]
    metrics = {"metrics": ["per_iteration", "correlations"][:detail]} if detail else {}
    return json.dumps({"values": values} | metrics, separators=(",", ":"))


# The detectors of release 0.1.0 are their algorithm version 1. Format 1 knew them by a digest of
# their package, their class and their options. Each is given here by its module and class, and
# then those of its base.
_PACKAGE_0_1_0 = b"93eb34f1831195bd"
_CLASSES_0_1_0 = {
    "zf": ["zf.ZeroForcing"],
    "mmse": ["mmse.Mmse"],
    "mmse-sic": ["mmse_sic.MmseSic"],
    "polytope": ["polytope.Polytope"],
    "sdr": ["sdr.SemidefiniteRelaxation"],
    "clup": ["clup.Clup"],
    "clup-plt": ["clup.ClupPlt", "clup.Clup"],
    "amp": ["amp.Amp"],
    "ep": ["ep.ExpectationPropagation"],
    "kbest": ["kbest.KBest"],
    "ml": ["ml.MaximumLikelihood"],
}


def _is_released(detector: Json) -> bool:
    """Whether its revision is that of the released code, rather than of an edited copy."""
    parts = [b"list of 2"]
    for each in _CLASSES_0_1_0.get(detector["name"], ()):
        module, name = each.encode().split(b".")
        parts += [name, b"module", b"mimo_bench_detectors." + module, _PACKAGE_0_1_0, b"tuple of 1"]
    parts += [b"Detector", b"module", b"tuple of 0", b"dict of %d" % len(detector["options"])]
    for option in detector["options"].items():
        parts += [b"tuple of 2", *(repr(each).encode() for each in option)]
    return bool(detector["revision"] == digest_of([digest_of(parts).encode(), b"0.1.0"]))


_STEPS = (_from_format_1,)
