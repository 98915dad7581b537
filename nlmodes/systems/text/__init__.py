"""Models and signals given as text, which is parsed against a whitelist and never run."""

from nlmodes.systems.text.equations import equations_system
from nlmodes.systems.text.recipes import system_from_recipe

__all__ = ["equations_system", "system_from_recipe"]
