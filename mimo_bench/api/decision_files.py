"""Which curve, and which SNRs, each file of outside decisions belongs to."""

import math
import re
from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from mimo_bench.errors import InputError
from mimo_bench.files.decisions import Decisions
from mimo_bench.report.rows import decibels
from mimo_bench.store.series import Count

_NUMBER = re.compile(r"(snr[_=]?)?(-?)(\d+(?:[.p]\d+)?)(_?db)?", re.IGNORECASE)


@dataclass(eq=False)
class DecisionFile:
    """A file with its decisions. `place_files` fills in what is missing.

    Attributes:
        stated: the values of its own `snr_db`.
        name: its curve's.
        operations: the values of its own `operations`.
        snrs: one for each SNR of the decisions.
        is_by_order: nothing but its place among the files gave its SNR.
    """

    path: Path
    decisions: Decisions
    stated: list[float]
    name: str | None
    operations: list[float]
    snrs: list[float] = field(default_factory=list)
    is_by_order: bool = False

    def count(self, snr_db: float) -> Count:
        """The real multiplications per vector that it declares at one of its SNRs."""
        values = self.operations
        if len(values) not in (1, len(self.snrs)) or not all(0 <= v < math.inf for v in values):
            return Count(
                note="its file declares no valid count; save a variable operations, with one "
                "number or one for each SNR, or give --declared-operations"
            )
        return Count(values[self.snrs.index(snr_db) if len(values) > 1 else 0], "declared")


def matching(values: Sequence[float], exported: list[float]) -> list[float] | None:
    """The exported SNRs that `values` stand for, if all do. Tables round them to 0.001 dB."""
    found = [min(exported, key=lambda snr: abs(snr - value)) for value in values]
    is_near = all(abs(snr - value) < 6e-4 for snr, value in zip(found, values, strict=True))
    return found if is_near and len(set(found)) == len(found) else None


def listed(snrs: Sequence[float]) -> str:
    return ",".join(map(decibels, snrs))


def place_files(
    files: list[DecisionFile],
    exported: list[float],
    given: list[float] | None,
    taken: Container[str],
) -> dict[str, list[DecisionFile]]:
    """The files by the name of their curve, each with its SNRs.

    Args:
        given: the SNRs of `--snr`.
        taken: the names of the other detectors, in lower case.
    """
    parts = [each for each in files if len(each.decisions.values) == 1 and len(exported) > 1]
    named = _snrs_in_names([each.path for each in parts], given or exported, exported)
    stems = [each.path.stem for each in files]
    curves: dict[str, list[DecisionFile]] = defaultdict(list)
    for file in files:
        stem = file.path.stem
        if file.name is None and file.path in named:
            stem = named[file.path][1]
            file.name = stem + file.path.suffix if stem.lower() in taken else stem
        elif file.name is None:
            file.name = str(file.path) if stems.count(stem) > 1 or stem.lower() in taken else stem
        curves[file.name].append(file)

    for name, members in curves.items():
        claims = {each: _claim(each, exported, named) for each in members}
        _set_snrs(name, claims, exported, given)
        snrs = [snr for each in members for snr in each.snrs]
        if twice := [snr for snr in snrs if snrs.count(snr) > 1]:
            raise InputError(
                f"{name} has two sets of decisions at {decibels(twice[0])} dB; repeat --name, "
                "once for each file"
            )
        for each in members:
            if len(each.stated) == len(each.snrs) and matching(each.stated, exported) != each.snrs:
                each.decisions.warnings.append(
                    f"its snr_db is {listed(each.stated)}, but it is scored at {listed(each.snrs)}"
                )
    return curves


def _claim(
    file: DecisionFile, exported: list[float], named: dict[Path, tuple[float, str]]
) -> list[float] | None:
    """The SNRs that the file itself gives, by its `snr_db` or its name."""
    stated = len(file.stated) == len(file.decisions.values) and matching(file.stated, exported)
    in_name = [named[file.path][0]] if file.path in named else None
    if stated and in_name and stated != in_name:
        raise InputError(
            f"{file.path} is named for {listed(in_name)} dB, but its snr_db is {listed(stated)}; "
            "correct one of them"
        )
    return stated or in_name


def _set_snrs(
    name: str,
    claims: dict[DecisionFile, list[float] | None],
    exported: list[float],
    given: list[float] | None,
) -> None:
    """Give the files of one curve the SNRs that they claim, or else the SNRs in order."""
    files, order = list(claims), given or exported
    if given is None and all(claims.values()):
        for file, claim in claims.items():
            file.snrs = claim or []
        return
    counts = [len(file.decisions.values) for file in files]
    if all(count == len(order) for count in counts):
        for file in files:
            file.snrs = order
    elif counts == [1] * len(order):
        for file, snr in zip(files, order, strict=True):
            file.snrs, file.is_by_order = [snr], given is None
    else:
        raise InputError(
            f"{name} has decisions for {sum(counts)} of the SNRs {listed(order)}; give a file for "
            "each and one --name, or say with --snr which it has"
        )
    for file, claim in claims.items():
        if claim and claim != file.snrs and claim != exported:
            raise InputError(
                f"{file.path} is for {listed(claim)} dB by its name or its snr_db, but stands at "
                f"{listed(file.snrs)} dB; give the files in the order of {listed(order)}"
            )


def _snrs_in_names(
    paths: list[Path], wanted: list[float], exported: list[float]
) -> dict[Path, tuple[float, str]]:
    """The SNR that a file's name holds, and the name without it.

    A bare number may count files, or be an option. It is taken for an SNR only if the names that
    differ in it hold each of the `wanted` SNRs once.
    """
    alike: dict[tuple[Path, str, str], list[tuple[Path, float, bool]]] = defaultdict(list)
    for path in paths:
        for found in _NUMBER.finditer(path.stem):
            before, hyphen, digits, after = found.groups()
            head, tail = path.stem[: found.start()], path.stem[found.end() :]
            value = float(digits.lower().replace("p", "."))
            signs = [-1] if hyphen else [1]
            if hyphen and path.stem[: found.start(2)][-1:].isalnum():  # it may only separate words
                signs.append(1)
            snrs = {snr for sign in signs for snr in matching([sign * value], exported) or ()}
            if len(snrs) == 1:
                alike[path.parent, head, tail].append((path, snrs.pop(), bool(before or after)))
    readings = defaultdict(list)
    for (folder, head, tail), members in alike.items():
        is_whole = len(members) > 1 and sorted(snr for _, snr, _ in members) == sorted(wanted)
        rest = (head.rstrip("_-. ") + tail).strip("_-. ") or folder.name or "outside"
        for path, snr, has_unit in members:
            if has_unit or is_whole:
                readings[path].append((snr, rest))
    return {path: each[0] for path, each in readings.items() if len(each) == 1}
