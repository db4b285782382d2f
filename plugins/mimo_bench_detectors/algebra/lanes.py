"""A Numba number that holds `WIDTH` values, and computes on them all with vector instructions.

The loops of a small matrix are too short to gain from the compiler's own vectoriser. With one
trial in each lane, a kernel reads like the scalar algorithm, and each operation serves `WIDTH`
trials. The lanes never mix, so a trial's result does not depend on its neighbours.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned(shape: tuple[int, ...]) -> NDArray[np.float64]:
    """An empty array whose rows of `WIDTH` do not straddle cache lines."""
    size = math.prod(shape)
    buffer = np.empty(size + WIDTH)
    start = -buffer.ctypes.data // buffer.itemsize % WIDTH
    return buffer[start : start + size].reshape(shape)


class LanesType(types.Type):
    """The type that `load` and `splat` return. It supports `+`, `-`, `*`, `/` and their `+=` forms.

    `a < b` is 1 in the lanes where that holds, and 0 in the others.
    """


_LANES = LanesType("Lanes")


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: LanesType) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _define(operation: Any, generate: Callable[..., Any]) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda left, right: _LANES if left == right == _LANES else None

    @lower_builtin(operation, LanesType, LanesType)
    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return generate(builder, *arguments)


def _less(builder: Any, left: Any, right: Any) -> Any:
    holds = builder.fcmp_ordered("<", left, right)
    return builder.select(holds, _VECTOR([1.0] * WIDTH), _VECTOR([0.0] * WIDTH))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic = partial(getattr(ir.IRBuilder, _instruction), flags=("contract",))
    _define(getattr(operator, _name), _arithmetic)
    _define(getattr(operator, f"i{_name}"), _arithmetic)
_define(operator.lt, _less)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], index_type, types.intp)
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [index])


def _holds_lanes(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.layout) == (types.float64, "C")


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Read `array.reshape(-1, WIDTH)[row]` from a C-contiguous array. The index is not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return (_LANES(array, row), generate) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Write the row that `load` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return (types.none(array, row, _LANES), generate) if _holds_lanes(array) else None


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return _LANES(types.float64), generate


@intrinsic
def inverse_sqrt(typing: Any, value: Any) -> Any:
    """`1 / sqrt(value)` in every lane; not finite where the value is not positive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(_VECTOR, [_VECTOR])
        sqrt = builder.module.declare_intrinsic(f"llvm.sqrt.v{WIDTH}f64", fnty=function_type)
        return builder.fdiv(_VECTOR([1.0] * WIDTH), builder.call(sqrt, arguments))

    return _LANES(_LANES), generate


@intrinsic
def lane_sum(typing: Any, value: Any) -> Any:
    """The sum of the lanes, in any order."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        name = f"llvm.vector.reduce.fadd.v{WIDTH}f64"
        reduce = builder.module.declare_intrinsic(name, fnty=function_type)
        return builder.call(reduce, [ir.DoubleType()(-0.0), *arguments], fastmath=("reassoc",))

    return types.float64(_LANES), generate


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `condition` is not 0, and `otherwise` in the others."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        holds = builder.fcmp_ordered("!=", arguments[0], _VECTOR([0.0] * WIDTH))
        return builder.select(holds, *arguments[1:])

    return _LANES(_LANES, _LANES, _LANES), generate
