"""The values that a user's function reads from outside: globals, closures and defaults."""

import copy
import dis
import functools
import inspect
import sys
import sysconfig
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from numba.extending import is_jitted

_LIBRARIES = tuple({sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib")})
# These hold no settings of a user's, and numba recognises them by their identity.
_NUMERICAL = "numpy", "scipy", "numba"
_DATA = int, float, complex, np.generic, np.ndarray, list, tuple, dict, SimpleNamespace
# Under its own name, the copy of a module would be pickled as a reference to the original.
_COPY = " (copy)"


@functools.lru_cache(256)
def names_in(code: CodeType, kind: str) -> tuple[str, ...]:
    """The names of one kind, such as "GLOBAL", that `code` and the code inside it read."""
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


def snapshot(*values: Any) -> list[Any]:
    """Copies of callables, which later changes to the values that they read do not reach."""
    copier = _Copier()
    copies = [copier.function(v) if isinstance(v, FunctionType) else copier(v) for v in values]
    copier.fill_namespaces()
    return copies


def copied_attributes(value: Any) -> dict[str, Any]:
    """What `snapshot` took from a module, if this is its copy of one."""
    if isinstance(value, ModuleType) and value.__name__.endswith(_COPY):
        return {name: part for name, part in vars(value).items() if not name.startswith("__")}
    return {}


class _Copier:
    """A deep copy that goes into functions, and takes from modules only what those mention."""

    def __init__(self) -> None:
        self.copies: dict[int, Any] = {}
        self.originals: list[Any] = []  # kept alive, so that no id is used twice
        self.mentioned: dict[str, None] = {}
        #: Each with its copy: modules, classes, and the classes of objects.
        self.namespaces: list[tuple[Any, Any]] = []

    def __call__(self, value: Any) -> Any:
        if id(value) in self.copies:
            return self.copies[id(value)]
        if is_users(value):
            return self.function(value)
        if isinstance(value, MethodType) and is_users(value.__func__):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if type(value) in (list, tuple):
            self._keep(value, value)  # in case it holds itself
            self._keep(value, type(value)(map(self, value)))
        elif type(value) is dict:
            self._keep(value, {}).update({key: self(part) for key, part in value.items()})
        elif isinstance(value, ModuleType):
            if _may_hold_settings(value):
                made = self._keep(value, ModuleType(value.__name__ + _COPY))
                made.__getattr__ = functools.partial(getattr, value)
                self.namespaces.append((value, made))
        elif isinstance(value, type):
            if self._is_table_of_settings(value):
                made = type(value.__name__, (value,), {"__module__": value.__module__})
                self.namespaces.append((value, self._keep(value, made)))
        elif isinstance(value, np.ndarray) or hasattr(value, "tocsr"):
            self._keep(value, value.copy())
        elif is_plain_object(value):
            try:
                made = self._keep(value, copy.copy(value))
                vars(made).update({key: self(part) for key, part in vars(value).items()})
                self.namespaces.append((type(value), made))
            except Exception:  # it holds something that cannot be copied, and has to stay shared
                self._keep(value, value)
        return self.copies.get(id(value), value)

    def function(self, old: FunctionType) -> Any:
        code = old.__code__
        self.mentioned |= dict.fromkeys(names_in(code, "ATTR") + names_in(code, "METHOD"))
        self.mentioned |= dict.fromkeys(name for name in code.co_consts if isinstance(name, str))
        cells, scope = {name: CellType() for name in code.co_freevars}, dict(old.__globals__)
        made = FunctionType(code, scope, old.__name__, None, tuple(cells.values()))
        self._keep(old, made)
        for name, part in outside_values(old).items():
            if name.startswith("."):
                cells[name[1:]].cell_contents = self(part)
            else:
                scope[name] = self(part)
        made.__defaults__, made.__kwdefaults__ = self(old.__defaults__), self(old.__kwdefaults__)
        made.__dict__.update(old.__dict__)
        return made

    def fill_namespaces(self) -> None:
        """An attribute may be a function that mentions more, so go on until nothing is new."""
        while missing := [
            (made, name, getattr(source, name))
            for source, made in self.namespaces
            for name in self.mentioned
            if name not in vars(made) and not name.startswith("__") and _holds(source, name)
        ]:
            for made, name, part in missing:
                if isinstance(made, type):
                    setattr(made, name, self(part))
                else:
                    vars(made)[name] = self(part)

    def _is_table_of_settings(self, kind: type) -> bool:
        """Whether numbers are read from this class, and a subclass can stand in for it."""
        plain = type(kind) is type and _is_users_class(kind)
        return plain and any(_holds(kind, name) for name in self.mentioned if name[:2] != "__")

    def _keep(self, value: Any, made: Any) -> Any:
        self.originals.append(value)
        self.copies[id(value)] = made
        return made


def _holds(source: Any, name: str) -> bool:
    """Whether a module has this attribute, or a class has it as data."""
    if isinstance(source, ModuleType):
        return name in vars(source)
    return isinstance(inspect.getattr_static(source, name, None), _DATA)


def _may_hold_settings(module: ModuleType) -> bool:
    package = module.__name__.split(".")[0]
    return package not in sys.stdlib_module_names and package not in _NUMERICAL


def _is_users_class(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None) or ""
    own = kind.__module__ not in sys.builtin_module_names and not file.startswith(_LIBRARIES)
    return own and not kind.__module__.startswith("nlmodes.")


def is_plain_object(value: Any) -> bool:
    """Whether this is a SimpleNamespace, or an instance of a class that the user wrote."""
    if isinstance(value, type | ModuleType | FunctionType | MethodType) or is_jitted(value):
        return False
    own = _is_users_class(type(value)) or isinstance(value, SimpleNamespace)
    return own and hasattr(value, "__dict__")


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
