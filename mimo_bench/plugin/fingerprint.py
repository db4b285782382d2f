"""A digest of a plugin's code and state, so that tallies of different versions never mix."""

import dis
import functools
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from mimo_bench.plugin.answer import as_numpy
from mimo_bench.plugin.data_files import option_digests
from mimo_bench.plugin.options import state_of
from mimo_bench.plugin.sources import (
    digest_of,
    file_of,
    installed_digest,
    is_bundled,
    is_library,
    locate,
)

_DUNDERS = ("__call__", "__init__", "__post_init__")

Seen = dict[int, tuple[int, Any]]  # id → its place in the walk, and the object, to keep the id


def fingerprint(plugin: object) -> str:
    """Changes whenever the plugin's code, its values or the files of its `Path` options change."""
    return _digest(lambda: [type(plugin), state_of(plugin), *option_digests(plugin).values()])


def state_fingerprint(plugin: object) -> str:
    """The same without the code of its class."""
    return _digest(lambda: [state_of(plugin), *option_digests(plugin).values()])


def shared_weights(plugin: object) -> dict[str, Any]:
    """The arrays and networks that a plugin does not hold itself: its class's and its globals."""
    found: dict[str, Any] = {}
    for cls in reversed(type(plugin).__mro__):
        if not is_bundled(cls.__module__):
            for member in vars(cls).values():
                found |= member.__globals__ if isinstance(member, FunctionType) else {}
            found |= vars(cls)
    held = {id(value) for value in state_of(plugin).values()}
    return {
        name: value
        for name, value in found.items()
        if id(value) not in held
        and any(hasattr(type(value), mark) for mark in ("__array__", "state_dict"))
    }


def value_fingerprint(value: object) -> str:
    """Of any value. All that cannot be described have the same one."""
    try:
        return digest_of(_describe(value, {}))
    except Exception:
        return ""


def _digest(parts: Callable[[], list[Any]]) -> str:
    try:
        return digest_of(_describe(parts(), {}))
    except Exception:  # what cannot be described matches nothing: it runs, but never resumes
        return uuid.uuid4().hex[:16]


def _is_named(value: type | FunctionType) -> bool:
    """Whether another process would get this very thing by importing its name."""
    found: Any = sys.modules.get(value.__module__)
    for part in value.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is value and bool(file_of(value.__module__) or locate(value.__module__))


def _describe(value: Any, seen: Seen) -> Iterator[bytes]:
    """Bytes that are the same for equal code and data in any process; a pickle's are not."""
    if value is None or isinstance(value, int | float | complex | str | bytes | np.generic | Path):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, set | frozenset):
        yield b"{" + b"".join(sorted(digest_of(_describe(v, dict(seen))).encode() for v in value))
    elif isinstance(value, list | tuple | dict):
        yield f"{type(value).__name__} of {len(value)}".encode()
        for item in value.items() if isinstance(value, dict) else value:
            yield from _describe(item, seen)
    elif isinstance(value, CodeType):
        yield value.co_code
        yield from _describe([value.co_consts, value.co_names], seen)
    elif id(value) in seen:
        yield f"again {seen[id(value)][0]}".encode()
    else:
        seen[id(value)] = len(seen), value
        yield from _describe_object(value, seen)


def _describe_object(value: Any, seen: Seen) -> Iterator[bytes]:
    if isinstance(value, ModuleType):
        yield from _describe_module(value.__name__)
    elif isinstance(value, type | FunctionType):
        yield from _describe_definition(value, seen)
    elif isinstance(value, property | functools.cached_property):
        yield from _describe(getattr(value, "fget", None) or vars(value)["func"], seen)
    elif isinstance(value, functools.partial):
        yield from _describe([value.func, value.args, value.keywords], seen)
    elif isinstance(value, MethodType):
        yield from _describe([value.__func__, value.__self__], seen)
    elif hasattr(value, "__wrapped__"):  # static methods, caches, compiled functions
        yield from _describe(value.__wrapped__, seen)
    elif hasattr(value, "__array__"):  # a tensor's pickle would hold its address
        try:
            array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        except (TypeError, RuntimeError):  # NumPy has no bfloat16, and no lazy conjugate
            yield str(value.dtype).encode()
            array = np.asarray(as_numpy(value))
        yield from _describe(array.tolist() if array.dtype == object else array, seen)
    elif getattr(value, "__dict__", None) or (hasattr(value, "__slots__") and state_of(value)):
        yield from _describe([type(value), state_of(value)], seen)
    else:
        try:
            yield cloudpickle.dumps(value)
        except Exception:  # a lock or a handle holds nothing that decides a result
            yield type(value).__name__.encode()


def _describe_module(name: str, *, even_library: bool = False) -> Iterator[bytes]:
    yield b"module"
    if file := file_of(name):
        yield file.digest.encode()
    elif name.partition(".")[0] != "mimo_bench" and (path := locate(name)):
        yield name.encode()
        yield installed_digest(name).encode() if even_library or not is_library(path) else b""


def _describe_definition(value: type | FunctionType, seen: Seen) -> Iterator[bytes]:
    is_plugin = isinstance(value, type) and hasattr(value, "name")
    yield value.__qualname__.encode()
    yield from _describe_module(value.__module__ or "builtins", even_library=is_plugin)
    if _is_named(value) or value.__module__ in sys.builtin_module_names:
        yield from _describe(getattr(value, "__bases__", ()) if is_plugin else (), seen)
    # Made in a script, a notebook or a function: editing the rest of the script is no change.
    elif isinstance(value, type):
        members = vars(value).items()
        own = {k: v for k, v in members if not k.startswith(("__", "_abc")) or k in _DUNDERS}
        yield from _describe([value.__bases__, dict(sorted(own.items()))], seen)
    else:
        steps = list(_instructions(value.__code__))
        names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        used = [value.__globals__[name] for name in sorted(names & value.__globals__.keys())]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        defaults = [value.__defaults__, value.__kwdefaults__]
        yield from _describe([value.__code__, defaults, cells, used], seen)
        for name in sorted({step.argval for step in steps if step.opname == "IMPORT_NAME"}):
            yield from _describe_module(name)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
