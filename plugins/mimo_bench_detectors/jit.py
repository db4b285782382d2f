"""How every kernel is compiled. The host keeps Numba's cache fresh, as it does for any plugin."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.extending import intrinsic, overload, register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Lets sums be reordered and fused into vector instructions, but keeps NaN and infinity meaningful.
# Keep a sum out of any simple loop that also writes to an array: such a loop is compiled twice, and
# which version runs, and so the rounding, depends on where the arrays happen to lie in memory.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}


def _if_known(option: str, value: bool) -> dict[str, bool]:
    """An undocumented option that only saves time, unless this Numba no longer has it."""
    with contextlib.suppress(AttributeError):
        if hasattr(numba.core.cpu.CPUTargetOptions, option):
            return {option: value}
    return {}


_OPTIONS = {"fastmath": _VECTOR_MATH, "error_model": "numpy", **_if_known("no_cfunc_wrapper", True)}
_SUBROUTINE = _OPTIONS | _if_known("_nrt", False)
_SERIAL = _SUBROUTINE | {"fastmath": {"contract", "nsz"}}


@contextlib.contextmanager
def _jit_enabled() -> Iterator[None]:
    """NUMBA_DISABLE_JIT is for debugging one's own kernels. Ours cannot run as plain Python."""
    before, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, False
    try:
        yield
    finally:
        numba.config.DISABLE_JIT = before


if numba.config.DISABLE_JIT:
    from numba.core import event

    class _WhileCompiling(event.Listener):
        """What a kernel calls is compiled with it, and would obey that switch too."""

        entered: list[contextlib.ExitStack] = []  # noqa: RUF012

        def on_start(self, _: object) -> None:
            self.entered.append(contextlib.ExitStack())
            self.entered[-1].enter_context(_jit_enabled())

        def on_end(self, _: object) -> None:
            self.entered.pop().close()

    event.register("numba:compiler_lock", _WhileCompiling())


def _cached(function: Function, options: dict[str, Any]) -> Function:
    with _jit_enabled():
        try:
            return numba.njit(nogil=True, cache=True, **options)(function)
        except RuntimeError:  # no cache folder can be written
            return numba.njit(nogil=True, **options)(function)


def kernel(function: Function) -> Function:
    """Compile `function` on first use, and keep the machine code on disk for later runs."""
    return _cached(function, _OPTIONS)


def exact_kernel(function: Function) -> Function:
    """A `kernel` that rounds each operation as NumPy does, for a formula on each entry."""
    return _cached(function, _OPTIONS | {"fastmath": False})


def inlined(function: Function) -> Function:
    """For a large function that one kernel calls in one place.

    Numba optimises a function by itself, and then again inside its caller. This one is compiled
    only as a part of that caller.
    """
    with _jit_enabled():
        return numba.njit(inline="always", **_OPTIONS)(function)


def subroutine(function: Function) -> Function:
    """For a function that only kernels call, and that neither makes nor returns an array.

    It keeps no reference counts, so it is cheap to call and to compile. Its callers cache it.
    """
    return register_jitable(**_SUBROUTINE)(function)


def serial_subroutine(function: Function) -> Function:
    """A `subroutine` whose sums stay in order, being too short for vector instructions."""
    return register_jitable(**_SERIAL)(function)


def allocating_subroutine(function: Function) -> Function:
    """A `subroutine` that may make and return arrays."""
    return register_jitable(**_OPTIONS)(function)


def by_class(versions: dict[type, Callable[..., None]]) -> Callable[..., None]:
    """A `serial_subroutine` with a version for each class of named tuple in its first argument."""

    def function(first: object, *others: object) -> None:
        versions[type(first)](first, *others)

    def choose(first: Any, *others: object) -> Callable[..., None]:
        return versions[first.instance_class]

    overload(function, jit_options=_SERIAL, strict=False)(choose)
    return function


def _attribute(name: str) -> Any:
    """A call that gives the function that makes it this attribute in LLVM."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.function.attributes.add(name)
        return context.get_dummy_value()

    return intrinsic(lambda typing: (numba.none(), generate))


# Call this first in a function whose loops run only a few times each. The compiler then leaves them
# plain. Unrolling them, and checking whether their arrays overlap, would cost more than it saves,
# in running and compiling. It has no effect once the function is inlined into a caller without it.
short_loops = _attribute("optsize")

# Call this first in a subroutine whose many arguments or results must stay in registers.
always_inline = _attribute("alwaysinline")
