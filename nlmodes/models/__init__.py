"""Built-in models. Each function returns a `System`."""

from collections.abc import Callable

from nlmodes.models.beam import von_karman_beam
from nlmodes.models.grids import ieee9, new_england, swing_network
from nlmodes.models.mechanical import duffing, internal_resonance, pendulum, shaw_pierre
from nlmodes.models.neurons import hodgkin_huxley
from nlmodes.models.oscillators import planar_oscillators
from nlmodes.system import System

#: The models that the command knows by name. None needs an argument.
BUILTIN: dict[str, Callable[..., System]] = {
    "pendulum": pendulum,
    "oscillators": planar_oscillators,
    "ieee9": ieee9,
    "new_england": new_england,
    "duffing": duffing,
    "shaw_pierre": shaw_pierre,
    "internal_resonance": internal_resonance,
    "hodgkin_huxley": hodgkin_huxley,
    "von_karman_beam": von_karman_beam,
}

__all__ = [
    "duffing",
    "hodgkin_huxley",
    "ieee9",
    "internal_resonance",
    "new_england",
    "pendulum",
    "planar_oscillators",
    "shaw_pierre",
    "swing_network",
    "von_karman_beam",
]
