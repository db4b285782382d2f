"""Follows a detector through its Python code, and prices what that hands to compiled code.

The detector runs on its usual arrays, in code that `rewriting` has given hooks. Each call is then
followed, priced, or else a reason to give no count. Python also starts functions without a call,
such as properties and `__init__`. A trace function notices those, so that the next run has their
hooks too.
"""

import contextlib
import enum
import functools
import gc
import itertools
import math
import operator
import sys
import threading
import time
import traceback
from collections import defaultdict, deque
from collections.abc import Callable
from types import CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import TypeVar

import numpy as np

from mimo_bench.operations import Value, prices
from mimo_bench.operations.rewriting import (
    NEWEST_PYTHON,
    Arguments,
    Function,
    Hook,
    Keywords,
    call_plainly,
    is_rewritten,
    rewritten,
)
from mimo_bench.plugin.answer import as_numpy, per_trial
from mimo_bench.plugin.contract import Detection, Detector, Problem
from mimo_bench.plugin.function import invoke

Result = TypeVar("Result")

MOST_STEPS = 2_000_000  # calls and products in one run; a minute or so
_STEPS_OF_TENSORS = 30  # watching one of PyTorch's operations takes as long as this many steps


class _Kind(enum.Enum):
    """What is done with the Python code of a package."""

    PLUGIN = "followed wherever it runs"
    LIBRARY = "followed, unless it runs under a function with a price"
    FREE = "not followed: it does no arithmetic for the detector, or `tensors` prices it"
    HIDDEN = "it hands the work to something that cannot be followed"


_FREE_PACKAGES = """abc collections copy dataclasses enum importlib _frozen_importlib
_frozen_importlib_external logging mimo_bench random re torch typing warnings"""
_HIDING_PACKAGES = """asyncio cffi concurrent ctypes cupy cvxpy jax jaxlib joblib multiprocessing
numba queue socket subprocess tensorflow threading"""
_FREE_COMPILED = """builtins _abc _bisect _blake2 _collections _contextvars _functools _hashlib
_heapq _operator _random _struct _warnings collections functools itertools operator sys types"""
_NUMPY_SETTINGS = ("errstate", "finfo", "iinfo")

# Compiled functions that call an argument: its place, or its keyword.
_CALLBACKS: dict[Function, int | str] = {
    **dict.fromkeys([map, filter, functools.reduce, itertools.starmap, np.frompyfunc], 0),
    **dict.fromkeys([itertools.takewhile, itertools.dropwhile, itertools.filterfalse], 0),
    defaultdict: 0,
    **dict.fromkeys([itertools.accumulate, itertools.groupby], 1),
    **dict.fromkeys([sorted, min, max, list.sort], "key"),
}
_RUN_TEXT_OR_NAMES = {"eval", "exec", "methodcaller", "open", "breakpoint"}
_ARITHMETIC = {"mul", "matmul", "truediv", "floordiv", "mod", "divmod", "pow", "abs"}
_PRODUCTS = set(map(id, [operator.mul, operator.imul, operator.truediv, operator.pow]))
_REAL = {float, int, np.float64, np.int64}
_GLOBALS = globals()
_SEQUENCES = (str, bytes, list, tuple, deque)
_CACHED = type(functools.cache(len))


class Observer:
    """Counts the calls that pass through `call`, in the thread that made it.

    Attributes:
        total: the real multiplications so far.
        obstacle: the first thing that could not be counted, as in "it uses numba".
        missed: code that ran without hooks. Unless this is empty, `total` is too low.
        is_declared: whether the last `detect` to return had declared its own operations.
        steps: the calls so far, which measure how long the counting takes.
    """

    def __init__(self) -> None:
        self.total, self.steps, self.is_declared = 0.0, 0, False
        self.obstacle: str | None = None
        self.missed: list[CodeType] = []
        self._declarations: list[float] = []
        self._originals: dict[Function, CodeType] = {invoke: invoke.__code__}
        self._thread, self._is_paused, self._sees_torch = threading.get_ident(), False, False

    def run(self, detector: Detector, problem: Problem) -> Value:
        """Detect, and count from 0. The code that earlier runs missed now has hooks."""
        missed, self.missed = self.missed, []
        self.total, self.steps, self.obstacle, self._declarations = 0.0, 0, None, []
        if missed:
            gc.unfreeze()  # a worker freezes what it has imported, which hides it from this search
            for each in gc.get_referrers(*missed):
                if isinstance(each, FunctionType) and each.__code__ in missed:
                    self._originals[each] = each.__code__
        with contextlib.ExitStack() as stack:
            for function, code in self._originals.items():
                stack.callback(setattr, function, "__code__", code)
                function.__code__ = self._with_hooks(code)
            self._sees_torch = "torch" in sys.modules
            if self._sees_torch:
                from mimo_bench.operations import tensors

                stack.enter_context(tensors.watching(self._charge_tensors))
            previous, Hook.observer = sys.gettrace(), self.call
            sys.settrace(self._notice)
            try:
                return self._detect(detector.detect, (problem,), {})
            finally:
                if sys.gettrace() != self._notice:  # Python drops it after a RecursionError
                    self._refuse("recurses too deeply, or sets a trace function")
                sys.settrace(previous)
                Hook.observer = call_plainly
                if _has_threads(detector):
                    self._refuse("keeps threads of its own")

    def call(self, function: Function, args: Arguments, kwargs: Keywords) -> Value:
        if self._is_paused or threading.get_ident() != self._thread:
            return function(*args, **kwargs)
        self.steps += 1
        if self.steps > MOST_STEPS:
            self._refuse("takes too many steps in Python to follow")
            return function(*args, **kwargs)
        if id(function) in _PRODUCTS and type(args[0]) in _REAL and type(args[-1]) in _REAL:
            self.total += 1  # what follows would find the same, in five times as long
            return function(*args)
        owner = function.__self__ if isinstance(function, MethodType) else next(iter(args), None)
        if Detector in type(owner).__mro__ and getattr(function, "__name__", "") == "detect":
            return self._detect(function, args, kwargs)
        return self._dispatch(function, args, kwargs)

    def _dispatch(self, function: Function, args: Arguments, kwargs: Keywords) -> Value:
        if isinstance(function, MethodType) and isinstance(function.__func__, FunctionType):
            args, function = (function.__self__, *args), function.__func__
        if isinstance(function, functools.partial):
            return self.call(function.func, function.args + args, function.keywords | kwargs)
        if function is operator.call:
            return self.call(args[0], args[1:], kwargs)
        if function is math.prod:  # its price needs the factors, which may come from a generator
            args = (list(args[0]),)
        package, name = _origin(function)
        if package in ("_operator", "builtins") and name in prices.OPERATORS:
            return self._operate(function, name, args, kwargs)
        if (price := _price(function, package, name)) is not None:
            owner = getattr(function, "__self__", None)
            operands = (owner, *args) if isinstance(owner, np.ndarray | np.generic) else args
            result = function(*args, **kwargs)
            if price is not prices.free:
                self._charge(f"{package}'s {name}", lambda: price(result, *operands, **kwargs))
            return result
        kind = _kind(package)
        if kind is _Kind.HIDDEN or (package == "torch" and not self._sees_torch):
            self._refuse(f"uses {package}")
        elif kind is _Kind.FREE or function is time.sleep:
            pass
        elif isinstance(function, FunctionType):
            return self._follow(function, args, kwargs)
        elif isinstance(method := type(function).__call__, FunctionType):
            return self.call(method, (function, *args), kwargs)
        elif isinstance(function, _CACHED):  # what it wraps is then noticed, if that is Python
            if not isinstance(vars(function)["__wrapped__"], FunctionType):
                self._refuse("caches a compiled function")
        elif package == "numpy" and hasattr(function, "__wrapped__") and name != "frompyfunc":
            return self.call(vars(function)["__wrapped__"], args, kwargs)
        elif not _does_no_arithmetic(function, package, name):
            self._refuse("reads the clock" if package == "time" else f"calls {package}'s {name}")
        else:
            args, kwargs = self._with_observed_callback(function, args, kwargs)
        return call_plainly(function, args, kwargs)

    def _follow(self, function: FunctionType, args: Arguments, kwargs: Keywords) -> Value:
        code = self._with_hooks(function.__code__)
        copy = FunctionType(
            code, function.__globals__, None, function.__defaults__, function.__closure__
        )
        copy.__kwdefaults__ = function.__kwdefaults__
        return copy(*args, **kwargs)

    def _detect(self, method: Function, args: Arguments, kwargs: Keywords) -> Value:
        """A detector's declaration stands for all its work, also inside another detector.

        One that only passes on such a declaration may have added work, so it is counted.
        """
        before, first = (self.total, self.obstacle, list(self.missed)), len(self._declarations)
        detection = self._dispatch(method, args, kwargs)
        self.is_declared = False
        if isinstance(detection, Detection) and detection.operations is not None:
            batch = len(as_numpy(detection.llr if detection.soft is None else detection.soft))
            declared = float(per_trial("operations", detection.operations, batch).sum())
            if declared not in self._declarations[first:]:
                self._declarations.append(declared)
                self.total, self.obstacle, self.missed = before
                self.total, self.is_declared = self.total + declared, True
        return detection

    def _with_hooks(self, code: CodeType) -> CodeType:
        if sys.version_info[:2] > NEWEST_PYTHON:
            self._refuse("runs on a Python that is too new for the counter")
            return code
        return self._unobserved(lambda: rewritten(code))

    def _operate(self, function: Function, name: str, args: Arguments, kwargs: Keywords) -> Value:
        """An operator, whose meaning depends on the types of its operands."""
        result = call_plainly(function, args, kwargs)
        if _is_tensor(result) or (isinstance(result, _SEQUENCES) and name != "divmod"):
            return result
        if strange := [each for each in args if not _is_plain(each, name)]:
            # An operator in Python is noticed. NumPy may take over from one that has `__array__`.
            if not all(_has_python_operator(each, name) for each in strange):
                self._refuse(f"computes with {type(strange[0]).__name__} objects")
        else:
            price = prices.OPERATORS[name]
            self._charge(f"the operator {name}", lambda: price(result, *args))
        return result

    def _with_observed_callback(
        self, function: Function, args: Arguments, kwargs: Keywords
    ) -> tuple[Arguments, Keywords]:
        def observed(callback: Value) -> Value:
            if not callable(callback):
                return callback
            return lambda *given: Hook.observer(callback, given, {})

        is_sort = isinstance(getattr(function, "__self__", None), list)
        place = _CALLBACKS.get(list.sort if is_sort else function)
        if function is iter and len(args) == 2:
            place = 0
        if isinstance(place, int):
            args = tuple(observed(each) if i == place else each for i, each in enumerate(args))
        if place is not None:
            kwargs = {key: observed(value) for key, value in kwargs.items()}
        return args, kwargs

    def _charge_tensors(self, name: str, cost: Callable[[], float] | None) -> None:
        self.steps += _STEPS_OF_TENSORS
        self._charge(name, cost)

    def _charge(self, name: str, cost: Callable[[], float] | None) -> None:
        if cost is None:
            self._refuse(f"calls {name}")
        elif self.obstacle is None:
            try:
                self.total += float(self._unobserved(lambda: np.errstate(all="ignore")(cost)()))
            except Exception:
                self._refuse(f"uses {name} with arguments that have no price")

    def _unobserved(self, work: Callable[[], Result]) -> Result:
        """The counter's own work. Not by `contextlib`, whose code may have hooks by now."""
        was_paused, self._is_paused = self._is_paused, True
        try:
            return work()
        finally:
            self._is_paused = was_paused

    def _refuse(self, obstacle: str) -> None:
        self.obstacle = self.obstacle or obstacle

    def _notice(self, frame: FrameType, _: str, __: object) -> None:
        """The trace function, which Python calls whenever a frame starts or resumes."""
        if self._is_paused or frame.f_globals is _GLOBALS:
            return
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        kind, code, caller = _kind(package), frame.f_code, frame.f_back
        if kind is _Kind.FREE or is_rewritten(code) or caller is None:
            return
        if kind is _Kind.PLUGIN:
            if _is_importing(caller):
                return
        elif not (is_rewritten(caller.f_code) or caller.f_code is call_plainly.__code__):
            return
        if kind is _Kind.HIDDEN:
            self._refuse(f"uses {package}")
        elif package == "numpy" and code.co_qualname.startswith(_NUMPY_SETTINGS):
            return
        elif code not in self.missed:
            self.missed.append(code)


@functools.cache
def _kind(package: str) -> _Kind:
    if package in _FREE_PACKAGES.split() or package.startswith("namedtuple_"):
        return _Kind.FREE
    if package in _HIDING_PACKAGES.split():
        return _Kind.HIDDEN
    is_library = package in ("numpy", "scipy") or package in sys.stdlib_module_names
    return _Kind.LIBRARY if is_library else _Kind.PLUGIN


def _origin(function: Value) -> tuple[str, str]:
    """The package that a callable comes from, and its name."""
    name, owner = getattr(function, "__name__", None), getattr(function, "__self__", None)
    if isinstance(function, FunctionType):
        module = function.__globals__.get("__name__")
    elif isinstance(function, type):
        module = function.__module__
    elif isinstance(function, np.ufunc):
        is_special = getattr(sys.modules.get("scipy.special"), str(name), None) is function
        module = "scipy" if is_special else "numpy"
    elif isinstance(owner, ModuleType):
        module = owner.__name__
    elif hasattr(function, "__objclass__"):
        module = function.__objclass__.__module__
    elif owner is not None and name is not None:
        classes = (owner if isinstance(owner, type) else type(owner)).__mro__
        module = next((cls for cls in classes if name in vars(cls)), classes[0]).__module__
        module = getattr(function, "__module__", None) or module
    elif type(function).__module__.startswith(("builtins", "_cython")):
        module = getattr(function, "__module__", None)
    else:
        module = type(function).__module__
    return str(module or "an extension").partition(".")[0], name or type(function).__name__


def _price(function: Value, package: str, name: str) -> prices.Price | None:
    if package in ("math", "cmath"):
        return prices.MATH.get(name)
    if package not in ("numpy", "scipy"):
        return None
    owner = getattr(function, "__self__", None)
    if isinstance(ufunc := function if owner is None else owner, np.ufunc):
        return _ufunc_price(ufunc, name)
    if isinstance(function, type) and issubclass(function, np.generic):
        return prices.free
    module = str(getattr(function, "__module__", None) or type(owner).__module__)
    if module.startswith("numpy.random"):
        return prices.RANDOM.get(name)
    if package == "scipy":
        is_public = getattr(sys.modules.get("scipy.linalg"), name, None) is function
        return prices.SCIPY.get(name) if is_public else None
    if isinstance(function, FunctionType) and "." in function.__qualname__:
        return prices.free if function.__qualname__.startswith(_NUMPY_SETTINGS) else None
    return prices.NUMPY.get(name)


def _ufunc_price(ufunc: np.ufunc, method: str) -> prices.Price | None:
    name = ufunc.__name__
    if name.endswith("(vectorized)"):  # by `frompyfunc`, of a function that `Observer` has wrapped
        return prices.free if name.startswith("<lambda>") else None
    homes = np, sys.modules.get("scipy.special")
    price = prices.UFUNCS.get(name) if any(getattr(h, name, None) is ufunc for h in homes) else None
    if price is None or price is prices.free or method in (name, "outer"):
        return price
    is_running = method in ("reduce", "accumulate") and name in ("multiply", "logaddexp")

    def running(_: object, a: Value, *__: object, **___: object) -> float:
        return prices.running_product(None, a) * (2 if name == "logaddexp" else 1)

    return running if is_running else None


def _does_no_arithmetic(function: Value, package: str, name: str) -> bool:
    """Whether a compiled callable multiplies nothing. Python code that it starts is noticed."""
    if isinstance(function, type):
        makers = [getattr(function, method) for method in ("__new__", "__init__")]
        return name not in _RUN_TEXT_OR_NAMES and all(
            isinstance(each, FunctionType) or _origin(each)[0] in _FREE_COMPILED.split()
            for each in makers
        )
    is_operator = name.startswith("__") and name.strip("_").lstrip("ri") in _ARITHMETIC
    if is_operator or name in _RUN_TEXT_OR_NAMES or name == "__call__":
        return False
    is_unlocking = (package, name) == ("_thread", "__exit__")  # as in `cached_property`
    return package in _FREE_COMPILED.split() or function is np.frompyfunc or is_unlocking


def _is_tensor(value: Value) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def _is_plain(value: Value, operator_name: str) -> bool:
    """Whether the operator has the meaning that NumPy gives it."""
    if isinstance(value, np.ndarray):
        method = f"__{operator_name}__"
        return getattr(type(value), method) is getattr(np.ndarray, method)
    return isinstance(value, int | float | complex | np.generic | list | tuple | range)


def _has_python_operator(value: Value, name: str) -> bool:
    name = name.removeprefix("i")
    methods = [getattr(type(value), f"__{side}{name}__", None) for side in ("", "r", "i")]
    found = [each for each in methods if each is not None]
    if hasattr(value, "__array__") and not isinstance(value, np.matrix):
        return False
    return bool(found) and all(isinstance(each, FunctionType) for each in found)


def _has_threads(detector: Detector) -> bool:
    """Whether another thread is in the detector's module, where it could work without a call."""
    others = [top for key, top in sys._current_frames().items() if key != threading.get_ident()]
    frames = (frame for top in others for frame, _ in traceback.walk_stack(top))
    return any(frame.f_globals.get("__name__") == type(detector).__module__ for frame in frames)


def _is_importing(frame: FrameType | None) -> bool:
    """Whether an import lies between `frame` and the nearest code with hooks."""
    while frame is not None and not is_rewritten(frame.f_code):
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
        frame = frame.f_back
    return False
