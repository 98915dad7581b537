"""`load_model`: choose the reader by the file's ending, and apply the caller's choices."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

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
    parameters: values in place of those in the file.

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
            model["parameters"][_spelling(model, name, list(model["parameters"]))] = value
        system = _build(model, inputs, file.parent)
    if guessed:
        _warn_of_code_page(system, file)
    return system


def _build(model: dict[str, Any], inputs: Sequence[str] | None, folder: Path) -> System:
    if "matrices" in model:
        from nlmodes.systems.text.matrices import read_matrices
        from nlmodes.systems.text.structures import default_inputs, structure_system

        matrices = model["matrices"] = read_matrices(model["matrices"], folder)
        default_inputs(model)
    declared = name_list(model.get("inputs"), "inputs")
    if inputs is not None:
        known = [*declared, *model["parameters"]]
        model["inputs"] = [_spelling(model, name, known) for name in name_list(inputs, "inputs")]
        left_out = set(declared) - set(model["inputs"]) - set(model["parameters"])
        model["definitions"] = dict.fromkeys(sorted(left_out), 0) | model.get("definitions", {})
        if "matrices" in model and "B" in matrices:
            choice = [[old == new for new in model["inputs"]] for old in declared]
            matrices["B"] = matrices["B"] @ np.array(choice, dtype=float)
    return structure_system(**model) if "matrices" in model else equations_system(**model)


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
