"""Rebuilding a system from the plain data in its `recipe`, which may come from any saved file."""

import inspect
from typing import Any

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.expressions.recipes import define_recipe
from nlmodes.grids.model import define_saved_grid
from nlmodes.models import BUILTIN, swing_network
from nlmodes.system import System


def from_recipe(recipe: Any) -> System:
    """The system that a recipe describes. Nothing that it names is imported or run."""
    if not isinstance(recipe, dict) or not isinstance(recipe.get("kind"), str):
        raise _damaged("it does not say what kind of model it is")
    if recipe["kind"] == "grid":
        return System._of(define_saved_grid(recipe))
    if recipe["kind"] != "builtin":
        return System._of(define_recipe(recipe))
    constructors = BUILTIN | {"swing_network": swing_network}
    name, arguments = recipe.get("name"), recipe.get("arguments", {})
    if not isinstance(name, str) or name not in constructors:
        raise checks.unknown_name("built-in model", name, constructors)
    try:
        inspect.signature(constructors[name]).bind(**arguments)
    except TypeError as error:
        raise _damaged(f"its arguments do not fit {name} ({error})") from None
    return constructors[name](**arguments).with_parameters(recipe.get("parameters", {}))


def _damaged(reason: str) -> NlmodesError:
    return NlmodesError(
        f"The description of the model cannot be used: {reason}. It is damaged, or from a newer "
        "version of nlmodes; pass the system yourself."
    )
