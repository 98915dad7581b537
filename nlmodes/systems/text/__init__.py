"""Models and signals given as text, which is parsed against a whitelist and never run."""

from nlmodes.systems.text.equations import equations_system
from nlmodes.systems.text.loading import load_model
from nlmodes.systems.text.recipes import system_from_recipe
from nlmodes.systems.text.samples import read_samples
from nlmodes.systems.text.signals import parse_signal

__all__ = ["equations_system", "load_model", "parse_signal", "read_samples", "system_from_recipe"]
