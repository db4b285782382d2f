"""Reads text: a table of numbers with any usual delimiter, or what Octave's plain `save` writes."""

import csv
import itertools
import json
import math
import re
from functools import partial
from pathlib import Path

import numpy as np

from mimo_bench.errors import InputError
from mimo_bench.files.headings import by_headings, comment_headings
from mimo_bench.files.variables import NO_NUMBERS, Node, Shape, Variable, cell
from mimo_bench.values import Array

_Rows = dict[int, list[str]]  # the fields of each line, by its number

_OCTAVE_NAME = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.M)
_OCTAVE_SIZE = re.compile(r"[#%] (rows|columns|nnz|ndims): (\d+)\n")
_OCTAVE_LENGTH = re.compile(r"^[#%] length: (\d+)\n", re.M)
_CAPTION = re.compile(
    r"\s*(h|matrix|channel|trial|frame|block|sample|reali[sz]ation|subcarrier)[ #=]+\d+:?", re.I
)
_TRUTH = {"true": 1.0, "false": 0.0}
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "}
    | dict.fromkeys("`\ufeff\u200b\x1a", "")
)


def read_text(path: Path, raw: bytes) -> dict[str, Node]:
    if re.search(rb"^[#%] name: .*\n[#%] type: ", raw[:4096], re.M):
        # Lengths of strings count bytes, and Latin-1 has one character for each.
        return _octave_variables(raw.decode("latin-1").replace("\r\n", "\n"))
    try:
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")  # numbers are the same in every code page
    if not text.strip():
        raise InputError(f"{path} is empty; save or copy it again")
    if text.startswith("version https://git-lfs"):
        raise InputError(f"{path} is a Git LFS pointer; fetch the data with git lfs pull")
    if re.search(r"[\0-\x08\x0e-\x19]", text[:4096]):
        raise InputError(
            f"{path} is not a NumPy, MATLAB, Octave, HDF5 or text file; save it as one of those"
        )
    return {"table": _table(path, text.translate(_TYPOGRAPHY))}


def _table(path: Path, text: str) -> Variable:
    lines = {
        number: re.split(r"(?:^|\s)(?:#|%|//)(?![A-Z/]+[!?0A])", line)[0].rstrip()
        for number, line in enumerate(text.splitlines(), 1)
    }
    lines = {number: line for number, line in lines.items() if line.strip(' \t,;|"')}
    if lines and not _CAPTION.fullmatch(lines[max(lines)]):  # or else those are row labels
        lines = {number: line for number, line in lines.items() if not _CAPTION.fullmatch(line)}
    rows = _split(lines)
    values = {number: [_number(field) for field in row] for number, row in rows.items()}
    # Titles and a header come first. A line that is mostly numbers is data, even with a bad field.
    titles = list(itertools.takewhile(lambda n: _is_title(rows[n], values[n]), rows))
    headings = [rows[number] for number in titles]
    numbers = [number for number in rows if rows[number] not in headings]  # they may be repeated
    if not numbers:
        raise InputError(f"{path} holds no table of numbers; save it as .npy, .mat or CSV")

    warnings = []
    if _counts_up([field for field in rows[numbers[0]] if field], [rows[n] for n in numbers[1:]]):
        headings.append(rows[numbers[0]])
        if rows[numbers[0]][0]:
            warnings.append(f"line {numbers[0]} counts up and was taken for a header")
        del numbers[0]
    elif _gives_size(rows[numbers[0]], [rows[n] for n in numbers[1:]]):
        warnings.append(f"line {numbers.pop(0)} was taken for the size of what follows")
    width, column = len(rows[numbers[0]]), [rows[n][0] for n in numbers]
    has_labels = all(values[n][0] is None for n in numbers) or any(
        len(names) == width and names[0] in ("", "Unnamed: 0") for names in headings
    )
    if not has_labels and len(column) > 2 and _counts_up(column, [rows[n][1:] for n in numbers]):
        has_labels = True
        warnings.append("the first column counts up and was taken for row numbers")

    first = int(has_labels)
    if headings and lines[numbers[0]].endswith((",", ";")):
        width = max(width, len(headings[-1]))  # the last column is empty
    for number in numbers:
        if len(rows[number]) != width:
            raise InputError(
                f"{path}: line {number} has {len(rows[number])} fields, not {width}; save one "
                "matrix, with the same number in every line"
            )
        if None in values[number][first:]:
            field = rows[number][values[number].index(None, first)]
            raise InputError(
                f"{path}: line {number} has {field[:40]!r} for a number; write numbers as 1.5, "
                "1+2i or 1+2j"
            )
    texts = [lines[number].strip() for number in numbers]
    if all(re.fullmatch(r"-?\d+(,\d+)?", t) for t in texts) and re.search(
        r",\d{3}", "".join(texts)
    ):
        raise InputError(f"{path}: {texts[0]} could be one number or two; use decimal points")

    array = np.array([values[number][first:] for number in numbers])
    if all(field.lower() in _TRUTH for number in numbers for field in rows[number][first:]):
        array = array.astype(bool)
    headings += comment_headings(text.splitlines()[: numbers[0] - 1], width)
    array = by_headings(path, array, headings)
    # Blocks of one height, with blank lines or comments between them, may be a stack.
    blocks = np.split(array, np.flatnonzero(np.diff(numbers) > 1) + 1)
    if len(blocks) > 1 and len({len(block) for block in blocks}) == 1 and len(blocks[0]) > 1:
        array = np.stack(blocks)
    elif has_labels:
        array = by_headings(path, array.T, [column]).T
    return Variable(array.shape, lambda: array, "text", warnings=tuple(warnings))


def _split(lines: dict[int, str]) -> _Rows:
    """The fields under the delimiter that makes numbers of the last lines."""

    def fields(line: str, delimiter: str) -> list[str]:
        line = re.sub(r"(?<=\d) +([+-]) +(?=[\d.])", r"\1", line).rstrip(";")  # 1 + 2i
        if delimiter == " ":
            line = " ".join(line.split())
        row = [field.strip() for field in next(csv.reader([line], delimiter=delimiter), [])]
        while row and not row[-1]:
            row.pop()
        return row

    def merit(delimiter: str) -> float:
        found = [field for line in sample for field in fields(line, delimiter)]
        return sum(_number(field) is not None for field in found) / max(len(found), 1)

    sample = list(lines.values())[-20:]
    # A comma is a decimal mark only if no number has a point, and the delimiter is another.
    has_points = any(re.search(r"\d\.\d", line) for line in sample[-2:])
    present = [each for each in ";\t|, " if any(each in line.strip(" ;") for line in sample[-2:])]
    delimiter = max(present or [","], key=merit)
    if has_points and "," in present and merit(",") >= merit(delimiter):
        delimiter = ","
    return {number: fields(line, delimiter) for number, line in lines.items()}


def _number(field: str) -> complex | None:
    try:
        return float(field)
    except ValueError:
        text = re.sub(r"\s*([+-])\s*", r"\1", field.lower().strip("()' ")).replace("+-", "-")
    if re.fullmatch(r"\([\d.]+\)", field):  # a spreadsheet may mean a negative number
        return None
    if text in _TRUTH:
        return _TRUTH[text]
    text = re.sub(r"(?<=\d)d(?=[+-]?\d)", "e", text)  # Fortran's exponent
    if field.startswith("(") and not text.endswith(("i", "j")) and text.count(",") == 1:
        text = text.replace(",", "+").replace("+-", "-") + "j"  # (1,2), as C++ and Octave write
    text = text.replace(",", ".")
    try:
        if re.search(r"[\d.+-]\*?[ij]$", text):
            return complex(text[:-1].rstrip("*") + "j")
        return float(text)
    except ValueError:
        return None


def _is_title(fields: list[str], values: list[complex | None]) -> bool:
    """Words, with at most a stray number. One word that starts a line of numbers labels it."""
    words = [
        field
        for field, value in zip(fields, values, strict=True)
        if value is None and not re.match(r"[-+(.]*\d[\d.,]*([eE+-]|[ij]?$)", field)
    ]
    if len(fields) > 1 and None not in values[1:]:
        return False
    return any(words) and (values[0] is None or len(words) == len(fields) - 1 > 1)


def _counts_up(fields: list[str], rest: list[list[str]]) -> bool:
    """Whether `fields` are 0, 1, 2... or 1, 2, 3..., too unlike `rest` to be data."""
    runs = [[str(start + k) for k in range(len(fields))] for start in (0, 1)]
    if fields not in runs or not any(rest):
        return False
    others = [field for row in rest for field in row[-len(fields) :]]
    are_whole = [re.fullmatch(r"-?\d+", field) for field in others]
    if len(fields) > 3:
        return not all(are_whole) or set(others) <= {"-1", "0", "1"}
    return fields[0] == "0" and not any(are_whole)


def _gives_size(fields: list[str], rest: list[list[str]]) -> bool:
    """Whether `fields` are lengths, such as `8 8`, of what follows in `rest`."""
    if len(fields) < 2 or len(rest) < 4 or not all(map(str.isdecimal, fields)):
        return False
    entries = math.prod(map(int, fields))
    has_whole_rows = any(re.fullmatch(r"[-\d]+", "".join(row)) for row in rest)
    return entries > 3 and sum(map(len, rest)) % entries == 0 and not has_whole_rows


def _octave_variables(text: str) -> dict[str, Node]:
    """Each variable is `# name:` and `# type:`, its sizes, and then its values or its members."""
    place = 0

    def members(count: int) -> list[tuple[str, Node]]:
        return [variable() for _ in range(count)]

    def length() -> int:
        nonlocal place
        found = _OCTAVE_LENGTH.search(text, place)
        if found is None:
            raise EOFError("a length is missing")
        place = found.end()
        return int(found[1])

    def variable() -> tuple[str, Node]:
        nonlocal place
        start = _OCTAVE_NAME.search(text, place)
        if start is None:
            raise EOFError("a cell or struct is cut short")
        (name, kind), place = start.groups(), start.end()
        sizes = {}
        while size := _OCTAVE_SIZE.match(text, place):
            sizes[size[1]], place = int(size[2]), size.end()
        shape: Shape = (sizes.get("rows", 1), sizes.get("columns", 1))
        if "ndims" in sizes:
            end = text.index("\n", place) + 1
            shape, place = tuple(map(int, text[place:end].split())), end
        if kind == "cell":
            return name, cell([node for _, node in members(math.prod(shape))], shape)
        if kind.endswith("struct"):
            return name, dict(members(length()))
        if kind.endswith("string"):  # skipped by its length, since it may hold anything
            elements = re.compile(r"[#%] elements: (\d+)\n").match(text, place)
            for _ in range(int(elements[1]) if elements else 0):
                skipped = length()
                place += skipped
            return name, NO_NUMBERS
        following = _OCTAVE_NAME.search(text, place)
        body = text[place : following.start() if following else len(text)]
        if kind.endswith(("matrix", "scalar", "bool")) and not kind.startswith("permutation"):
            plain = not re.search("bool|sparse|diagonal", kind)
            return name, Variable(
                shape, partial(_octave_array, body, kind, shape, sizes), "matlab", plain
            )
        if _OCTAVE_LENGTH.search(body):  # an object's fields, or what a function has captured
            members(length())
        return name, None if kind in ("class", "object") else NO_NUMBERS

    if not text.endswith("\n"):
        raise EOFError("the last line is cut short")
    found: dict[str, Node] = {}
    while _OCTAVE_NAME.search(text, place):
        found.update(members(1))
    return found


def _octave_array(body: str, kind: str, shape: Shape, sizes: dict[str, int]) -> Array:
    words = re.sub(r"(?m)^[#%].*|[(,)]", " ", body).replace("NA", "nan").split()
    values: Array = np.array(words, float)
    if "nnz" in sizes:  # row, column and value
        values = values.reshape(sizes["nnz"], 4 if "complex" in kind else 3)
        places, values = tuple(values[:, :2].T.astype(int) - 1), values[:, 2:].ravel()
    if "float" in kind:
        values = values.astype(np.float32)
    if "complex" in kind:
        values = values[::2] + 1j * values[1::2]
    if "bool" in kind:
        values = values.astype(bool)
    if "nnz" not in sizes and "diagonal" not in kind:
        return values.reshape(shape, order="F" if "ndims" in sizes else "C")
    dense = np.zeros(shape, values.dtype)
    dense[places if "nnz" in sizes else np.diag_indices(min(shape))] = values
    return dense
