"""`load_model`: choose the reader by the file's ending, and apply the caller's choices."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.decoding import PathLike, naming, plain_name, read_text
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.expressions.equations import define_equations, name_list, parameter_values
from nlmodes.expressions.syntax import DIALECTS, suggestion
from nlmodes.grids.loading import load_grid
from nlmodes.meshes.reading import REMEDIES, is_mesh_file
from nlmodes.readers.python_file import run_python
from nlmodes.readers.solids import load_solid, read_mesh_table
from nlmodes.readers.toml_file import read_toml
from nlmodes.readers.xppaut import read_ode
from nlmodes.system import System

MAX_MEGABYTES = 5  # bounds the time that a model in text takes to load
NOT_A_SOLID = "The flags of a solid are for a mesh, a deck, or a model file with [mesh]."

_PYTHON = re.compile(r"(.+\.py)(?::(\w*))?", re.IGNORECASE)


def load_model(
    path: PathLike,
    *,
    inputs: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
    dynamics: PathLike | None = None,
) -> System:
    """Read a model from a file. A Python file is run; the other formats are only parsed.

    Parameters
    ----------
    path : str or path
        The ending tells the format: ``.toml``; XPPAUT's ``.ode``; ``file.py:name``; an Abaqus
        or CalculiX deck, ``.inp``, which `System.from_mesh` can add to; or a power
        grid as PSS/E's ``.raw`` or ANDES's ``.xlsx`` or ``.json``, which needs the extra `grids`.
    inputs : sequence of str, optional
        The names to use as inputs, in place of those that the file declares. An input that names
        a parameter is added to it, so the fixed point is the one at the parameter's value.
    parameters : dict, optional
        Values in place of those in the file. In an ``.ode`` file, a value for ``"t"`` holds the
        clock there, which makes a stimulus that is written in t constant.
    dynamics : str or path, optional
        For a grid: the ``.dyr`` file with its machines and their controls.

    Returns
    -------
    System

    Examples
    --------
    >>> import pathlib
    >>> import nlmodes as nm
    >>> text = "par c=0.05, f=0\\nx'=v\\nv'=f-c*v-x-x^3\\n"
    >>> _ = pathlib.Path("duffing.ode").write_text(text)
    >>> nm.load_model("duffing.ode", inputs=["f"], parameters={"c": 0.1})
    <System 'duffing': n_states=2, n_inputs=1>
    """
    return load_changed(path, inputs, parameters, dynamics, {})


def load_changed(
    path: PathLike,
    inputs: Sequence[str] | None,
    parameters: Mapping[str, float] | None,
    dynamics: PathLike | None,
    solid: Mapping[str, Any],
) -> System:
    """`load_model`, with the changes to a solid that `load_solid` takes."""
    with naming(path):
        changes, file = parameter_values(parameters), Path(os.path.expanduser(path))
        chosen = None if inputs is None else name_list(inputs, "inputs")
        kind = _kind(file)
        if dynamics is not None and kind != "grid":
            raise NlmodesError("Only a grid's case file (.raw, .xlsx or .json) takes dynamics.")
        if solid and kind not in ("mesh", "toml"):
            raise NlmodesError(NOT_A_SOLID)
        if kind == "grid":
            return _grid(file, dynamics, chosen, changes)
        if kind == "python":
            return _python(file, chosen, changes)
        if kind != "mesh":
            return _text_model(file, kind, chosen, changes, solid)
        if changes:
            raise NlmodesError("A mesh has no parameters. A model file with [mesh] can have some.")
    return load_solid(path, {}, solid, chosen)


def _kind(file: Path) -> str:
    ending = plain_name(file).suffix.lower()
    if is_grid_file(file):
        return "grid"
    if _PYTHON.fullmatch(str(file)):
        return "python"
    if ending in (".toml", ".ode", ".xpp"):
        return "toml" if ending == ".toml" else "xppaut"
    if ending == ".dyr":
        raise NlmodesError(
            "A .dyr file holds only the dynamics of a grid. Name its .raw file as the model, and "
            "this one as dynamics= or --dynamics."
        )
    if ending in REMEDIES or is_mesh_file(file):
        return "mesh"
    raise NlmodesError(
        "The name of a model file ends in .toml, .ode (XPPAUT) or .py:name; that of a mesh in "
        ".inp, .msh, .mphtxt, .vtu and the like; and that of a grid in .raw, .xlsx or .json. "
        "Rename it, or use nlmodes.load for a saved result."
    )


def _python(path: Path, inputs: Sequence[str] | None, changes: dict[str, float]) -> System:
    source, name = _PYTHON.findall(str(path))[0]
    system = run_python(read_text(source, MAX_MEGABYTES).text, Path(source), name or None)
    if inputs is not None and inputs != system.input_names:
        raise NlmodesError("A Python model declares its own inputs. Leave inputs out.")
    return system.with_parameters(changes) if changes else system


def _text_model(
    file: Path,
    kind: str,
    inputs: Sequence[str] | None,
    changes: dict[str, float],
    solid: Mapping[str, Any],
) -> System:
    text, guessed = read_text(file, MAX_MEGABYTES)
    model = read_toml(text) if kind == "toml" else read_ode(text, file.parent)
    model.setdefault("name", plain_name(file).stem)
    for name, value in changes.items():
        if "dialect" in model and name.lower() == "t":
            model["parameters"].setdefault("t", value)
        model["parameters"][_spelling(model, name, list(model["parameters"]))] = value
    if "mesh" in model:
        source, arguments = read_mesh_table(model["mesh"], model["parameters"], file.parent)
        system = load_solid(source, {"name": model["name"], **arguments}, solid, inputs)
    elif solid:
        raise NlmodesError(NOT_A_SOLID)
    elif "matrices" in model:
        system = _structure(model, inputs, file.parent)
    else:
        system = _equations(model, inputs)
    if guessed:
        _warn_of_code_page(system, file)
    return system


def is_grid_file(path: Path) -> bool:
    """Whether the name has the ending of a power grid's case file."""
    return path.suffix.lower() in (".raw", ".xlsx", ".json")


def _grid(
    file: Path, dynamics: PathLike | None, inputs: Sequence[str] | None, changes: dict[str, float]
) -> System:
    file.open("rb").close()  # a file that cannot be read gets the usual message
    if dynamics is not None:
        with naming(dynamics):
            dynamics = Path(os.path.expanduser(dynamics))
            dynamics.open("rb").close()
    return load_grid(file, dynamics=dynamics, inputs=inputs, parameters=changes)


def _equations(model: dict[str, Any], inputs: Sequence[str] | None) -> System:
    _choose_inputs(model, inputs)
    return System._of(define_equations(**model))


def _structure(model: dict[str, Any], inputs: Sequence[str] | None, folder: Path) -> System:
    from nlmodes.expressions.structures import define_structure
    from nlmodes.readers.matrices import read_matrices

    section, coordinates = model.pop("matrices"), model.get("coordinates")
    matrices, model["coordinates"] = read_matrices(section, coordinates, folder)
    if "inputs" not in model:  # the defaults of System.second_order
        B = matrices.setdefault("B", sparse.eye_array(matrices["M"].shape[0], 1, format="coo"))
        model["inputs"] = ["u"] if B.shape[1] == 1 else [f"u{j}" for j in range(B.shape[1])]
    declared = name_list(model["inputs"], "inputs")
    _choose_inputs(model, inputs)
    if "B" in matrices:
        if (columns := matrices["B"].shape[1]) != len(declared):
            raise NlmodesError(f"B has {columns} columns, but inputs has {len(declared)} names.")
        # An input that names a parameter gets the column of zeros that is added here.
        padded = sparse.hstack([matrices["B"], np.zeros((matrices["B"].shape[0], 1))], "csc")
        column = {name: j for j, name in enumerate(declared)}
        matrices["B"] = padded[:, [column.get(name, columns) for name in model["inputs"]]].tocoo()
    return System._of(define_structure(matrices, **model))


def _choose_inputs(model: dict[str, Any], inputs: Sequence[str] | None) -> None:
    """Inputs that the file declares and the caller leaves out are held at zero."""
    declared = model["inputs"] = name_list(model.get("inputs"), "inputs")
    if inputs is not None:
        known = [*declared, *model["parameters"]]
        model["inputs"] = [_spelling(model, name, known) for name in name_list(inputs, "inputs")]
        left_out = set(declared) - set(model["inputs"]) - set(model["parameters"])
        model["definitions"] = dict.fromkeys(sorted(left_out), 0) | model.get("definitions", {})


def _spelling(model: dict[str, Any], name: str, known: list[str]) -> str:
    """The name as the file has it, which in XPPAUT may differ in case."""
    key = DIALECTS[model.get("dialect", "standard")].key
    for other in known:
        if key(other) == key(name):
            return other
    if key(name) in map(key, model.get("definitions", {})):
        section = "with par" if "dialect" in model else "under [parameters]"
        raise NlmodesError(f"{name!r} is fixed by its definition. Declare it {section} instead.")
    raise NlmodesError(f"Unknown parameter {name!r}. {suggestion(name, known)}")


def _warn_of_code_page(system: System, file: Path) -> None:
    names = (*system.state_names, *system.input_names, *system.output_names, *system.parameters)
    if doubtful := [name for name in names if not name.isascii()]:
        warn(
            f"{file} is not in UTF-8, and was read as Windows-1252. If {doubtful[0]!r} is not how "
            "that name is spelt, save the file as UTF-8."
        )
