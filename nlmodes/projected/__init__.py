"""The public solvers. A large structure is projected on a small basis, and all else goes direct."""

from nlmodes.projected.dispatch import (
    bifurcation_curves,
    continue_mode,
    continue_modes,
    estimate_cost,
    forced_response,
    make_invariant,
    reduce,
)

__all__ = [
    "bifurcation_curves",
    "continue_mode",
    "continue_modes",
    "estimate_cost",
    "forced_response",
    "make_invariant",
    "reduce",
]
