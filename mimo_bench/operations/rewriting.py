"""Rewrites Python code so that every call and every multiplying operator passes an observer.

Bytecode is rewritten, not source, because a function from a notebook reaches a worker without any.
The operands of an instruction are packed in a tuple, and `tuple @ hook` hands them over. That needs
no call instruction, whose layout changes with each version of Python. Where Python would put a NULL
beside a callable, the new code puts `_NULL`, which a tuple can hold.
"""

import functools
import operator
import sys
from collections.abc import Callable, Iterator
from types import CodeType, FrameType
from typing import ClassVar

from bytecode import BinaryOp, Bytecode, Instr

from mimo_bench.operations import Value

Function = Callable[..., Value]
Arguments = tuple[Value, ...]
Keywords = dict[str, Value]

NEWEST_PYTHON = (3, 14)

_NULL, _MARK = object(), object()
_OPERATORS: dict[int, Function] = {
    BinaryOp.MULTIPLY: operator.mul,
    BinaryOp.INPLACE_MULTIPLY: operator.imul,
    BinaryOp.MATRIX_MULTIPLY: operator.matmul,
    BinaryOp.INPLACE_MATRIX_MULTIPLY: operator.imatmul,
    BinaryOp.TRUE_DIVIDE: operator.truediv,
    BinaryOp.INPLACE_TRUE_DIVIDE: operator.itruediv,
    BinaryOp.FLOOR_DIVIDE: operator.floordiv,
    BinaryOp.INPLACE_FLOOR_DIVIDE: operator.ifloordiv,
    BinaryOp.REMAINDER: operator.mod,
    BinaryOp.INPLACE_REMAINDER: operator.imod,
    BinaryOp.POWER: operator.pow,
    BinaryOp.INPLACE_POWER: operator.ipow,
}


def call_plainly(function: Function, args: Arguments, kwargs: Keywords) -> Value:
    return function(*args, **kwargs)


class Hook:
    """Stands for one instruction. Its `observer` makes the call, and returns the result."""

    observer: ClassVar[Callable[[Function, Arguments, Keywords], Value]] = call_plainly

    def __init__(self, instruction: str, names: tuple[str, ...] = (), *first: Function) -> None:
        self._instruction, self._names, self._first = instruction, names, first

    def __rmatmul__(self, stack: Arguments) -> tuple[Value]:
        """The result comes in a tuple, since it may be `NotImplemented`."""
        args: list[Value] = [*self._first, *stack]
        function = args.pop(0)
        if function is _NULL:
            function = args.pop(0)
        elif args[0] is _NULL:
            del args[0]
        if self._instruction == "CALL_FUNCTION_EX":
            kwargs = {} if len(args) == 1 or args[1] is _NULL else dict(args[1])
            args = list(args[0])
        else:
            names = args.pop() if self._instruction == "CALL_KW" else self._names
            cut = len(args) - len(names)
            args, kwargs = args[:cut], dict(zip(names, args[cut:], strict=True))
        if not args and id(function) in _OF_FRAME:
            return (_OF_FRAME[id(function)](sys._getframe(1)),)
        return (Hook.observer(function, tuple(args), kwargs),)


def _super(frame: FrameType) -> Value:
    return super(frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]])


# Without arguments, these read their caller's frame.
_OF_FRAME: dict[int, Callable[[FrameType], Value]] = {
    id(super): _super,
    id(globals): operator.attrgetter("f_globals"),
    id(locals): operator.attrgetter("f_locals"),
    id(vars): operator.attrgetter("f_locals"),
}


def is_rewritten(code: CodeType) -> bool:
    return bool(code.co_consts) and code.co_consts[-1] is _MARK


@functools.lru_cache(4096)
def rewritten(code: CodeType) -> CodeType:
    """`code` with hooks, also in the functions that it defines."""
    if is_rewritten(code):
        return code
    program = Bytecode.from_code(code, conserve_exception_block_stackdepth=True)
    program[:] = list(_with_hooks(program))
    # The stack keeps its depth between the original instructions, and so at every handler.
    new = program.to_code(stacksize=code.co_stacksize + 4, compute_exception_stack_depths=False)
    return new.replace(co_consts=(*new.co_consts, _MARK))


def _with_hooks(program: Bytecode) -> Iterator[Value]:
    names: tuple[str, ...] = ()
    for item in program:
        if not isinstance(item, Instr):
            yield item
        elif item.name == "KW_NAMES":
            names = tuple(item.arg)  # type: ignore[arg-type]
        elif (steps := _replacement(item.name, item.arg, names)) is None:
            yield item
        else:
            yield from (Instr(name, arg, location=item.location) for name, arg in steps)
            names = () if item.name == "CALL" else names


def _replacement(name: str, arg: Value, names: tuple[str, ...]) -> list[tuple[str, Value]] | None:
    """The instructions in place of one, or None to keep it."""
    null = ("LOAD_CONST", _NULL)
    match name:
        case "LOAD_CONST" if isinstance(arg, CodeType):
            return [(name, rewritten(arg))]
        case "BINARY_OP" if arg in _OPERATORS:
            return _hand_over(2, Hook(name, (), _OPERATORS[arg]))
        case "PRECALL":
            return []
        case "PUSH_NULL":
            return [null]
        case "LOAD_METHOD":
            return [("LOAD_ATTR", arg), null]
        case "LOAD_GLOBAL" if arg[0]:
            return [null, (name, (False, arg[1]))]
        case "LOAD_ATTR" | "LOAD_SUPER_ATTR" if isinstance(arg, tuple) and arg[0]:
            return [(name, (False, *arg[1:])), null]
        case "LOAD_SPECIAL":  # `with` may call this pair itself, so neither can be `_NULL`
            method = f"__{arg.name.lower().strip('_')}__"
            return [("LOAD_ATTR", (False, method)), ("LOAD_CONST", operator.call), ("SWAP", 2)]
        case "CALL":
            return _hand_over(arg + 2, Hook(name, names))
        case "CALL_KW":
            return _hand_over(arg + 3, Hook(name))
        case "CALL_FUNCTION_EX":
            return _hand_over(3 if arg == 0 else 4, Hook(name))
    return None


def _hand_over(operands: int, hook: Hook) -> list[tuple[str, Value]]:
    return [
        ("BUILD_TUPLE", operands),
        ("LOAD_CONST", hook),
        ("BINARY_OP", BinaryOp.MATRIX_MULTIPLY),
        ("UNPACK_SEQUENCE", 1),
    ]
