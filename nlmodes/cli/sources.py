"""What MODEL names: a system, and perhaps a family and a reduced model saved with it."""

import difflib
import inspect
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from nlmodes.cli.flags.model import CHANGES, SOLID, solid_changes
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.families.family import Orbits
from nlmodes.loading import load
from nlmodes.models import BUILTIN
from nlmodes.readers.loading import is_grid_file, load_changed
from nlmodes.reduced.model import ReducedModel
from nlmodes.simulation import check_state
from nlmodes.system import System

_BUILTIN = BUILTIN | {make.__name__: make for make in BUILTIN.values()}

_ITEM = re.compile(r"[^,=\s][^,=]*=[^,\s]*|[^,\s]+")


class Source(NamedTuple):
    system: System
    family: Orbits | None = None
    reduced: ReducedModel | None = None


def open_source(options: Namespace) -> Source:
    path = _saved_file(options.source)
    if path is None:
        refuse(options, ["model"], "is for a saved result, and MODEL is a model already")
        return Source(_system(options.source, options))
    if options.model is None:
        refuse(options, CHANGES, "cannot change a saved result. Start from the model")
    saved = load(path, None if options.model is None else _system(options.model, options))
    if isinstance(saved, ReducedModel):
        return Source(saved.system, saved.family, saved)
    return Source(saved.system, saved)


def given(options: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Those of these flags that were given, as keywords."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


def refuse(options: Namespace, names: Sequence[str], why: str) -> None:
    """A flag that could have no effect is an error, since the user expects one."""
    for name in given(options, names):
        raise NlmodesError(f"--{name.replace('_', '-')} {why}.")


def read_state(system: System, words: Sequence[str] | None, flag: str) -> Array | None:
    """A state from NAME=VALUE words, which rest completes, or from a value for every state."""
    if words is None:
        return None
    # A name may hold blanks, as those of a grid do, so only a blank after a value ends an item.
    items = [item for word in words for item in _ITEM.findall(word.strip(" ()[]"))]
    parts = [item.rpartition("=") for item in items]
    try:
        values = [float(value) for _, _, value in parts]
        if all(name for name, _, _ in parts):
            return check_state(system, {p[0]: v for p, v in zip(parts, values, strict=True)})
        if not any(name for name, _, _ in parts) and len(values) == system.n_states:
            return check_state(system, values)
    except ValueError:
        pass
    names = ", ".join(system.state_names[:8]) + (", ..." if system.n_states > 8 else "")
    raise NlmodesError(
        f"{flag} needs NAME=VALUE for some states, or a number for each of the {system.n_states} "
        f"({names}), not {' '.join(words)[:80]!r}. Numbers take a decimal point."
    )


def _saved_file(name: str) -> Path | None:
    if name in _BUILTIN:
        return None
    path = Path(os.path.expanduser(name))
    if os.path.isdir(path):
        return path / "family.npz"
    if is_grid_file(path):  # an .xlsx is a ZIP archive too
        return None
    try:
        with open(path, "rb") if os.path.isfile(path) else open(os.devnull, "rb") as file:
            packed = file.read(4) == b"PK\x03\x04"
    except OSError:  # the reader will say why
        packed = False
    return path if packed or path.suffix.lower() == ".npz" else None


def _system(name: str, options: Namespace) -> System:
    changes = dict(options.set or ())
    if name in _BUILTIN:
        refuse(options, ["inputs"], "is for a model file. A built-in model has its own inputs")
        refuse(options, ["dynamics"], "is for the case file of a grid")
        refuse(options, SOLID, "is for a mesh or a deck")
        return _builtin(name, changes)
    if "." not in name and not os.path.exists(name):
        close = difflib.get_close_matches(name.lower(), _BUILTIN, n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"Built in are: {', '.join(BUILTIN)}."
        raise NlmodesError(f"{name!r} is neither a built-in model nor a file. {hint}")
    inputs = options.inputs and [
        part for word in options.inputs for part in word.split(",") if part
    ]
    return load_changed(name, inputs, changes, options.dynamics, solid_changes(options))


def _builtin(name: str, changes: dict[str, float]) -> System:
    """A size, such as the number of elements, is an argument and no parameter, but is set alike."""
    sizes = {}
    for key, argument in inspect.signature(_BUILTIN[name]).parameters.items():
        if key in changes and isinstance(argument.default, int):
            value = changes.pop(key)
            sizes[key] = int(value) if value.is_integer() else value
    system = _BUILTIN[name](**sizes)
    return system.with_parameters(changes) if changes else system
