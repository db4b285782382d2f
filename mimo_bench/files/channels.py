"""A user's own channel matrices: which variable, which axes and which scale."""

import hashlib
import math
import re
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from mimo_bench.errors import InputError, unknown, warn
from mimo_bench.files.axes import Axes, Size
from mimo_bench.files.formats import open_arrays
from mimo_bench.files.variables import (
    MOST_ENTRIES,
    Variable,
    Variables,
    contents,
    last_word,
    load,
    offered,
    question,
    size_of,
)
from mimo_bench.parameters import spelled
from mimo_bench.values import Array

NORMS = {
    "mean": "scaled by one factor to a mean entry power of 1/n",
    "each": "each scaled to a mean entry power of 1/n",
    "none": "not scaled, so the SNR is the true one only if their mean entry power is 1/n",
}
_NAMES = {"h", "chan", "channel", "channels"}
REAL_ENTRIES = "The entries are real"


@dataclass(frozen=True, eq=False)
class ChannelStack:
    """`matrices` is (count, m, n), in doubles. `note` says how they were read and scaled.

    `training` holds the matrices that are kept for training, if any are. `unscaled_gain` is n
    times the mean power of the file's entries: 1, unless they are used as they are.
    """

    matrices: Array
    note: str
    training: Array | None = None
    unscaled_gain: float = 1.0

    def split(self, share: float) -> "ChannelStack":
        """With this share kept for training. The choice looks random, but depends on no seed."""
        count = len(self.matrices)
        kept = round(share * count)
        if not 0 < kept < count:
            raise InputError(
                f"{spelled('channel_train', share)} of {count} matrices leaves one side empty"
            )
        order = np.argsort(np.random.SFC64(0).random_raw(count), kind="stable")
        note = f"{self.note}. {kept} are kept for training, and the other {count - kept} are scored"
        scored, training = (self.matrices[np.sort(part)] for part in (order[kept:], order[:kept]))
        return ChannelStack(scored, note, training, self.unscaled_gain)

    @cached_property
    def gain(self) -> float:
        """The mean power of an entry, times n: 1 once they are scaled."""
        count, m, _ = self.matrices.shape
        return float(np.vdot(self.matrices, self.matrices).real / (count * m))

    @property
    def digest(self) -> str:
        digest = hashlib.sha256(f"{self.matrices.shape}{self.matrices.dtype}".encode())
        digest.update(self.matrices.data)
        return digest.hexdigest()[:16]


def read_channels(
    source: Path | Array,
    variable: str | None = None,
    axes: str | None = None,
    norm: str = "mean",
    size: Size = (None, None),
    skip_zero: bool = False,
    expects_complex: bool = False,
) -> ChannelStack:
    """The channels in a file or an array. Warnings are issued, and also end the note."""
    if norm not in NORMS:
        raise unknown(spelled("channel_norm"), norm, NORMS)
    warnings: list[str] = []
    if isinstance(source, np.ndarray):
        if source.dtype.kind not in "iufc" or source.size == 0:
            raise InputError("channel must be a numeric array of shape (count, m, n) or (m, n)")
        array, where, name = source, "channel", None
        found = Variable(array.shape, lambda: array, "numpy")
        axes = axes or ("tmn" if array.ndim == 3 else None)
    else:
        where = str(source)
        with open_arrays(source) as variables:
            wanted = _choose(source, variables, warnings) if variable is None else variable
            name, found, array = load(source, variables, wanted, spelled("channel_var"))
        warnings += found.warnings

    from_matlab = found.writer in ("matlab", "octave-hdf5") or where.lower().endswith(".mat")
    usual = "mnt" if from_matlab else "tmn"
    readings = Axes(array, found, usual, size, expects_complex, where, warnings)
    axes = readings.likeliest() if axes is None else readings.stated(axes.strip().lower())
    H = readings.matrices(axes)

    if not np.isfinite(H).all():
        bad = np.flatnonzero(~np.isfinite(H).all(axis=(1, 2)))[0]
        raise InputError(f"{where}: matrix {bad} (from 0) holds NaN or infinity; remove it")
    kept = H.any(axis=(1, 2))
    zeros, skipped = int(np.sum(~kept)), ""
    if not kept.any():
        raise InputError(f"{where}: the channels are all zero and cannot be scaled; check the data")
    if zeros and skip_zero:
        H, skipped = H[kept], f", without {zeros} all-zero"
    elif zeros:
        count = f"{zeros} of the {len(H)} matrices {'is' if zeros == 1 else 'are'} all zero"
        if norm == "each":
            raise InputError(
                f"{where}: {count} and cannot be scaled; add {spelled('channel_skip_zero')}"
            )
        warnings.append(
            f"{count}, where any detector guesses; {spelled('channel_skip_zero')} leaves them out"
        )
    _normalise(H, norm, where)

    for warning in warnings:
        warn(f"{where}: {warning}")
    held = "1 channel" if len(H) == 1 else f"{len(H)} channels"
    reading = f" from {name} with axes {axes}" if name else ""
    note = f"{held} of {H.shape[1]} x {H.shape[2]}{reading}{skipped}, {NORMS[norm]}"
    if expects_complex and np.isrealobj(H):
        note += f". {REAL_ENTRIES}"
    stack = ChannelStack(H, ". Warning: ".join([note, *warnings]))
    return stack if abs(stack.gain - 1) < 1e-9 else replace(stack, unscaled_gain=stack.gain)


def _normalise(H: Array, norm: str, where: str) -> None:
    over = (1, 2) if norm == "each" else None
    peak = np.abs(H).max(axis=over, keepdims=True)
    if norm != "none":
        H /= peak  # first, so that the squares neither overflow nor vanish
        H /= np.sqrt(np.mean(np.abs(H) ** 2, axis=over, keepdims=True) * H.shape[2])
    elif not 1e-50 < peak.item() < 1e50:
        raise InputError(
            f"{where}: entries reach {peak.item():.1e}; use {spelled('channel_norm', 'mean')}"
        )


def _choose(path: Path, variables: Variables, warnings: list[str]) -> str:
    """The variable that holds the channels."""
    arrays = offered(variables)

    def is_named(name: str) -> bool:
        return last_word(name).lower() in _NAMES

    @cache
    def kind(name: str) -> str:
        is_small = math.prod(arrays[name].shape) <= MOST_ENTRIES
        return "c" if "," in name or not is_small else arrays[name].read().dtype.kind

    def is_complex(name: str) -> bool:
        return kind(name) == "c"

    def is_bystander(other: str, name: str) -> bool:
        """Whether `other` is rather a setting, a mask or a map that was saved beside `name`."""
        if is_named(other) or (is_complex(other) and not is_complex(name)):
            return False
        if kind(other) == "b" or (is_complex(name) and not is_complex(other)):
            return True
        return is_named(name) and arrays[other].shape[:2] != arrays[name].shape[:2]

    def with_axes(least: int) -> list[str]:
        return [n for n, each in arrays.items() if sum(k > 1 for k in each.shape) >= least]

    # MATLAB saves scalars and vectors as matrices, so they count only with some evidence.
    names = with_axes(2) or list(arrays)
    if not names:
        raise InputError(
            f"{path} holds no numeric array ({contents(variables)}); save the channels as a plain "
            "array"
        )
    plain = [name for name in names if arrays[name].plain and len(arrays[name].shape) <= 4]
    if len(plain) == 1 and all(is_bystander(n, plain[0]) for n in names if n != plain[0]):
        names = plain
    if len(names) == 1 and not is_named(names[0]):
        is_evidence = all if is_complex(names[0]) else any
        vectors = [name for name in with_axes(1) if name != names[0]]
        names += [n for n in vectors if is_evidence([is_named(n), is_complex(n)])]

    name, choices = names[0], {each: size_of(arrays[each]) for each in names}
    if len(names) > 1:
        raise question(f"{path} holds several arrays that could be meant", "channel_var", choices)
    if "," not in name and re.search(r"(real|imag|_re|_im)$", name.lower()):
        raise question(f"{path}: {name} seems to lack its other part", "channel_var", choices)
    objects = [key for key, each in variables.items() if each is None]
    if objects and not is_named(name):
        inside = ", ".join(objects[:5])
        cause = f"the channels could be {name}, or inside {inside}, which is not opened"
        if any(map(is_named, objects)) or not is_complex(name):
            cause = f"{path}: {cause} and would have to be saved as a plain array"
            raise question(cause, "channel_var", choices)
        warnings.append(f"{cause}; {spelled('channel_var', name)} confirms the choice")
    return name
