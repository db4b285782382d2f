"""A section of a report as plain text, ready for any format, and how numbers are written in it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mimo_bench.report.rows import Row, decibels

NOTHING = "-"
SNR_COLUMN = "SNR/dB"

_PLURALS = {"is": "are", "has": "have", "was": "were", "uses": "use"}
_MATRIX_COLUMNS = 8  # what fits a terminal


@dataclass
class Section:
    """A title, a table and notes, any of which may be empty.

    Attributes:
        words: the headers of the columns that hold text, which may be a plugin's; the others hold
            numbers.
        commands: shown after the notes, never wrapped, so that they can be copied.
    """

    title: str = ""
    header: list[str] = field(default_factory=list)
    lines: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    words: tuple[str, ...] = ("detector", "flags", "verdict")

    def by_snr(self, rows: Sequence[Row]) -> "Section":
        """With a first column for the SNR of each line's row, if there are several."""
        if len({row["snr_db"] for row in rows}) > 1:
            self.header = [SNR_COLUMN, *self.header]
            pairs = zip(rows, self.lines, strict=True)
            self.lines = [[decibels(row["snr_db"]), *line] for row, line in pairs]
        return self


def scientific(value: float | None) -> str:
    if value is None:
        return NOTHING
    if value == 0:
        return "0"
    digits, exponent = f"{value:.2e}".split("e")
    return f"{digits}e{int(exponent)}"


def theoretical(value: float | None) -> str:
    """A predicted rate is never truly 0, though it can underflow."""
    return "<1e-99" if value is not None and value < 1e-99 else scientific(value)


def rate(row: Mapping[str, Any], key: str = "p_err") -> str:
    """A measured rate, or its upper bound if no error was seen."""
    if row[key] != 0:
        return scientific(row[key])
    interval = row[f"{key}_ci"]
    return "none seen" if interval is None else f"<{scientific(interval[1])}"


def span(interval: Sequence[float] | None) -> str:
    return NOTHING if interval is None else f"{scientific(interval[0])}..{scientific(interval[1])}"


def fixed(value: Any, places: int = 4) -> str:
    if not isinstance(value, int | float):
        return NOTHING
    return f"{round(value, places) + 0.0:.{places}f}" if abs(value) < 1e3 else scientific(value)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    units = (("s", 1.0), ("ms", 1e-3), ("us", 1e-6), ("ns", 1e-9))
    unit, size = next((each for each in units if seconds >= 0.9995 * each[1]), units[-1])
    return (
        f"{seconds / size:.0f} {unit}"
        if seconds / size >= 99.95
        else f"{seconds / size:#.3g} {unit}"
    )


def triangle(title: str, lines: Sequence[tuple[str, Sequence[Any]]]) -> list[Section]:
    """Named lines of unequal lengths, in blocks of columns."""
    sections = []
    width = max((len(values) for _, values in lines), default=0)
    for first in range(0, width, _MATRIX_COLUMNS):
        columns = range(first, min(first + _MATRIX_COLUMNS, width))
        cells = [
            [name, *(fixed(values[j]) if j < len(values) else "" for j in columns)]
            for name, values in lines
            if len(values) > first
        ]
        sections.append(Section(title, ["k", *(f"j={j + 1}" for j in columns)], cells))
    return sections


def remarks(rows: Sequence[Row], found: Sequence[tuple[Row, str]]) -> list[str]:
    """Remarks on some of `rows`, each said once, with the SNRs if it holds for only some."""
    snrs: dict[tuple[str, str], list[str]] = {}
    for row, text in found:
        snrs.setdefault((row["label"], text), []).append(decibels(row["snr_db"]))
    labels: dict[str, list[str]] = {}
    counts = Counter(row["label"] for row in rows)
    for (label, text), where in snrs.items():
        everywhere = len(where) >= counts[label]
        said = text if everywhere else f"at {', '.join(where)} dB {text}"
        labels.setdefault(said, []).append(label)
    return [sentence(names, text) for text, names in labels.items()]


def sentence(labels: list[str], text: str) -> str:
    """`text` said of the rows with these labels."""
    verb, space, rest = text.rstrip(".").partition(" ")
    if len(labels) > 1 and verb in _PLURALS:
        verb, rest = _PLURALS[verb], rest.replace(" its ", " their ")
    return f"{', '.join(labels)} {verb}{space}{rest}."
