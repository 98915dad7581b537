"""The simulation of full and linear models."""

import warnings
from typing import Any

from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.stops import Reason
from nlmodes.native import interrupts
from nlmodes.simulation.driver import Trajectory
from nlmodes.simulation.runs import Run, full_trajectory
from nlmodes.simulation.signals import as_signal
from nlmodes.systems.arguments import check_outputs, check_rtol, check_state, check_times
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.constraints import consistent_start


def simulate_system(
    system: BaseSystem,
    t: Any,
    x0: Any = None,
    u: Any = None,
    *,
    rtol: float = 1e-8,
    outputs: Any = None,
) -> Run:
    """See `System.simulate`."""
    times, rtol, wanted = check_times(t), check_rtol(rtol), check_outputs(system, outputs)
    signal, start = as_signal(u, times, system.n_inputs), check_state(system, x0)
    if system.field.algebraic is not None:
        first = signal.at(times[:1])[0]
        start = consistent_start(system.field, system.state_names, start, first, x0 is not None)

    def as_run(path: Trajectory) -> Run:
        label = "linear" if system.is_linear else "full"
        return Run._from_trajectory(path, system=system, signal=signal, label=label, outputs=wanted)

    path = full_trajectory(system, times, start, signal, rtol, as_run)
    if path.status is Reason.NOT_FINITE and path.n_evaluations == 1:
        raise NlmodesError(
            "The model gives a NaN or an infinity at the start of the run. Check x0, u and the "
            "parameters against the range in which its equations are defined."
        )
    if path.status is Reason.SINGULAR:
        error = NlmodesError(
            f"The simulation cannot go on: {path.reason}. Keep the motion smaller, or give those "
            "variables equations of motion, with a short time constant."
        )
        interrupts.keep(error, as_run(path))
        raise error
    if path.status is not Reason.FINISHED:
        warnings.warn(f"The simulation ended early: {path.reason}.", NlmodesWarning, stacklevel=3)
    return as_run(path)
