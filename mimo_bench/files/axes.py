"""Which axis of a channel array is which: `t` trial, `m` receive, `n` transmit, `c` part.

Where two readings would give different rates and neither is far likelier, the user is asked.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from mimo_bench.errors import InputError
from mimo_bench.files.variables import Shape, Variable, question
from mimo_bench.parameters import spelled
from mimo_bench.values import Array

Size = tuple[int | None, int | None]  # (m, n), as far as the user stated them

_LETTERS = "t is the trial, m the receive and n the transmit antenna, c real and imaginary"
# Batch, receiver, its antenna, transmitter, its antenna, OFDM symbol, subcarrier.
_SIONNA = "ttmnntt"
_FLATTENED = ("tmn", "tmnc", "tcmn", "tmcn", "ctmn", "mnt", "mnct", "cmnt", "mtn")
_TRANSPOSED = str.maketrans("mn", "nm")
_MOST_READINGS = 6


@dataclass(frozen=True)
class Axes:
    """The readings of one array. A reading has a letter for each axis, or, if the matrices are
    flattened, for each index from the slowest to the fastest.

    Attributes:
        usual: the reading that is the habit of the file's format.
        expects_complex: the constellation is complex, so a real channel is unusual.
        warnings: is added to.
    """

    array: Array
    found: Variable
    usual: str
    size: Size
    expects_complex: bool
    where: str
    warnings: list[str]

    def matrices(self, axes: str) -> Array:
        """A new array of (count, m, n) doubles. Of axes that merge, the last runs fastest."""
        places = sorted(range(len(axes)), key=lambda k: "ctmn".index(axes[k]))
        parts = self.array.reshape(self._lengths(axes)).transpose(places)
        parts = parts.reshape(self._sizes(axes, "ctmn"))
        H = parts[0] + 1j * parts[1] if "c" in axes else parts[0]
        return np.array(H, np.complex128 if np.iscomplexobj(H) else np.float64, order="C")

    def stated(self, axes: str) -> str:
        """The user's `axes`, checked, with a letter for every axis of length 1."""
        shape = self.array.shape
        if self.found.writer == "text" and np.iscomplexobj(self.array):
            axes = axes.replace("c", "")  # the headings have joined the parts already
        if self._unflattened(axes):
            return axes
        if self.usual == "mnt" and not axes[len(shape) :].strip("tmn"):
            axes = axes[: len(shape)]  # MATLAB drops trailing axes of length 1
        # Earlier releases took Octave's HDF5 axes as stored, and needed tnm for a stack.
        is_stack = len(shape) == 3 and shape[2] > max(shape[:2]) and self.size[0] != shape[2]
        if (self.found.writer, axes) == ("octave-hdf5", "tnm") and is_stack:
            axes = "mnt"

        ones = [k for k, length in enumerate(shape) if length == 1]
        if not (set(axes) <= set("tmnc") and 0 <= len(shape) - len(axes) <= len(ones)):
            raise self._mismatch(
                f"the shape {shape} needs a letter for each axis longer than 1 ({_LETTERS})"
            )
        readings = []
        for unnamed in itertools.islice(itertools.combinations(ones, len(shape) - len(axes)), 4096):
            letters = iter(axes)
            readings.append(
                "".join("t" if k in unnamed else next(letters) for k in range(len(shape)))
            )
        if not (readings := list(filter(self._has_parts, readings))):
            raise InputError(
                f"{self.where}: axis c must hold two real parts; correct {spelled('channel_axes')}"
            )
        if not (fitting := self._distinct(self._fitting(*readings))):
            stated = f"{spelled('m')} or {spelled('n')}"
            raise self._mismatch(f"axes {axes} give {self._meaning(readings[0])}, unlike {stated}")
        if len(fitting) > 1:
            raise self._question(f"axes {axes} fit the shape {shape} in several ways", fitting)
        return fitting[0]

    def likeliest(self) -> str:
        """The reading of an array for which the user gave none."""
        shape = self.array.shape
        likely, possible = self._plain_readings()
        backwards = []
        if self.found.writer == "hdf5" and len(shape) in (2, 3):
            # MATLAB's h5write, Julia and Fortran store the axes in reverse, and leave no mark.
            backwards = self._fitting("nm") if len(shape) == 2 else self._fitting("tnm", "nmt")
            if not likely or (likely == ["mnt"] and "tnm" in backwards):
                likely += backwards
            elif len(likely) == 1 and self._sizes(likely[0], "mn") != (1, 1):
                for axes in self._fitting(likely[0].translate(_TRANSPOSED)):
                    cause = "if MATLAB's h5write wrote this file, its axes are reversed"
                    self._warn(f"{cause} and it needs {self._flag(axes)}", likely[0])
        hint = self._flattened_hint()
        if len(likely) == 1:
            others = [*map(self._flag, possible), *hint]
            if others:
                self._warn(f"the shape {shape} could also mean {', or '.join(others)}", likely[0])
            return likely[0]

        readings = likely + backwards if likely and len(shape) == 3 else likely
        readings = readings or self._all_readings()
        if not readings:
            return self._likeliest_flattened()
        cause = "is ambiguous" if len(readings) > 1 else "has its axes in an unusual order"
        cause += f" ({_LETTERS})" + "".join(f", and could hold {each}" for each in hint)
        raise self._question(f"the shape {shape} {cause}", readings)

    def _plain_readings(self) -> tuple[list[str], list[str]]:
        """The readings to choose from, and those that only earn a warning."""
        shape, cell_axes, fitting = self.array.shape, self.found.cell_axes, self._fitting
        if self.array.size == 1:
            return fitting("mn" if len(shape) == 2 else "t" * len(shape)), []
        if cell_axes and len(shape) == cell_axes + 2 and min(shape[:2]) > 1:
            return fitting("mn" + "t" * cell_axes), []
        if len(shape) == 2:
            vectors = fitting(*(("tm", "tn", "tc") if shape[0] > shape[1] else ("mt", "nt", "ct")))
            if _length_rank(shape) == 2:
                return (vectors[:1] if min(shape) == 1 else vectors) + fitting("mn"), []
            return fitting("mn"), vectors[: _length_rank(shape)]
        if len(shape) != 3:
            return [] if None in self.size else self._all_readings(), []
        if self.found.writer == "text":
            return fitting("tmn", "mmn"), []
        likely = fitting("tmn", "mnt")
        # The format's habit is trusted only where the sizes bear it out.
        if len(likely) == 2 and sorted(shape)[1] < shape[self.usual.index("t")]:
            likely = [self.usual]
        if likely == ["tmn"] and _length_rank(shape[:2]) and shape[0] > 2:
            return likely, fitting("tmc")
        return likely + fitting("mnc") + (fitting("cmn") if "tmn" in likely else []), []

    def _all_readings(self) -> list[str]:
        """Those with a letter for each axis that fit the stated size, the likeliest first."""
        shape = self.array.shape
        places = list(range(len(shape)))
        if self.usual == "tmn":
            places.reverse()
        pairs = list(itertools.permutations(places, 2))
        letters = [{m: "m", n: "n"} for m, n in pairs if n == m + 1]
        letters.sort(key=lambda at: any(shape[k] == 1 for k in at))
        found = []
        if len(shape) == len(_SIONNA):
            found, letters = [_SIONNA, "tmmnntt"], letters[:1]  # or the receivers detect jointly
        if self.size != (None, None):
            letters += [{m: "m", n: "n"} for m, n in pairs]
        if len(shape) < 3 or 1 in self.size:
            letters += [{}, *({k: letter} for k in places for letter in "mn")]
        parts = [{k: "c"} for k in places if shape[k] == 2]
        for part, at in itertools.product([*parts, {}], letters):
            if not part.keys() & at.keys():
                found.append("".join((at | part).get(k, "t") for k in range(len(shape))))
        return self._distinct(self._fitting(*found))

    def _likeliest_flattened(self) -> str:
        shape, (m, n) = self.array.shape, self.size
        by_rows = self._distinct(list(filter(self._unflattened, _FLATTENED)))
        if shape[-1:] == (2,) and "tmnc" in by_rows and (self.expects_complex or n != 2):
            by_rows = ["tmnc"]
        elif len(by_rows) != 1 or shape[0] == m or shape[-1] == n:  # or matrices in one table
            raise self._mismatch(
                f"the shape {shape} does not match {spelled('m')} or {spelled('n')}"
            )
        axes, other = by_rows[0], by_rows[0].translate(_TRANSPOSED)
        if not self._unflattened(other):
            return axes
        orders = {axes: "row by row", other: "column by column"}
        if self.usual == "mnt":
            axes, other = other, axes
        self._warn(
            f"it is read as {self._meaning(axes)}, stored {orders[axes]}; "
            f"{orders[other]} is {spelled('channel_axes', other)}",
            axes,
        )
        return axes

    def _flattened_hint(self) -> list[str]:
        """What the array may hold that only the size of a matrix would show, if anything."""
        shape = self.array.shape
        if self.size != (None, None) or self.array.size < 4 or self.found.cell_axes:
            return []
        rows, columns = (1, *shape)[-2:]
        is_real, is_text = np.isrealobj(self.array), self.found.writer == "text"
        could_be_parts = is_real and is_text and self.expects_complex
        if is_real and columns == 2 and len(shape) < 4 and (rows > 5 or could_be_parts):
            what, axes, entries = "a real and an imaginary part in each row", "tmnc", rows
        elif 1 in (rows, columns) and (is_text or len(shape) < 3):
            what, axes, entries = "flattened matrices", "tmn", rows * columns
        elif len(shape) != 2:
            return []
        # Arrays of more than 64 antennas come in multiples of 16, and lists in any length.
        elif max(shape) > 256 or (rows > max(64, columns) and rows % 16):
            what, axes, entries = "a flattened matrix in each row", "tmn", columns
            if columns > rows and (columns % 16 or rows % 16 == 0):
                what, axes, entries = "a flattened matrix in each column", "nmt", rows
        elif could_be_parts and columns % 2 == 0:
            flags = _reading(rows, columns // 2, "mnc")
            return [f"real and imaginary columns in turn, as with {flags}"]
        else:
            return []
        n = max(k for k in range(1, math.isqrt(entries) + 1) if entries % k == 0)
        return [f"{what}, as with {_reading(entries // n, n, axes)}"]

    def _unflattened(self, axes: str) -> Shape | None:
        """The length of each letter, if the array holds whole matrices of the stated size so."""
        m, n = self.size
        parts = "c" if "c" in axes and np.isrealobj(self.array) else ""
        if not (m and n) or sorted(axes.replace("t", "")) != sorted(f"mn{parts}"):
            return None
        return _factors(self.array.shape, axes, {"m": m, "n": n, "c": 2})

    def _lengths(self, axes: str) -> Shape:
        is_plain = len(axes) == self.array.ndim and self._has_size(axes)
        return self.array.shape if is_plain else self._unflattened(axes) or self.array.shape

    def _sizes(self, axes: str, letters: str) -> Shape:
        return _products(self._lengths(axes), axes, letters)

    def _has_size(self, axes: str) -> bool:
        """Whether `axes`, with a letter for each axis, give the stated size."""
        sizes = _products(self.array.shape, axes, "mn")
        return all(stated in (None, k) for stated, k in zip(self.size, sizes, strict=True))

    def _has_parts(self, axes: str) -> bool:
        """Whether `c`, if it is there, names an axis with two real parts."""
        if "c" not in axes:
            return True
        return np.isrealobj(self.array) and axes.count("c") == 1 and self._sizes(axes, "c") == (2,)

    def _fitting(self, *readings: str) -> list[str]:
        return [axes for axes in readings if self._has_size(axes) and self._has_parts(axes)]

    def _distinct(self, readings: list[str]) -> list[str]:
        """The first of those that differ only in letters of length 1."""
        distinct: dict[str, str] = {}
        for axes in readings:
            long = [each for k, each in zip(self._lengths(axes), axes, strict=True) if k > 1]
            distinct.setdefault("".join(long), axes)
        return list(distinct.values())

    def _meaning(self, axes: str) -> str:
        count, m, n = self._sizes(axes, "tmn")
        meaning = f"{count} complex of {m} x {n}" if "c" in axes else f"{count} of {m} x {n}"
        return f"{meaning}, as in Sionna's frequency response" if axes == _SIONNA else meaning

    def _flag(self, axes: str) -> str:
        return f"{spelled('channel_axes', axes)} ({self._meaning(axes)})"

    def _warn(self, cause: str, axes: str) -> None:
        self.warnings.append(f"{cause}; {self._flag(axes)} confirms the present reading")

    def _question(self, cause: str, readings: list[str]) -> InputError:
        choices = {axes: self._meaning(axes) for axes in readings[:_MOST_READINGS]}
        return question(f"{self.where}: {cause}", "channel_axes", choices)

    def _mismatch(self, cause: str) -> InputError:
        flattened = [*_FLATTENED, *(axes.translate(_TRANSPOSED) for axes in _FLATTENED)]
        readings = self._all_readings() or self._distinct(
            list(filter(self._unflattened, flattened))
        )
        if readings:
            return self._question(cause, readings)
        return InputError(
            f"{self.where}: {cause}; leave {spelled('m')} and {spelled('n')} out, since the "
            "channels set them, or give both for flattened matrices"
        )


def _length_rank(shape: Shape) -> int:
    """Whether such a matrix is usual (0), long (1), or more likely a list of vectors (2)."""
    short, long = sorted(shape)
    if short == 1:
        return 2 if long > 16 else 1
    if long > 256 and long >= 32 * short:
        return 2
    return int(long > 64 and long >= 16 * short)


def _products(shape: Shape, axes: str, letters: str) -> Shape:
    lengths = list(zip(shape, axes, strict=True))
    return tuple(math.prod(k for k, each in lengths if each == letter) for letter in letters)


def _factors(shape: Shape, axes: str, known: dict[str, int]) -> Shape | None:
    """Lengths of the letters such that each axis is the product of some neighbours among them.

    A `t` is the slowest letter of its axis, and takes the length that is left.
    """
    if not shape:
        return None if axes else ()
    for count in range(len(axes) + 1):
        shared = axes[:count]
        trials, rest = divmod(shape[0], math.prod(known.get(letter, 1) for letter in shared))
        if rest or "t" in shared[1:] or (trials > 1 and "t" not in shared):
            continue
        if (later := _factors(shape[1:], axes[count:], known)) is not None:
            return (*(known.get(letter, trials) for letter in shared), *later)
    return None


def _reading(m: int, n: int, axes: str) -> str:
    return f"{spelled('m', m)} {spelled('n', n)} {spelled('channel_axes', axes)}"
