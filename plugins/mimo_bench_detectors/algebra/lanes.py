"""A Numba number that holds `WIDTH` values, and computes on them all with vector instructions.

The loops of a small matrix are too short to gain from the compiler's own vectoriser. With one
trial in each lane, a kernel reads like the scalar algorithm, and each operation serves `WIDTH`
trials. The lanes never mix, so a trial's result does not depend on its neighbours.

In single precision the number holds `SINGLE_WIDTH` values, and `four` joins four numbers of double
precision into one. The kinds do not mix, except that a single number can act on each of `four`.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike, NDArray

from mimo_bench_detectors.jit import allocating_subroutine, serial_subroutine

WIDTH = 8
SINGLE_WIDTH = 16

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """An empty array whose rows of lanes do not straddle cache lines."""
    size = math.prod(shape)
    buffer = np.empty(size + SINGLE_WIDTH, dtype)
    start = -buffer.__array_interface__["data"][0] % 64 // buffer.itemsize
    return buffer[start : start + size].reshape(shape)


@allocating_subroutine
def empty(rows: int) -> NDArray[np.float64]:
    """As `aligned`, in a kernel: a flat array of this many rows of lanes."""
    buffer = np.empty((rows + 1) * WIDTH)
    start = -np.intp(buffer.ctypes.data) % 64 // 8
    return buffer[start : start + rows * WIDTH]


@allocating_subroutine
def zeros(rows: int) -> NDArray[np.float64]:
    array = empty(rows)
    for row in range(rows):
        store(array, row, splat(0.0))
    return array


class LanesType(types.Type):
    """The type that `load` and `splat` return. It supports `+`, `-`, `*`, `/` and their `+=` forms.

    `a < b` is 1 in the lanes where that holds, and 0 in the others.
    """

    def __init__(self, name: str, vector: Any) -> None:
        super().__init__(name)
        self.vector = vector


_LANES = LanesType("Lanes", _VECTOR)
_SINGLE_LANES = LanesType("SingleLanes", ir.VectorType(ir.FloatType(), SINGLE_WIDTH))
_FOUR = LanesType("FourLanes", ir.VectorType(ir.DoubleType(), 4 * WIDTH))


@register_model(LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: LanesType) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


def _define(operation: Any, generate: Callable[..., Any]) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            is_alike = left == right and isinstance(left, LanesType)
            return left if is_alike or (left, right) == (_FOUR, _LANES) else None

        return result

    @lower_builtin(operation, LanesType, LanesType)
    def lowering(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if left.type != right.type:
            right = builder.shuffle_vector(right, right, _indices([*range(WIDTH)] * 4))
        return generate(builder, left, right)


def _less(builder: Any, left: Any, right: Any) -> Any:
    holds = builder.fcmp_ordered("<", left, right)
    return builder.select(holds, left.type([1.0] * left.type.count), left.type(None))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic = partial(getattr(ir.IRBuilder, _instruction), flags=("contract",))
    _define(getattr(operator, _name), _arithmetic)
    _define(getattr(operator, f"i{_name}"), _arithmetic)
_define(operator.lt, _less)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], index_type, types.intp)
    vector = _lanes_of(array_type.dtype).vector
    return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [index])


def _lanes_of(number: Any) -> LanesType:
    return _SINGLE_LANES if number == types.float32 else _LANES


def _holds_lanes(array: Any) -> bool:
    is_dense = isinstance(array, types.Array) and array.layout == "C"
    return is_dense and array.dtype in (types.float32, types.float64)


def _holds_doubles(array: Any) -> bool:
    return _holds_lanes(array) and array.dtype == types.float64


def _indices(values: Sequence[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(values))(list(values))


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Read `array.reshape(-1, WIDTH)[row]` from a C-contiguous array. The index is not checked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_lanes_of(array.dtype)(array, row), generate) if _holds_lanes(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Write the row that `load` reads, or the rows that `load_four` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(address, value.vector.as_pointer()), align=4)
        return context.get_dummy_value()

    if not _holds_lanes(array) or value.vector.element != _lanes_of(array.dtype).vector.element:
        return None
    return types.none(array, row, value), generate


@intrinsic
def load_four(typing: Any, array: Any, row: Any) -> Any:
    """`four` of the rows from `row` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(builder.bitcast(address, _FOUR.vector.as_pointer()), align=8)

    return (_FOUR(array, row), generate) if _holds_doubles(array) else None


@intrinsic
def four(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = arguments[:2], arguments[2:]
        halves = [builder.shuffle_vector(*pair, _indices(range(2 * WIDTH))) for pair in pairs]
        return builder.shuffle_vector(*halves, _indices(range(4 * WIDTH)))

    return _FOUR(_LANES, _LANES, _LANES, _LANES), generate


@intrinsic
def unpack(typing: Any, value: Any) -> Any:
    """The inverse of `four`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        masks = (_indices(range(at, at + WIDTH)) for at in range(0, 4 * WIDTH, WIDTH))
        parts = [builder.shuffle_vector(arguments[0], arguments[0], mask) for mask in masks]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(_LANES, 4)(_FOUR), generate


def _square_mover(reads: bool) -> Any:
    """Copies a square of `WIDTH` trials × `WIDTH` entries to or from rows of lanes, transposed.

    `trials` is `(first, step, count)`: trial r starts at `first + r * step` of the flattened
    `by_trial`, and the trials from `count` on repeat the last. The square starts at `entry`, and
    entry e has the row `places[e]` of `by_lane`. No index is checked.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        by_trial, places, by_lane = (
            context.make_array(signature.args[i])(context, builder, arguments[i]).data
            for i in (0, 3, 4)
        )
        first, step, count = (builder.extract_value(arguments[1], i) for i in range(3))
        entry, offset, trials, rows = arguments[2], first, [], []
        for r in range(WIDTH):
            start = builder.gep(builder.gep(by_trial, [offset]), [entry])
            trials.append(builder.bitcast(start, _VECTOR.as_pointer()))
            has_next = builder.icmp_signed("<", count.type(r + 1), count)
            offset = builder.add(offset, builder.select(has_next, step, step.type(0)))
            place = builder.load(builder.gep(builder.gep(places, [entry]), [entry.type(r)]))
            lanes = builder.bitcast(by_lane, _VECTOR.as_pointer())
            rows.append(builder.gep(lanes, [builder.zext(place, entry.type)]))
        square = [builder.load(at, align=8) for at in (trials if reads else rows)]
        for size in (1, 2, 4):  # swap the blocks off the diagonal, of this size
            upper = [i + WIDTH - size if i & size else i for i in range(WIDTH)]
            masks = [_indices([i + shift for i in upper]) for shift in (0, size)]
            pairs = [(square[r & ~size], square[r | size]) for r in range(WIDTH)]
            square = [
                builder.shuffle_vector(*pair, masks[bool(r & size)]) for r, pair in enumerate(pairs)
            ]
        for row, at in zip(square, rows if reads else trials, strict=True):
            builder.store(row, at, align=8)
        return context.get_dummy_value()

    @intrinsic
    def move(typing: Any, by_trial: Any, trials: Any, entry: Any, places: Any, by_lane: Any) -> Any:
        if not (_holds_doubles(by_trial) and _holds_doubles(by_lane)):
            return None
        triple = types.UniTuple(types.intp, 3)
        return types.none(by_trial, triple, types.intp, types.uint32[::1], by_lane), generate

    return move


read_square, write_square = _square_mover(reads=True), _square_mover(reads=False)


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """`value` in every lane, in single precision if it is a float32."""
    lanes, index = _lanes_of(value), ir.IntType(32)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(lanes.vector(None), arguments[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, lanes.vector.count)(None))

    return lanes(types.float64 if lanes == _LANES else value), generate


@intrinsic
def rint(typing: Any, value: Any) -> Any:
    """The nearest whole number in every lane, in single precision."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        function_type = ir.FunctionType(_SINGLE_LANES.vector, [_SINGLE_LANES.vector])
        name = f"llvm.rint.v{SINGLE_WIDTH}f32"
        return builder.call(builder.module.declare_intrinsic(name, fnty=function_type), arguments)

    return _SINGLE_LANES(_SINGLE_LANES), generate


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
        holds = builder.fcmp_ordered("!=", arguments[0], condition.vector(None))
        return builder.select(holds, *arguments[1:])

    return condition(condition, condition, condition), generate


@serial_subroutine
def singles(value: float) -> Any:
    """`value` in every lane, in single precision."""
    return splat(np.float32(value))


@serial_subroutine
def clip(value: Any, low: Any, high: Any) -> Any:
    value = where(value < high, value, high)
    return where(low < value, value, low)
