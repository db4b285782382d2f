"""The file that `--save` writes; see docs/reference/formats.md. What is read is never trusted."""

import hashlib
import itertools
import json
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mimo_bench.errors import InputError, printable
from mimo_bench.experiment_file import read_text
from mimo_bench.parameters import MOST_TRIALS
from mimo_bench.suites.counts import GROUPS, Cost, Curve, Errors, Point, Streams
from mimo_bench.suites.outcome import deciding_points
from mimo_bench.suites.results import Result, ResultSet, Setting, Source, SuiteRecord
from mimo_bench.values import Json

_KIND, _FORMAT = "mimo-bench results", 1
_MOST_BYTES = 2**24
_MOST_ITEMS = 1000  # of any list
_LONGEST_TEXT = 4000
_MOST_COUNT = 10**15  # so that the sum of all groups fits 64 bits
_LINE = 80


def write_results(saved: ResultSet, path: Path) -> None:
    """An earlier file is replaced only by a whole new one."""
    head = {
        "suite": saved.suite._asdict() | {"seed": saved.seed, "quick": saved.is_quick},
        "experiments": [
            {"number": number} | vars(each) | {"streams": each.streams._asdict()}
            for number, each in saved.settings.items()
        ],
        "runs": list(saved.runs),
    }
    results = []
    for each in saved.results:
        fields = _result_fields(each, saved)
        whole = _parsed(_laid_out(head | {"result": fields}))  # as a reader will see it
        assert isinstance(whole, dict)
        results.append(fields | {"checksum": _checksum(whole, whole["result"])})
    text = _laid_out({"kind": _KIND, "format": _FORMAT} | head | {"results": results})
    target = path.resolve()
    copy = target.with_name(f".{os.getpid()}.tmp")
    try:
        copy.write_text(text + "\n", "utf-8", newline="\n")
        os.replace(copy, target)
    except OSError as error:
        copy.unlink(missing_ok=True)
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None


def figures_of(result: Result, saved: ResultSet) -> Json:
    """What its counts give. A file states them for a reader; a ranking computes its own."""
    return {
        name: {
            "outcome": entry.outcome,
            "snr_db": entry.snr and round(entry.snr.value, 4),
            "snr_db_ci": entry.snr and [round(end, 4) for end in entry.snr.interval],
        }
        for name, entry in saved.alone(result).items()
    }


def _result_fields(result: Result, saved: ResultSet) -> Json:
    curves = [
        {
            "experiment": number,
            "status": curve.status,
            "reason": curve.reason,
            "notes": curve.notes,
            **({"fit": curve.fit} if curve.fit else {}),
            "points": [_point_fields(p) for p in deciding_points(curve, saved.suite.target)],
        }
        for number, curve in result.curves.items()
    ]
    name = next(iter(result.curves.values())).detector
    return (
        {"label": result.label, "detector": name, "own": result.is_own}
        | result.source._asdict()
        | {"figures": figures_of(result, saved), "curves": curves}
    )


def _point_fields(point: Point) -> Json:
    errors = point.errors
    fields: Json = {"snr_db": point.snr_db, "full": point.is_full, "trials": errors.trials}
    fields |= {"erroneous": errors.erroneous, "squares": errors.squares, "largest": errors.largest}
    cost = point.cost._replace(seconds=point.cost.seconds and float(f"{point.cost.seconds:.4g}"))
    fields |= {key: value for key, value in cost._asdict().items() if value is not None}
    return fields | {"flags": dict(point.flags), "by_group": errors.by_group}


def _laid_out(value: object, indent: str = "") -> str:
    """JSON with a line for each point, and for whatever is short."""
    if isinstance(value, str):
        return json.dumps(printable(value)[:_LONGEST_TEXT], ensure_ascii=False)
    if isinstance(value, dict):
        ends, inner = "{}", indent + " "
        items = [f"{_laid_out(k)}: {_laid_out(v, inner)}" for k, v in value.items()]
    elif isinstance(value, list | tuple):
        if value and all(isinstance(each, int) for each in value):
            return json.dumps(value, separators=(",", ":"))
        ends, items = "[]", [_laid_out(each, indent + " ") for each in value]
    else:
        return json.dumps(value, allow_nan=False)
    line = ", ".join(items)
    if len(line) < _LINE or (isinstance(value, dict) and "by_group" in value):
        return ends[0] + line + ends[1]
    return f"{ends[0]}\n{indent} " + f",\n{indent} ".join(items) + f"\n{indent}{ends[1]}"


def _checksum(whole: Json, result: Json) -> str:
    """It does not depend on the layout, and leaves the citation free to be corrected."""
    own = {key: value for key, value in result.items() if key not in ("checksum", "citation")}
    covered = [whole.get("suite"), whole.get("experiments"), whole.get("runs"), own]
    return hashlib.sha256(json.dumps(covered, sort_keys=True).encode()).hexdigest()


class _Damaged(Exception):
    pass


def read_results(path: Path) -> ResultSet:
    text = read_text(path, _MOST_BYTES)
    try:
        whole = _parsed(text)
        if not isinstance(whole, dict) or whole.get("kind") != _KIND:
            raise InputError(f"{path} is no result file; write one with suite NAME --save FILE")
        fields = _Fields(whole, "")
        if (number := fields.whole("format", 1, _MOST_COUNT)) > _FORMAT:
            raise InputError(f"{path} has format {number}, of a later release; upgrade mimo-bench")
        return replace(_result_set(fields), file=printable(path.name))
    except InputError:
        raise
    except json.JSONDecodeError as error:
        fault = f"it is not valid JSON at line {error.lineno}"
    except RecursionError:
        fault = "it is nested too deeply"
    except _Damaged as error:
        fault = str(error)
    except (ValueError, ArithmeticError):
        fault = "it holds numbers that no run can give"
    raise InputError(f"{path} is damaged: {fault}; get a new copy, or save it again")


def _parsed(text: str) -> object:
    def unique(pairs: list[tuple[str, object]]) -> Json:
        if len(found := dict(pairs)) < len(pairs):
            raise _Damaged("a key is given twice")
        return found

    def number(text: str) -> float:  # other programs write 20.0 as 20
        return int(value) if (value := float(text)).is_integer() else value

    def refuse(text: str) -> None:
        raise _Damaged(f"it holds {text}")

    return json.loads(text, object_pairs_hook=unique, parse_float=number, parse_constant=refuse)


class _Fields:
    """A JSON object, whose values are checked as they are taken. Unknown keys are passed over."""

    def __init__(self, value: object, place: str) -> None:
        if not isinstance(value, dict):
            raise _Damaged(f"{place.rstrip('.')} must be an object")
        self.raw: Json = value
        self._place = place

    def fault(self, key: str, wanted: str) -> _Damaged:
        return _Damaged(f"{self._place}{key[:40]} must be {wanted}")

    def has(self, key: str) -> bool:
        return self.raw.get(key) is not None

    def whole(self, key: str, low: int, high: int) -> int:
        value = self.raw.get(key)
        if type(value) is not int or not low <= value <= high:
            raise self.fault(key, f"a whole number from {low:g} to {high:g}")
        return value

    def number(self, key: str, low: float, high: float) -> float:
        value = self.raw.get(key)
        if isinstance(value, bool) or not (isinstance(value, int | float) and low <= value <= high):
            raise self.fault(key, f"a number from {low:g} to {high:g}")
        return float(value)

    def switch(self, key: str) -> bool:
        if not isinstance(value := self.raw.get(key), bool):
            raise self.fault(key, "true or false")
        return value

    def text(self, key: str) -> str:
        if not isinstance(value := self.raw.get(key), str) or len(value) > _LONGEST_TEXT:
            raise self.fault(key, f"text of at most {_LONGEST_TEXT} characters")
        return printable(value)

    def text_or_none(self, key: str) -> str | None:
        return self.text(key) if self.has(key) else None

    def choice(self, key: str, *choices: str) -> str:
        if self.raw.get(key) not in choices:
            raise self.fault(key, f"one of {', '.join(choices)}")
        return self.text(key)

    def inner(self, key: str) -> "_Fields":
        return _Fields(self.raw.get(key), f"{self._place}{key}.")

    def listed(self, key: str, least: int = 0, most: int = _MOST_ITEMS) -> "_Fields":
        """The items of a list, under the keys `[0]`, `[1]` and so on."""
        if not isinstance(items := self.raw.get(key), list) or not least <= len(items) <= most:
            count = most if least == most else f"{least} to {most}"
            raise self.fault(key, f"a list of {count} items")
        return _Fields({f"[{i}]": item for i, item in enumerate(items)}, self._place + key)

    def objects(self, key: str, least: int = 0) -> Iterator["_Fields"]:
        items = self.listed(key, least)
        return map(items.inner, items.raw)

    def texts(self, key: str) -> tuple[str, ...]:
        items = self.listed(key)
        return tuple(map(items.text, items.raw))


def _result_set(whole: _Fields) -> ResultSet:
    given = whole.inner("suite")
    suite = SuiteRecord(
        given.text("name"),
        given.whole("version", -_MOST_COUNT, _MOST_COUNT),
        given.text("digest"),
        given.choice("metric", "ber", "ser", "ver", "bler"),
        given.number("target", 1e-15, 0.5),
        given.text_or_none("reference"),
        given.whole("experiments", 1, _MOST_ITEMS),
    )
    settings: dict[int, Setting] = {}
    for each in whole.objects("experiments", 1):
        number = each.whole("number", max(settings, default=0) + 1, suite.experiments)
        settings[number] = _setting(each)
    seed = given.whole("seed", 0, 2**128) if given.has("seed") else None
    saved = ResultSet(suite, seed, given.switch("quick"), settings)
    results = tuple(_result(each, saved, whole.raw) for each in whole.objects("results", 1))
    return replace(saved, results=results, runs=[each.raw for each in whole.objects("runs")])


def _setting(given: _Fields) -> Setting:
    streams = given.inner("streams")
    return Setting(
        given.text("scenario"),
        given.text("instances"),
        given.whole("size", 1, MOST_TRIALS),
        given.whole("channels", 2, MOST_TRIALS) if given.has("channels") else None,
        given.number("bound_db", -1000, 1000) if given.has("bound_db") else None,
        Streams(streams.text("key"), streams.text("layout")),
        given.texts("detectors"),
    )


def _result(given: _Fields, saved: ResultSet, whole: Json) -> Result:
    name, label, is_own = given.text("detector"), given.text("label"), given.switch("own")
    if not label:
        raise given.fault("label", "a name")
    curves: dict[int, Curve] = {}
    for each in given.objects("curves", 1):
        number = each.whole("experiment", max(curves, default=0) + 1, saved.suite.experiments)
        if number not in saved.settings:
            raise each.fault("experiment", "one of the file's experiments")
        status = each.choice("status", "ok", "skipped", "failed")
        points = tuple(_point(point, saved.settings[number]) for point in each.objects("points"))
        is_rising = all(a.snr_db + 1e-7 < b.snr_db for a, b in itertools.pairwise(points))
        if not is_rising or any(point.is_full for point in points) != (status == "ok"):
            raise each.fault("points", "by rising SNR, with a full run just if the status is ok")
        reason, notes = each.text_or_none("reason"), each.texts("notes")
        fit = each.text_or_none("fit")
        curves[number] = Curve(name, label, points, status, reason, notes, is_own, fit)
    source = Source(
        given.text_or_none("spec"),
        given.text("origin"),
        given.switch("is_file"),
        given.text("version"),
        given.text_or_none("citation"),
    )
    checksum = _checksum(whole, given.raw)
    is_intact = checksum == given.text("checksum")
    result = Result(label, source, is_own, curves, checksum, is_intact, given.raw.get("figures"))
    json.dumps(figures_of(result, saved), allow_nan=False)  # raises if they cannot be ranked
    return result


def _point(given: _Fields, setting: Setting) -> Point:
    groups, flags = given.listed("by_group", GROUPS, GROUPS), given.inner("flags")
    errors = Errors(
        given.whole("trials", 1, MOST_TRIALS),
        setting.size,
        setting.channels,
        tuple(groups.whole(key, 0, _MOST_COUNT) for key in groups.raw),
        given.whole("erroneous", 0, MOST_TRIALS),
        given.whole("squares", 0, _MOST_COUNT**2),
        given.whole("largest", 0, _MOST_COUNT),
    )
    if not errors.is_possible:
        raise given.fault("by_group", "counts that agree with trials, erroneous, squares, largest")
    cost = Cost(
        given.number("seconds", 0, 1e30) if given.has("seconds") else None,
        given.number("operations", 0, 1e30) if given.has("operations") else None,
        given.choice("source", "counted", "declared") if given.has("source") else None,
        given.text_or_none("note"),
    )
    if len(flags.raw) > GROUPS or any(len(name) > _LONGEST_TEXT for name in flags.raw):
        raise given.fault("flags", "a few short names")
    shares = {printable(name): flags.number(name, 0, _MOST_ITEMS) for name in flags.raw}
    return Point(given.number("snr_db", -1000, 1000), errors, given.switch("full"), cost, shares)
