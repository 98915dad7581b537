"""The values that a user's function reads from outside: globals, closures and defaults."""

import copy
import dis
import functools
import inspect
import sys
import sysconfig
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

_LIBRARIES = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})


@functools.lru_cache(256)
def names_in(code: CodeType, kind: str) -> tuple[str, ...]:
    """The names of one kind, "GLOBAL" or "ATTR", that `code` and the code inside it read."""
    names = [step.argval for step in dis.get_instructions(code) if step.opname == f"LOAD_{kind}"]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += names_in(constant, kind)
    return tuple(dict.fromkeys(names))


def outside_values(function: FunctionType) -> dict[str, Any]:
    """By name. Those of the closure start with a dot, since a global may have the same name."""
    scope = function.__globals__
    values = {name: scope[name] for name in names_in(function.__code__, "GLOBAL") if name in scope}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            values["." + name] = cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    return values


def is_users(function: Any) -> bool:
    """Whether this is a plain function from outside the installed libraries."""
    return isinstance(function, FunctionType) and not function.__code__.co_filename.startswith(
        _LIBRARIES
    )


def snapshot(value: Any, memo: dict[int, Any] | None = None, *, top: bool = True) -> Any:
    """A copy of a callable that later changes to the values it reads do not reach."""
    memo = {} if memo is None else memo
    if id(value) in memo:
        return memo[id(value)]

    def inner(part: Any) -> Any:
        return snapshot(part, memo, top=False)

    if is_users(value) or (top and isinstance(value, FunctionType)):
        cells = {name: CellType() for name in value.__code__.co_freevars}
        scope = dict(value.__globals__)
        made = memo[id(value)] = FunctionType(
            value.__code__, scope, value.__name__, None, tuple(cells.values())
        )
        for name, part in outside_values(value).items():
            if name.startswith("."):
                cells[name[1:]].cell_contents = inner(part)
            else:
                scope[name] = inner(part)
        made.__defaults__, made.__kwdefaults__ = (
            inner(value.__defaults__),
            inner(value.__kwdefaults__),
        )
        made.__dict__.update(value.__dict__)
        return made
    if isinstance(value, MethodType) and is_users(value.__func__):
        return MethodType(inner(value.__func__), inner(value.__self__))
    if isinstance(value, functools.partial):
        return functools.partial(inner(value.func), *inner(value.args), **inner(value.keywords))
    if type(value) in (list, tuple):
        memo[id(value)] = value  # in case it holds itself
        memo[id(value)] = type(value)(map(inner, value))
    elif type(value) is dict:
        memo[id(value)] = {}
        memo[id(value)].update({key: inner(part) for key, part in value.items()})
    elif isinstance(value, np.ndarray) or hasattr(value, "tocsr"):
        memo[id(value)] = value.copy()
    elif is_plain_object(value):
        try:
            memo[id(value)] = copy.copy(value)
            vars(memo[id(value)]).update({key: inner(part) for key, part in vars(value).items()})
        except Exception:  # it holds something that cannot be copied, and has to stay shared
            memo[id(value)] = value
    return memo.get(id(value), value)


def is_plain_object(value: Any) -> bool:
    """Whether this is a SimpleNamespace, or an instance of a class that the user wrote."""
    if isinstance(value, type | ModuleType | FunctionType | MethodType) or is_jitted(value):
        return False
    kind = type(value)
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    own = kind.__module__ not in sys.builtin_module_names and not file.startswith(_LIBRARIES)
    own = own and not kind.__module__.startswith("nlmodes.")
    return hasattr(value, "__dict__") and (own or kind.__name__ == "SimpleNamespace")


def as_function(function: Any, n_arguments: int) -> Any:
    """A closure in place of a method, a callable object or a partial, whose numbers it holds."""
    if is_plain_object(function):
        function = function.__call__
    if isinstance(function, MethodType):
        method, owner = function.__func__, function.__self__
        if n_arguments == 2:
            return lambda x, u: method(owner, x, u)
        return lambda x, u, p: method(owner, x, u, p)
    if isinstance(function, functools.partial) and not function.args:
        inner = function.func
        if isinstance(inner, FunctionType):
            rest = list(inspect.signature(function).parameters.values())[n_arguments:]
            defaults = tuple(parameter.default for parameter in rest)
            return FunctionType(
                inner.__code__, inner.__globals__, inner.__name__, defaults, inner.__closure__
            )
    return function
