"""Nonlinear modes of ODEs with a stable fixed point, and small models built on them."""

from nlmodes import models
from nlmodes.continuation.family import Family
from nlmodes.continuation.multi.family import MultiFamily
from nlmodes.continuation.multi.several import continue_modes, estimate_cost
from nlmodes.continuation.single import continue_mode
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.invariant import make_invariant
from nlmodes.parallel.executors import workers
from nlmodes.reduced.model import ReducedModel
from nlmodes.reduced.reduction import reduce
from nlmodes.response import ResponseCurve, forced_response
from nlmodes.simulation import Run, simulate_batch
from nlmodes.storage import load
from nlmodes.sweeps import Sweep, sweep_modes, sweep_responses
from nlmodes.systems.modes import linear_modes
from nlmodes.systems.system import System
from nlmodes.systems.text import load_model

__all__ = [
    "Family",
    "MultiFamily",
    "NlmodesError",
    "NlmodesWarning",
    "ReducedModel",
    "ResponseCurve",
    "Run",
    "Sweep",
    "System",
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
    "sweep_modes",
    "sweep_responses",
    "workers",
]
