"""A digest of all that numba would compile into a kernel."""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import scipy

# The settings of numba that change the code which it makes.
_SETTINGS = "OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUG_NRT"
_NUMBERS = bool, int, float, complex, str, bytes, np.generic, np.dtype, slice, numba.types.Type


@cache
def code_digest(function: Callable[..., Any]) -> str:
    """Of the function, the kernels that it calls, the constants they read, and the compiler."""
    libraries = [module.__version__ for module in (numba, llvmlite, np, scipy)]
    settings = [getattr(numba.config, name, None) for name in _SETTINGS]
    total = hashlib.sha256(repr((sys.version, libraries, settings)).encode())
    for name in "kernels.py", "callees.py":  # these set the compiler up
        total.update(_file_digest(str(Path(__file__).with_name(name))).encode())
    for word in _function_words(function, {}):
        total.update(word.encode() + b"\0")
    return total.hexdigest()


def signature_text(value: Any) -> str:
    """The types of a kernel's arguments. numba's own text leaves out the fields of named tuples."""
    parts = getattr(value, "args", getattr(value, "types", value))
    if not isinstance(parts, tuple):
        return str(value)
    return f"{getattr(value, 'fields', '')}({', '.join(map(signature_text, parts))})"


def _function_words(function: Any, seen: dict[Any, int]) -> Iterator[str]:
    if function in seen:
        yield f"function {seen[function]}"
        return
    seen[function], names = len(seen), list[str]()
    yield from _code_words(function.__code__, function.__doc__, names)
    outside = [function.__globals__[name] for name in names if name in function.__globals__]
    outside += [cell.cell_contents for cell in function.__closure__ or ()]
    for value in function.__defaults__, *outside:
        yield from _value_words(value, names, seen)


def _code_words(code: CodeType, docstring: str | None, names: list[str]) -> Iterator[str]:
    """Line numbers and the docstring are left out. `names` collects globals and attributes."""
    names += [name for name in code.co_names if name not in names]
    yield repr((code.co_code, code.co_exceptiontable, code.co_names, code.co_argcount))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_words(constant, None, names)
        else:
            yield "doc" if docstring is not None and constant is docstring else repr(constant)


def _value_words(value: Any, names: list[str], seen: dict[Any, int]) -> Iterator[str]:
    if isinstance(value, ModuleType):
        yield value.__name__
        if value.__name__.split(".")[0] not in ("numpy", "numba", "math", "cmath"):
            for part in (vars(value).get(name) for name in names):
                yield from () if isinstance(part, ModuleType) else _value_words(part, names, seen)
    elif hasattr(value, "py_func"):
        yield from _function_words(value.py_func, seen)
    elif isinstance(written := getattr(value, "_defn", value), FunctionType):
        # An intrinsic, or a function whose compiled form is an overload somewhere in its file.
        yield _file_digest(written.__code__.co_filename)
        yield from _function_words(written, seen) if written.__closure__ else ()
    elif isinstance(value, tuple):
        yield repr(getattr(value, "_fields", len(value)))
        for part in value:
            yield from _value_words(part, names, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, _NUMBERS):
        yield repr(value)
    elif isinstance(value, type):  # the fields of a record, and the members of an enumeration
        yield repr([getattr(value, key, None) for key in ("__name__", "_fields", "__members__")])
        if issubclass(value, tuple):
            for kind in value.__annotations__.values():
                yield from _value_words(getattr(kind, "__metadata__", kind), names, seen)
    else:
        yield getattr(value, "__name__", type(value).__name__)


@cache
def _file_digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # installed without its source, and then the version has to do
        return getattr(sys.modules["nlmodes"], "__version__", "")
