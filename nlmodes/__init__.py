"""Nonlinear modes of differential equations, and small models built on them."""

from nlmodes import models
from nlmodes.automatic import reduce
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.families.family import Family
from nlmodes.families.multi.family import MultiFamily
from nlmodes.grids.fault import after_fault
from nlmodes.grids.swings import SwingModes, swing_modes
from nlmodes.loading import load
from nlmodes.parallel.executors import workers
from nlmodes.projected import (
    bifurcation_curves,
    continue_mode,
    continue_modes,
    estimate_cost,
    forced_response,
    make_invariant,
)
from nlmodes.readers.loading import load_model
from nlmodes.reduced.model import ReducedModel
from nlmodes.response import BifurcationCurve, BifurcationMap, ResponseCurve
from nlmodes.simulation import Run, simulate_batch
from nlmodes.solids.blocks import box_mesh
from nlmodes.sweeps import Sweep, sweep_bifurcations, sweep_modes, sweep_responses
from nlmodes.system import System
from nlmodes.systems.drift import without_drift
from nlmodes.systems.modes import linear_modes

__all__ = [
    "BifurcationCurve",
    "BifurcationMap",
    "Family",
    "MultiFamily",
    "NlmodesError",
    "NlmodesWarning",
    "ReducedModel",
    "ResponseCurve",
    "Run",
    "Sweep",
    "SwingModes",
    "System",
    "after_fault",
    "bifurcation_curves",
    "box_mesh",
    "continue_mode",
    "continue_modes",
    "estimate_cost",
    "forced_response",
    "linear_modes",
    "load",
    "load_model",
    "make_invariant",
    "models",
    "reduce",
    "simulate_batch",
    "sweep_bifurcations",
    "sweep_modes",
    "sweep_responses",
    "swing_modes",
    "without_drift",
    "workers",
]
