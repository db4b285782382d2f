"""A file's arrays by name, whatever its format, and how the user chooses among them."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mimo_bench.errors import InputError
from mimo_bench.parameters import spelled
from mimo_bench.values import Array

MOST_ENTRIES = 2**26  # 1 GiB as complex doubles
_MOST_LISTED = 12
_PARTS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("r", "i"))

Shape = tuple[int, ...]
# "hdf5" is a dataset with no mark of the program that wrote it, so its axes may be reversed.
Writer = Literal["numpy", "matlab", "octave-hdf5", "hdf5", "text"]


@dataclass(frozen=True)
class Variable:
    """An array not yet read. `shape` is as the program that saved it shows it.

    Attributes:
        plain: not logical, not sparse, and not inside a struct or cell.
        cell_axes: how many of the last axes are those of a cell or struct array.
        in_stack: this is one entry of a cell that is also offered as a whole.
        warnings: what the reader had to assume.
    """

    shape: Shape
    read: Callable[[], Array]
    writer: Writer
    plain: bool = True
    cell_axes: int = 0
    in_stack: bool = False
    warnings: tuple[str, ...] = ()


Variables = dict[str, Variable | None]  # None is an object that cannot be looked into
# What a reader gives: a Variable, a dict for a struct, an object array for a cell, None as above,
# or NO_NUMBERS. A struct array is a dict of cells.
Node: TypeAlias = "Variable | dict[str, Node] | NDArray[np.object_] | str | None"
NO_NUMBERS = "text, a function or an empty array"


def cell(entries: list[Node], shape: Shape) -> NDArray[np.object_]:
    """A cell from its entries in MATLAB's order."""
    return np.fromiter(entries, object, len(entries)).reshape(shape, order="F")


def flattened(node: Node, name: str) -> Variables:
    """The arrays inside `node`, under names such as `data.H` and `runs{2}`."""
    if isinstance(node, dict):
        found = {k: v for key in node for k, v in flattened(node[key], f"{name}.{key}").items()}
    elif isinstance(node, np.ndarray):
        found = {name + key: each for key, each in _cell_variables(node).items()}
    else:
        return {} if isinstance(node, str) or (node and 0 in node.shape) else {name: node}
    return {key: each and replace(each, plain=False) for key, each in found.items()}


def _cell_variables(node: NDArray[np.object_]) -> Variables:
    """Each entry, and a stack of whatever has one shape in all the entries that hold it."""
    entries = [flattened(each, "") for each in node.ravel(order="F")]
    alike: dict[str, list[Variable]] = {}
    for entry in entries:
        for key, each in entry.items():
            if each and not each.in_stack:
                alike.setdefault(key, []).append(each)
    stacks: Variables = {}
    for key, members in alike.items():
        if len({each.shape for each in members}) == 1 and "{" not in key:
            axes = node.shape if len(members) == node.size else (len(members),)
            stacks[key] = _stacked(members, tuple(length for length in axes if length > 1))
    return stacks | {
        f"{{{index}}}{key}": replace(each, in_stack=True) if each and key in stacks else each
        for index, entry in enumerate(entries, 1)
        for key, each in entry.items()
    }


def _stacked(members: list[Variable], axes: Shape) -> Variable:
    shape = members[0].shape + axes

    def read() -> Array:
        return np.stack([each.read() for each in members], -1).reshape(shape, order="F")

    return replace(members[0], shape=shape, read=read, cell_axes=members[0].cell_axes + len(axes))


def offered(variables: Variables) -> dict[str, Variable]:
    """What the user could mean without naming it: each array, with split parts as `REAL,IMAG`."""
    arrays = {name: each for name, each in variables.items() if each and not each.in_stack}
    pairs = {a: b for a, b in part_pairs(list(arrays)) if arrays[a].shape == arrays[b].shape}
    imaginary = set(pairs.values())
    return {
        f"{name},{pairs[name]}" if name in pairs else name: each
        for name, each in arrays.items()
        if name not in imaginary
    }


def part_pairs(names: list[str]) -> list[tuple[str, str]]:
    """The names that differ as `H_real` and `H_imag`, `Hr` and `Hi` or `re1` and `im1` do."""
    spelled = {name.lower(): name for name in names}
    pairs = {}
    for name in names:
        for real, imaginary in _PARTS:
            for pattern in (f"{real}$", f"(?<![^./]){real}(?=[^./]*$)", rf"{real}(?=_?\d+$)"):
                partner = re.sub(pattern, imaginary, name.lower())
                if partner != name.lower() and partner in spelled:
                    pairs[name] = spelled[partner]
    return list(pairs.items())


def last_word(name: str) -> str:
    """`H` for `data.H`, `group/H` and `H{2}`."""
    return re.split(r"[./]", re.sub(r"\{\d+\}", "", name))[-1]


def load(path: Path, variables: Variables, wanted: str, flag: str) -> tuple[str, Variable, Array]:
    """The name as the file spells it, the variable and its contents. `wanted` may be REAL,IMAG."""
    typed = [wanted] if wanted in variables else wanted.split(",")
    found = [_find(path, variables, name.strip(), flag) for name in typed]
    for name, each in found:
        if math.prod(each.shape) > MOST_ENTRIES:
            raise InputError(
                f"{path}: {name} has shape {each.shape}, but an array may have up to "
                f"{MOST_ENTRIES:,} entries; save a part of it"
            )
    parts = [each.read() for _, each in found]
    if len(parts) == 1:
        return *found[0], parts[0]
    if len(parts) > 2 or parts[0].shape != parts[1].shape or any(map(np.iscomplexobj, parts)):
        raise InputError(f"{path}: {flag} REAL,IMAG takes two real arrays of one shape")
    return ",".join(name for name, _ in found), found[0][1], parts[0] + 1j * parts[1]


def _find(path: Path, variables: Variables, name: str, flag: str) -> tuple[str, Variable]:
    def words(text: str) -> list[str]:
        # Octave's HDF5 files keep H in a dataset H/value.
        return re.findall(r"[^./{}()]+", re.sub(r"/value\b", "", text.lower()))

    alike = [name] if name in variables else [n for n in variables if words(n) == words(name)]
    if len(alike) == 1 and (variable := variables[alike[0]]):
        return alike[0], variable
    raise InputError(f"{path} has no numeric {name!r} ({contents(variables)}); correct {flag}")


def contents(variables: Variables) -> str:
    held = [
        f"{name} {each.shape}" if each else f"{name}, an object that is not opened"
        for name, each in variables.items()
        if not (each and each.in_stack)
    ]
    more = ["and more"] if len(held) > _MOST_LISTED else []
    return "it holds " + ("; ".join(held[:_MOST_LISTED] + more) or "no numbers")


def question(cause: str, name: str, choices: dict[str, str]) -> InputError:
    """Offers the parameter `name` with each key of `choices`, whose values say what it gives.

    The error's `answers` lists the same as keyword arguments.
    """
    listed = [f"{spelled(name, value)} ({meaning})" for value, meaning in choices.items()]
    more = [f"one of {len(listed) - _MOST_LISTED} more"] if len(listed) > _MOST_LISTED else []
    error = InputError(f"{cause}; choose {' or '.join(listed[:_MOST_LISTED] + more)}")
    vars(error)["answers"] = [{name: value} for value in choices]
    return error


def size_of(variable: Variable) -> str:
    return " x ".join(map(str, variable.shape)) or "a number"
