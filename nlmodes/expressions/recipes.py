"""Rebuild a model given as text from the plain data that a saved file carries."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.equations import define_equations
from nlmodes.expressions.model import MAX_STATES
from nlmodes.expressions.structures import define_structure
from nlmodes.expressions.syntax import DIALECTS
from nlmodes.systems.definition import Definition


def define_recipe(recipe: Mapping[str, Any]) -> Definition:
    """The recipe is trusted no more than a model file: it goes through the same checks."""
    kind = _entry(recipe, "kind", str)
    if kind not in ("equations", "structure"):
        raise NlmodesError(
            f"The saved model is of an unknown kind, {kind[:40]!r}. It may come from a newer "
            "version of nlmodes: upgrade, or pass the model as system=."
        )
    common = {
        "definitions": _formulas(recipe, "definitions"),
        "outputs": _formulas(recipe, "outputs"),
        "parameters": _entry(recipe, "parameters", dict),
        "inputs": _entry(recipe, "inputs", list),
        "guess": _entry(recipe, "guess", list),
        "name": _entry(recipe, "name", str),
    }
    if kind == "structure":
        m = checks.count(_entry(recipe, "size", int), "The saved size", 1, MAX_STATES // 2)
        matrices = {key: _matrix(recipe, key, (m, m)) for key in "MCK"}
        matrices["B"] = _matrix(recipe, "B", (m, len(common["inputs"])))
        force, names = _formulas(recipe, "force"), _entry(recipe, "coordinates", list)
        return define_structure(matrices, force=force, coordinates=names or None, **common)
    if (dialect := _entry(recipe, "dialect", str)) not in DIALECTS:
        raise _damaged("dialect")
    held = _formulas(recipe, "constraints") if "constraints" in recipe else None
    equations = _formulas(recipe, "equations")
    return define_equations(equations, constraints=held, dialect=dialect, **common)


def _entry(recipe: Any, key: str, kind: type) -> Any:
    if not isinstance(recipe, Mapping) or not isinstance(recipe.get(key), kind):
        raise _damaged(key)
    return recipe[key]


def _formulas(recipe: Any, key: str) -> dict[str, str]:
    pairs = _entry(recipe, key, list)
    if not all(isinstance(pair, list) and list(map(type, pair)) == [str, str] for pair in pairs):
        raise _damaged(key)
    return dict(pairs)


def _matrix(recipe: Any, key: str, shape: tuple[int, int]) -> sparse.coo_array:
    places, values = (_entry(recipe, f"{key}_{part}", np.ndarray) for part in ("places", "values"))
    if places.dtype.kind != "i" or values.ndim != 1 or places.shape != (2, len(values)):
        raise _damaged(f"{key}_places")
    try:
        return sparse.coo_array((checks.real_array(values, key), tuple(places)), shape=shape)
    except ValueError:
        raise _damaged(f"{key}_places") from None


def _damaged(key: str) -> NlmodesError:
    return NlmodesError(
        f"The saved model is damaged: its entry {key!r} is missing or of the wrong form. "
        "Compute and save the result again, or pass the model as system=."
    )
