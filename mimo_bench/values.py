"""Numbers, lists, ranges and paths as users write them, checked against their limits."""

import os
from collections.abc import Iterable
from decimal import Decimal, InvalidOperation
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mimo_bench.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    Array = NDArray[Any]  # real, complex or whole, as its use says
    Reals = NDArray[np.float64]
else:  # `mimo-bench --help` does not wait for NumPy
    Array = Reals = Any

Json = dict[str, Any]
Number = float | str
Numbers = Number | Iterable[Number]

MOST_VALUES = 1000


def number(name: str, value: object, low: float, high: float) -> float:
    """`value` as a float within [low, high]."""
    return float(_within(name, _decimal(name, value), low, high)) + 0.0  # never -0.0


def whole(name: str, value: object, low: int, high: int) -> int:
    """`value` as an integer within [low, high]; `1e6` is one."""
    exact = _within(name, _decimal(name, value), low, high)
    if exact != exact.to_integral_value():
        raise InputError(f"{name} must be a whole number, not {value}")
    return int(exact)


def numbers(name: str, values: object, low: float, high: float) -> list[float]:
    """A number, a list, or text such as `11,12` or `10:14:0.5`, without repeats."""
    return list(dict.fromkeys(number(name, each, low, high) for each in _expand(name, values)))


def wholes(name: str, values: object, low: int, high: int) -> list[int]:
    """As `numbers`, for integers."""
    return list(dict.fromkeys(whole(name, each, low, high) for each in _expand(name, values)))


def path(name: str, value: object) -> Path:
    """`value` as a path. A leading `~` is a home folder if it names a user."""
    if not isinstance(value, str | os.PathLike) or "\0" in os.fspath(value) or value == "":
        raise InputError(f"{name} must be the path of a file, not {value!r}")
    return Path(os.path.expanduser(value))


def _expand(name: str, values: object) -> list[object]:
    items: Iterable[object] = [values]
    if (
        isinstance(values, Iterable)
        and not isinstance(values, str)
        and getattr(values, "ndim", 1) > 0
    ):
        items = islice(values, MOST_VALUES + 1)
    found: list[object] = []
    for item in items:
        for part in item.split(",") if isinstance(item, str) else [item]:
            found += _range(name, part) if isinstance(part, str) and ":" in part else [part]
    if not 1 <= len(found) <= MOST_VALUES:
        raise InputError(f"{name} takes 1 to {MOST_VALUES} values; give fewer or at least one")
    return found


def _range(name: str, text: str) -> list[Decimal]:
    parts = [_within(name, _decimal(name, part), -1e15, 1e15) for part in text.split(":")]
    start, end, step = (*parts, Decimal(1))[:3]
    if len(parts) > 3 or abs(step) < Decimal("1e-9") or 0 != (end - start) / step < 1:
        # This also catches MATLAB's start:step:end, which would give one point without a word.
        raise InputError(f"{_with(name, text)} is no range; write START:END:STEP, as in 10:14:0.5")
    count = int((end - start) / step) + 1
    if count > MOST_VALUES:
        raise InputError(f"{_with(name, text)} has over {MOST_VALUES} values; take a larger step")
    return [start + index * step for index in range(count)]


def _decimal(name: str, value: object) -> Decimal:
    try:
        exact = Decimal(str(value).strip())
    except InvalidOperation:
        exact = Decimal("NaN")
    except ValueError:  # Python refuses to print an integer of thousands of digits
        raise InputError(f"{name} is far too large; choose a smaller number") from None
    if not exact.is_finite():
        raise InputError(f"{name} must be a finite number, not {str(value)!r}")
    return exact


def _within(name: str, value: Decimal, low: float, high: float) -> Decimal:
    if not Decimal(str(low)) <= value <= Decimal(str(high)):
        shown = value if len(str(value)) < 50 else f"{value:.3e}"
        raise InputError(f"{_with(name, shown)} is out of range; choose from {low:g} to {high:g}")
    return value


def _with(name: str, value: object) -> str:
    return f"{name}={value}" if name.isidentifier() else f"{name} {value}"
