"""An extension of Griffe, which reads the source: it documents names as Python's `help` does."""

import inspect
import re

import griffe

import nlmodes


class AsRun(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        # The public solvers get their signatures and docstrings from a decorator.
        public = getattr(nlmodes, func.name, None)
        if func.decorators and getattr(public, "__module__", None) == func.module.path:
            func.docstring = griffe.Docstring(inspect.getdoc(public), parent=func, parser="numpy")
            parameters = inspect.signature(public).parameters.values()
            func.parameters = griffe.Parameters(
                *(as_parameter(p) for p in parameters if p.name[0] != "_")
            )
        # Several names on one line of a docstring would all be shown with the type of the first.
        for parameter in func.parameters:
            parameter.annotation = None
        keep_types(func)

    def on_class_instance(self, *, cls, **_):
        keep_types(cls)


def as_parameter(given):
    default = None if given.default is given.empty else repr(given.default)
    kind = griffe.ParameterKind[given.kind.name.lower()]
    return griffe.Parameter(given.name, kind=kind, default=default)


def keep_types(item):
    """Griffe takes "ndarray, shape (n,)" for Python, and the first of {"a", "b"} for a default."""
    if item.docstring:
        text = re.sub(r"\b(ndarray|array_like), shape", r"\1 of shape", item.docstring.value)
        item.docstring.value = re.sub(r'(?m)^(\w+ : )\{(".*")\}', r"\1one of \2", text)
