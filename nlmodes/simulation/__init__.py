"""Time integration, shared by full, linear and reduced models."""

from nlmodes.simulation.arguments import check_outputs, check_rtol, check_state, check_times
from nlmodes.simulation.driver import Trajectory, integrate
from nlmodes.simulation.runs import Run, simulate_batch, simulate_system
from nlmodes.simulation.signals import Signal, as_signal

__all__ = [
    "Run",
    "Signal",
    "Trajectory",
    "as_signal",
    "check_outputs",
    "check_rtol",
    "check_state",
    "check_times",
    "integrate",
    "simulate_batch",
    "simulate_system",
]
