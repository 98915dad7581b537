"""Models in Python files. Unlike the other formats, these are code, and loading one runs it."""

import inspect
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.syntax import suggestion
from nlmodes.system import System


def run_python(source: str, path: Path, name: str | None) -> System:
    """The System called `name`, or the one that the function of that name returns."""
    path = path.resolve()
    module = types.ModuleType("_nlmodes_model_file")
    module.__file__ = str(path)
    # Dataclasses look their module up. Once it is gone again, its functions are pickled by value,
    # so that workers need not find the file.
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        return _chosen(vars(module), name)
    except NlmodesError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        where = f" on line {lines[-1]}" if lines else ""
        raise NlmodesError(f"Running it raised {type(error).__name__}{where}: {error}") from error
    finally:
        sys.modules.pop(module.__name__, None)
        if str(path.parent) in sys.path:
            sys.path.remove(str(path.parent))


def _chosen(namespace: dict[str, Any], name: str | None) -> System:
    systems = [key for key, value in namespace.items() if isinstance(value, System)]
    functions = [
        key
        for key, value in namespace.items()
        if isinstance(value, types.FunctionType) and value.__globals__ is namespace
    ]
    if name is None and len(systems) == 1:
        name = systems[0]
    if name is None or name not in namespace:
        problem = f"It defines no {name!r}." if name else "Name the model, as in file.py:name."
        raise NlmodesError(f"{problem} {suggestion(name or '', systems + functions)}")
    value = namespace[name]
    if callable(value) and _needs_no_arguments(value):
        value = value()
    if not isinstance(value, System):
        raise NlmodesError(
            f"{name!r} must be a System, or a function of no arguments that returns one. Wrap a "
            "right-hand side f(x, u) as model = nlmodes.System(f, n_states=...)."
        )
    return value


def _needs_no_arguments(function: Any) -> bool:
    try:
        inspect.signature(function).bind()
    except (TypeError, ValueError):
        return False
    return True
