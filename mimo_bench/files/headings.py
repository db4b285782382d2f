"""What the names of a table's columns say: which are parts of one number, and their order."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from mimo_bench.errors import InputError
from mimo_bench.values import Array

_PARTS = (("re", "im"), ("r", "i"), ("i", "q"), ("inphase", "quadrature"))
_POLAR = ("mag|abs|amp", "phase|ang|arg")


def by_headings(path: Path, table: Array, headings: list[list[str]]) -> Array:
    """The columns, joined and ordered as any line of `headings` says. Others may hold units."""
    width = table.shape[1]
    headings = [names[-width:] for names in headings if len(names) >= width > 0]
    for names in headings:
        if all(re.search(f"(?<![a-z-])({k})", " ".join(names), re.I) for k in _POLAR):
            raise InputError(f"{path} has magnitudes and phases; save real and imaginary parts")
    for names in headings:
        if pairs := _part_places(names):
            real, imaginary = map(list, zip(*pairs, strict=True))
            if 2 * len(pairs) != width or np.iscomplexobj(table):
                raise InputError(
                    f"{path} has other columns beside {names[real[0]]} and {names[imaginary[0]]}; "
                    "save the matrix alone"
                )
            table = table[:, real] + 1j * table[:, imaginary]
            headings = [[each[place] for place in real] for each in headings]
            break
    return table[:, next(filter(None, map(_numbered_order, headings)), slice(None))]


def comment_headings(lines: list[str], width: int) -> list[list[str]]:
    """The comments among `lines` that have a name for each column, as `savetxt` writes a header."""
    found: list[list[str]] = []
    for line in lines:
        if comment := re.fullmatch(r"\s*[#%/]+(?:[\w ]+:)?(.*)", line):
            names, words = re.split(r"\s*[,;|\t]\s*", comment[1].strip()), comment[1].split()
            is_prose = 0 < 2 * len(_part_places(words)) < width
            found += [names] if len(names) > 1 or is_prose else [words]
    return [names for names in found if len(names) == width]


def _part_places(names: list[str]) -> list[tuple[int, int]]:
    """The places of names that differ as `h1_re` and `h1_im`, `Re(h)` and `Im(h)`, or `I` and `Q`
    do. Names that are repeated pair up in their order."""
    words = [re.sub("(re)al|(im)ag(?:inary)?|-", r"\1\2", name.lower()) for name in names]
    unpaired = defaultdict(list)
    for place, word in enumerate(words):
        unpaired[word].append(place)
    pairs = []
    for place, word in enumerate(words):
        partners = (
            word[: found.start()] + imaginary + word[found.end() :]
            for real, imaginary in _PARTS
            for found in re.finditer(real, word)
        )
        if partner := next(filter(unpaired.get, partners), None):
            pairs.append((place, unpaired[partner].pop(0)))
    return pairs


def _numbered_order(names: list[str]) -> list[int] | None:
    """The order of names such as `x2`, `x1` or `h21`, `h12`, whose indices count from 0 or 1.

    Bits are numbered from either end of a symbol, so they keep their places.
    """
    stem, *others = {re.sub(r"\d+", "#", name.lower()) for name in names}
    if others or not re.search("[a-z]", stem) or re.search("bit|(?<![a-z])b_?#", stem):
        return None
    for index in (r"\d+", r"\d"):
        indices = [tuple(map(int, re.findall(index, name))) for name in names]
        ranges = [set(each) - {0} for each in zip(*indices, strict=False)]
        if len(set(indices)) == len(names) and all(max(k, default=0) == len(k) for k in ranges):
            return sorted(range(len(names)), key=indices.__getitem__)
    return None
