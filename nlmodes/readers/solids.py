"""Solids from a mesh file, or from the [mesh] table of a model file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.graph import Graph
from nlmodes.expressions.scope import Scope
from nlmodes.meshes import read_mesh
from nlmodes.solids.blocks import box_mesh
from nlmodes.solids.definition import ARGUMENTS, define_solid
from nlmodes.solids.materials import MATERIAL_KEYS, table
from nlmodes.solids.places import listed
from nlmodes.system import System

_SOURCES = ("file", "path", "mesh", "box")
# Under these keys, text is a formula of the parameters and not the name of a group.
_NUMERIC = {
    *MATERIAL_KEYS, "damping", "M", "K", "ratio", "frequencies", "at", "box", "x", "y", "z",
    "force", "acceleration", "scale", "displacement", "stress", "size",
}  # fmt: skip


def read_mesh_table(
    section: Mapping[str, Any], parameters: Mapping[str, float], folder: Path
) -> tuple[Any, dict[str, Any]]:
    """The mesh or its file, and the other arguments of `System.from_mesh`."""
    table(section, "[mesh]", (*_SOURCES, *ARGUMENTS))
    if len(sources := [key for key in _SOURCES if key in section]) != 1:
        raise NlmodesError(
            '[mesh] needs either file = "beam.msh" or box = {size = [1, 0.1, 0.1], cells = '
            "[10, 1, 1]}."
        )
    scope = Scope(Graph())
    for name, value in parameters.items():
        scope.declare(name, "a parameter", scope.graph.number(value))
    arguments = _worked_out(section, "", scope)
    source = arguments.pop(sources[0])
    if sources == ["box"]:
        box = table(source, "The box of [mesh]", ("size", "cells", "kind"), ("size", "cells"))
        return box_mesh(**box), arguments
    if not isinstance(source, str):
        raise NlmodesError(f"The file of [mesh] must be a name in quotes, not {source!r:.60}.")
    return folder / Path(source.replace("\\", "/")).expanduser(), arguments


def _worked_out(value: Any, key: str, scope: Scope) -> Any:
    if isinstance(value, Mapping):
        return {name: _worked_out(item, name, scope) for name, item in value.items()}
    if isinstance(value, list):
        return [_worked_out(item, key, scope) for item in value]
    if isinstance(value, str) and key in _NUMERIC:
        return scope.constant(value, f"{key} of [mesh]")
    return value


def load_solid(
    source: Any,
    arguments: Mapping[str, Any],
    changes: Mapping[str, Any],
    inputs: Sequence[str] | None,
) -> System:
    """A solid with the arguments of a model file, and changes to them from the command.

    Changes add to the inputs and outputs, and replace the other arguments. Their "levels" holds
    some inputs at constant values, as a preload. `inputs` chooses which stay inputs.
    """
    added = {key: changes[key] for key in ("inputs", "outputs") if key in changes}
    given = {**arguments, **{k: v for k, v in changes.items() if k in ARGUMENTS and k not in added}}
    mesh = read_mesh(source, [*given, *["inputs"] * (inputs is not None and not inputs)])
    given = {**mesh.arguments, **given}
    for key, more in added.items():
        given[key] = {**_by_name(given, key), **more}
    loads, levels = _by_name(given, "inputs"), changes.get("levels", {})
    for name in *levels, *(inputs or ()):
        if name not in loads:
            raise checks.unknown_name("input", name, loads)
    held = [_scaled(load, level) for name, level in levels.items() for load in listed(loads[name])]
    given["preload"] = listed(given.get("preload")) + held
    given["inputs"] = {name: loads[name] for name in (loads if inputs is None else inputs)}
    return System._of(define_solid(mesh, **given))


def _by_name(arguments: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    if not isinstance(items := arguments.get(key, {}), Mapping):
        raise NlmodesError(f"The {key} of a solid are a table each, as in [mesh.{key}.name].")
    return items


def _scaled(load: Any, level: float) -> Any:
    if not isinstance(load, Mapping):
        return load  # `solids.loads` says what is wrong with it
    key = next((key for key in ("force", "acceleration") if key in load), "scale")
    return {**load, key: np.multiply(level, checks.real_array(load.get(key, 1), f"A load's {key}"))}
