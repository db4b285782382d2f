"""Finds an outside detector's estimates or LLRs in a file, and puts their axes in order.

A layout is a letter for each axis, from the slowest to the fastest: `s` SNR, `t` trial (a channel
use, if there is a code), `n` antenna, `b` bit of a symbol, and `c` real and imaginary part. With a
code, `t` may be split into `w` codeword and `u` channel use. Several letters may share one axis.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mimo_bench.errors import InputError
from mimo_bench.files.decision_checks import (
    Sent,
    agreement_of,
    check_parts,
    checked_estimates,
    checked_llrs,
    is_positive,
)
from mimo_bench.files.variables import (
    Variable,
    Variables,
    contents,
    last_word,
    load,
    offered,
    question,
    size_of,
)
from mimo_bench.parameters import pasteable
from mimo_bench.values import Array

# The axes that an array may have, in any order, and the letter that `--axes` gives a shared one.
_SYMBOL_AXES = (("t", "n"), ("w", "u", "n"), ("t", "n", "c"), ("t", "cn"))
_LLR_AXES = (("t", "nb"), ("t", "n", "b"), ("w", "unb"))
# Each is tried only if nothing before it fits. The first is that of MATLAB's comm.SphereDecoder.
_RARE_LLR_AXES = (("tb", "n"), ("tn", "b"), ("tnb",))
_SHARED = {"cn": "n", "nb": "n", "unb": "b"}
_MEANINGS = {"s": "SNR", "t": "trial", "n": "antenna", "b": "bit", "c": "part"}
_MEANINGS |= {"w": "codeword", "u": "channel use"}


@dataclass(frozen=True, eq=False)
class Decisions:
    """One variable of a file, not yet checked.

    Attributes:
        values: (SNRs, rows, n) estimates, or (SNRs, rows, n × bits) LLRs.
        warnings: those that hold for all SNRs.
        has_parts: the file holds real numbers, which were paired as complex ones.
    """

    name: str
    values: Array
    warnings: list[str]
    is_llr: bool
    is_logical: bool
    has_parts: bool

    def checked(
        self, index: int, where: str, sent: Sent, scale: float | None
    ) -> tuple[Array, list[str]]:
        """The values of one SNR times `scale`, and any warnings about them."""
        values = self.values[index]
        if self.is_llr:
            return checked_llrs(where, values, sent, scale)
        if self.has_parts and np.isfinite(values).all():
            check_parts(where, values, sent)
        return checked_estimates(where, values, sent, scale, self.is_logical)


class _Wanted(NamedTuple):
    """What a file should hold, at this many SNRs."""

    sent: Sent
    snrs: int
    is_llr: bool
    axes: tuple[tuple[str, ...], ...]

    @property
    def lengths(self) -> dict[str, int]:
        (rows, n, bits), uses = self.sent.bits.shape, self.sent.uses
        return {"s": self.snrs, "t": rows, "w": rows // uses, "u": uses, "n": n, "b": bits, "c": 2}


def read_decisions(
    path: Path,
    variables: Variables,
    exported: Variables,
    sent: Sent,
    *,
    snr_counts: Sequence[int] = (1,),
    is_llr: bool = False,
    variable: str | None = None,
    axes: str | None = None,
) -> Decisions:
    """`variables` are those of the file `path`, and `exported` those of the export. The file holds
    as many SNRs as the first of `snr_counts` that it fits."""
    kinds = [_LLR_AXES, *((each,) for each in _RARE_LLR_AXES)] if is_llr else [_SYMBOL_AXES]
    options = [_Wanted(sent, k, is_llr, kind) for kind in kinds for k in dict.fromkeys(snr_counts)]
    chosen = _choose(path, variables, exported, options) if variable is None else variable
    name, found, array = load(path, variables, chosen, "--var")
    where = f"{path}: {name}"
    copied = _copy_of(name, array, exported)
    if copied == last_word(name):
        raise InputError(f"{where} is the exported array; name your own estimates with --var")
    for wanted in options:
        if layouts := _layouts(found, wanted, not np.iscomplexobj(array), axes):
            break
    else:
        fault = f"{where} has shape {array.shape}" + (f", unlike --axes {axes}" if axes else "")
        raise _wrong_shape(fault, options[0])
    if len(layouts) > 1:
        choices = {key: _meaning(key) for key in layouts}
        ways = "both ways" if len(layouts) == 2 else "in several ways"
        raise question(f"{where} fits {ways}", "axes", choices)
    (layout,) = layouts.values()
    values = _arranged(array, layout, wanted)

    warnings = list(found.warnings)
    if copied:
        warnings.append(f"it equals the exported {copied}")
    elif "symbols" in (*exported, last_word(name)) and all(
        np.array_equal(each, sent.symbols) for each in values
    ):
        warnings.append("it equals the sent symbols, which is right only if no error was made")
    return Decisions(name, values, warnings, is_llr, array.dtype == bool, "c" in layout)


def _choose(path: Path, variables: Variables, exported: Variables, options: list[_Wanted]) -> str:
    """The variable that holds the decisions."""
    arrays, copies = offered(variables), {}
    for wanted in options:
        fitting: dict[str, Array] = {}
        plain = []
        for name, each in arrays.items():
            if not _layouts(each, wanted, True):
                continue
            array = load(path, variables, name, "--var")[2]
            layouts = list(_layouts(each, wanted, not np.iscomplexobj(array)).values())
            if copied := _copy_of(name, array, exported):
                copies[name] = copied
            elif layouts:
                fitting[name] = _arranged(array, layouts[0], wanted)
                if each.plain and array.ndim == 2 + (wanted.snrs > 1) and "c" not in layouts[0]:
                    plain.append(name)
        if fitting:
            names = _llr_names(fitting) if wanted.is_llr else _rivals(fitting, plain, wanted.sent)
            if len(names) > 1:
                choices = {name: size_of(arrays[name]) for name in names}
                raise question(f"{path} holds several arrays that could be meant", "var", choices)
            return names[0]

    for name, copied in copies.items():
        if copied != last_word(name):
            raise InputError(
                f"{path}: {name} equals the exported {copied}; save your estimates, or say "
                f"--var {pasteable(name)} if these are they"
            )
    own = {name: each for name, each in variables.items() if last_word(name) not in exported}
    besides = "apart from the exported arrays " if len(own) < len(variables) else ""
    lacking = "LLRs" if options[0].is_llr else "estimates"
    raise _wrong_shape(f"{path} has no {lacking} ({besides}{contents(own)})", options[0])


def _llr_names(fitting: dict[str, Array]) -> list[str]:
    """Bits and symbol estimates beside the LLRs are passed over."""
    signed = [name for name, each in fitting.items() if np.isrealobj(each) and (each < 0).any()]
    return signed or list(fitting)


def _rivals(fitting: dict[str, Array], plain: list[str], sent: Sent) -> list[str]:
    """One plain array of estimates wins over bits, a mask of errors, its copies and its signs."""
    if len(plain) != 1 or (np.isrealobj(fitting[plain[0]]) and np.iscomplexobj(sent.points)):
        return list(fitting)
    estimates = fitting[plain[0]]
    signs = np.sign(estimates.real) + 1j * np.sign(estimates.imag)

    def is_rival(other: Array) -> bool:
        is_same = any(np.allclose(other, k, 1e-6, 0) for k in (estimates, signs, signs.real))
        is_signed = (other.real < 0).any()
        return not is_same and bool(is_signed) and is_positive(agreement_of(other, sent.symbols))

    return [name for name, each in fitting.items() if name in plain or is_rival(each)]


def _wrong_shape(fault: str, wanted: _Wanted) -> InputError:
    rows, n, bits = wanted.sent.bits.shape
    shape: tuple[int, ...] = (rows, n * bits if wanted.is_llr else n)
    what = f"{n * bits} LLRs" if wanted.is_llr else f"{n} symbols, not bits or probabilities,"
    each, axes = f"{rows} {'trials' if wanted.sent.uses == 1 else 'channel uses'}", "tn"
    if wanted.snrs > 1:
        shape, each, axes = (wanted.snrs, *shape), f"{each} at {wanted.snrs} SNRs", "stn"
    return InputError(
        f"{fault}; save {what} for each of the {each}, as {shape} (--axes {axes}) or "
        f"{shape[::-1]} (--axes {axes[::-1]})" + ("" if wanted.is_llr else "; LLRs need --llr")
    )


def _meaning(axes: str) -> str:
    known = {"tn": "a row is a trial", "nt": "a column is a trial"}
    return known.get(axes) or " x ".join(_MEANINGS[letter] for letter in axes)


def _copy_of(name: str, array: Array, exported: Variables) -> str | None:
    """The exported array whose numbers `array` holds, in any layout.

    Estimates without an error equal the sent symbols, so those are known only under their name.
    """

    def numbers(values: Array) -> Array:
        parts = [values.real, values.imag] if np.iscomplexobj(values) else [values]
        return np.sort(np.concatenate(parts, axis=None, dtype=float))

    own = numbers(array)
    for key in dict.fromkeys([last_word(name), "y", "H"]):
        original = exported.get(key)
        if original and len(own) / math.prod(original.shape) in (1, 2):
            theirs = numbers(original.read())
            if own.shape == theirs.shape and np.allclose(own, theirs, 1e-6, 0):
                return key
    return None


def _layouts(
    found: Variable, wanted: _Wanted, is_real: bool, axes: str | None = None
) -> dict[str, str]:
    """The layouts that fit and give different values, by their name in `--axes`."""
    lengths, held = wanted.lengths, found.shape
    if found.writer == "text" and len(held) == 3:  # blank lines in a table mean nothing here
        held = (held[0] * held[1], held[2])
    snr_axis = ("s",) if wanted.snrs > 1 else ()
    orders = [
        order
        for own in wanted.axes
        if (is_real or "c" not in "".join(own)) and (wanted.sent.uses > 1 or "w" not in own)
        for order in itertools.permutations(snr_axis + own)
    ]
    orders.sort(key=lambda order: ("c" in "".join(order), order[-1] != "c"))
    fitting: dict[str, list[str]] = {}
    for order in orders:
        sizes = {axis: math.prod(map(lengths.__getitem__, axis)) for axis in order}
        if [k for k in sizes.values() if k > 1] == [k for k in held if k > 1]:
            name = "".join(_SHARED.get(axis, axis) for axis in order)
            # Two parts taken for two antennas are caught by the checks, but not so for two SNRs.
            name = name if snr_axis else name.replace("c", "")
            fitting.setdefault(name, [axis for axis in order if sizes[axis] > 1])
    if axes is not None:
        typed = axes if snr_axis else axes.replace("s", "").replace("c", "")
        fitting = {k: v for k, v in fitting.items() if typed in (k, k.replace("c", ""))}
    elif snr_axis and found.cell_axes == 1:  # a cell has an entry per SNR or trial, not per antenna
        by_snr = {name: order for name, order in fitting.items() if order[-1] in "stw"}
        fitting = by_snr or fitting
    distinct: dict[str, str] = {}
    for name, long_axes in fitting.items():
        letters = "".join(long_axes).replace("t", "wu")
        distinct.setdefault("".join(each for each in letters if lengths[each] > 1), name)
    return {name: layout for layout, name in distinct.items()}


def _arranged(array: Array, layout: str, wanted: _Wanted) -> Array:
    lengths = wanted.lengths
    values = array.astype(np.result_type(array, float))
    if array.dtype == bool and not wanted.is_llr:
        values = 2 * values - 1
    values = values.reshape([lengths[letter] for letter in layout])
    values = values.transpose([layout.index(letter) for letter in "cswunb" if letter in layout])
    if "c" in layout:
        values = values[0] + 1j * values[1]
    return values.reshape(wanted.snrs, lengths["t"], -1)
