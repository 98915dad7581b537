"""`load_model`: choose the reader by the file's ending, and apply the caller's choices."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.systems.system import System
from nlmodes.systems.text.decoding import PathLike, naming, read_text
from nlmodes.systems.text.equations import equations_system, name_list, parameter_values
from nlmodes.systems.text.python_file import run_python
from nlmodes.systems.text.syntax import DIALECTS, suggestion
from nlmodes.systems.text.toml_file import read_toml
from nlmodes.systems.text.xppaut import read_ode

MAX_MEGABYTES = 5

_READERS = {".toml": read_toml, ".ode": read_ode, ".xpp": read_ode}
_PYTHON = re.compile(r"(.+\.py)(?::(\w*))?", re.IGNORECASE)


def load_model(
    path: PathLike,
    *,
    inputs: Sequence[str] | None = None,
    parameters: Mapping[str, float] | None = None,
) -> System:
    """Read a System from a TOML file, an XPPAUT .ode file, or "file.py:name".

    inputs: the names to use as inputs, in place of those the file declares. An input that names
        a parameter is added to it, so the fixed point is the one at the parameter's value.
    parameters: values in place of those in the file. In an .ode file, a value for "t" holds the
        clock there, which makes a stimulus that is written in t constant.

    A Python file is run. The other formats are only parsed.
    """
    with naming(path):
        changes = parameter_values(parameters)
        if python := _PYTHON.fullmatch(os.fspath(path)):
            file = Path(python[1]).expanduser()
            system = run_python(read_text(file, MAX_MEGABYTES).text, file, python[2] or None)
            if inputs is not None and name_list(inputs, "inputs") != system.input_names:
                raise NlmodesError("A Python model declares its own inputs. Leave inputs out.")
            return system.with_parameters(changes) if changes else system

        file = Path(os.path.expanduser(path))
        # Windows editors add .txt unseen.
        plain = Path(file.stem) if file.suffix.lower() == ".txt" else file
        if plain.suffix.lower() not in _READERS:
            raise NlmodesError(
                "The name of a model file ends in .toml, .ode (XPPAUT) or .py:name. Rename it, "
                "or use nlmodes.load for a saved result."
            )
        text, guessed = read_text(file, MAX_MEGABYTES)
        model = _READERS[plain.suffix.lower()](text)
        model.setdefault("name", plain.stem)
        for name, value in changes.items():
            if "dialect" in model and name.lower() == "t":
                model["parameters"].setdefault("t", value)
            model["parameters"][_spelling(model, name, list(model["parameters"]))] = value
        is_structure = "matrices" in model
        system = (
            _structure(model, inputs, file.parent) if is_structure else _equations(model, inputs)
        )
    if guessed:
        _warn_of_code_page(system, file)
    return system


def _equations(model: dict[str, Any], inputs: Sequence[str] | None) -> System:
    _choose_inputs(model, inputs)
    return equations_system(**model)


def _structure(model: dict[str, Any], inputs: Sequence[str] | None, folder: Path) -> System:
    from nlmodes.systems.text.matrices import read_matrices
    from nlmodes.systems.text.structures import structure_system

    matrices = read_matrices(model.pop("matrices"), folder)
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
    return structure_system(matrices, **model)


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
        warnings.warn(
            f"{file} is not in UTF-8, and was read as Windows-1252. If {doubtful[0]!r} is not how "
            "that name is spelt, save the file as UTF-8.",
            NlmodesWarning,
            stacklevel=3,
        )
