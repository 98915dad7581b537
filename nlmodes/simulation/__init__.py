"""Time integration, shared by full, linear and reduced models."""

from nlmodes.simulation.batch import simulate_batch
from nlmodes.simulation.driver import Trajectory, integrate
from nlmodes.simulation.full import simulate_system
from nlmodes.simulation.runs import Run, full_trajectory
from nlmodes.simulation.signals import Signal, as_signal
from nlmodes.systems.arguments import check_outputs, check_rtol, check_state, check_times

__all__ = [
    "Run",
    "Signal",
    "Trajectory",
    "as_signal",
    "check_outputs",
    "check_rtol",
    "check_state",
    "check_times",
    "full_trajectory",
    "integrate",
    "simulate_batch",
    "simulate_system",
]
