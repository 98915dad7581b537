"""`Run`, the result of every `simulate`, and the simulation of full and linear models."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.simulation.arguments import check_outputs, check_rtol, check_state, check_times
from nlmodes.simulation.driver import Trajectory, integrate
from nlmodes.simulation.signals import Signal, as_signal
from nlmodes.systems import checks
from nlmodes.systems.native import NOT_FINITE, OK
from nlmodes.systems.outputs import Output
from nlmodes.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nlmodes.systems.system import System


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Run:
    """A simulation of a full, linear or reduced model. `run[name]` is a state or an output."""

    system: "System"
    label: str  #: "full", "linear" or "reduced"
    t: Array  #: the output times reached
    y: Array | None  #: the outputs asked for, shape (len(t), n_outputs)
    output_names: tuple[str, ...]  #: of the columns of `y`
    completed: bool  #: False when the run ended before the last time
    stop_reason: str
    t_stop: float
    error_estimate: float | None = None  #: reduced models: the relative size of the error
    reduced: Array | None = None  #: reduced models: their own states, a row for each time
    _signal: Signal
    _states: Array | Callable[[], Array]

    @classmethod
    def _from_trajectory(
        cls,
        trajectory: Trajectory,
        *,
        system: "System",
        signal: Signal,
        label: str,
        outputs: Sequence[Output] = (),
        reconstruct: Callable[[], Array] | None = None,
        y: Array | None = None,
        stop_reason: str | None = None,
        error_estimate: float | None = None,
    ) -> "Run":
        """With `reconstruct`, the trajectory is of reduced states, and that gives the full ones.

        `y` holds the values of `outputs`. If it is left out, they come from the full states.
        """
        states = trajectory.y if reconstruct is None else reconstruct
        if outputs and y is None:
            states = full = states() if callable(states) else states
            y = np.column_stack([output(full) for output in outputs])
        return cls(
            system=system,
            label=label,
            t=trajectory.t,
            y=y,
            output_names=tuple(output.name for output in outputs),
            completed=trajectory.status == OK,
            stop_reason=stop_reason or trajectory.reason,
            t_stop=trajectory.t_stop,
            error_estimate=error_estimate,
            reduced=None if reconstruct is None else trajectory.y,
            _signal=signal,
            _states=states,
        )

    @cached_property
    def x(self) -> Array:
        """Full states, shape (len(t), system.n_states). A reduced run finds them on first use."""
        return self._states() if callable(self._states) else self._states

    @cached_property
    def u(self) -> Array:
        """The input, shape (len(t), system.n_inputs)."""
        return self._signal.at(self.t)

    def __getitem__(self, name: Any) -> Array:
        if self.y is not None and isinstance(name, str) and self.output_names.count(name) == 1:
            return self.y[:, self.output_names.index(name)]
        return self.system.output(name)(self.x)

    def __repr__(self) -> str:
        return f"<Run of the {self.label} model, {len(self.t)} times: {self.stop_reason}>"

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write t, the outputs asked for (or else all states and named outputs), and the inputs."""
        if self.y is not None:
            signals = list(zip(self.output_names, self.y.T, strict=True))
        else:
            signals = list(zip(self.system.state_names, self.x.T, strict=True))
            signals += [(name, self[name]) for name in self.system.output_names]
        columns = {"t": self.t}
        for name, values in [*signals, *zip(self.system.input_names, self.u.T, strict=True)]:
            unique, count = name, 1
            while unique in columns:
                count += 1
                unique = f"{name}_{count}"
            columns[unique] = values
        write_csv(path, columns)

    def plot(self, *, outputs: Any = None) -> "Figure":
        """Draw states or outputs, and the input, against time; see `plots.plot_runs`."""
        from nlmodes.plots import plot_runs

        return plot_runs(self, outputs=outputs)


def simulate_system(
    system: "System",
    t: Any,
    x0: Any = None,
    u: Any = None,
    *,
    rtol: float = 1e-8,
    outputs: Any = None,
) -> Run:
    """Integrate a full or linear model from `x0` (default: its fixed point) over the times `t`."""
    times, rtol, wanted = check_times(t), check_rtol(rtol), check_outputs(system, outputs)
    signal = as_signal(u, times, system.n_inputs)
    start = check_state(system, x0)
    trajectory = full_trajectory(system, times, start, signal, rtol)
    if trajectory.status == NOT_FINITE and trajectory.n_evaluations == 1:
        raise NlmodesError(
            "The model gives a NaN or an infinity at the start of the run. Check x0, u and the "
            "parameters against the range in which its equations are defined."
        )
    if trajectory.status != OK:
        message = f"The simulation ended early: {trajectory.reason}."
        warnings.warn(message, NlmodesWarning, stacklevel=3)
    label = "linear" if system.is_linear else "full"
    return Run._from_trajectory(
        trajectory, system=system, signal=signal, label=label, outputs=wanted
    )


def full_trajectory(
    system: "System", t: Array, start: Array, signal: Signal, rtol: float
) -> Trajectory:
    """`integrate` for a full model, with checked arguments."""
    # Motion is measured from the start, so that a model without a fixed point runs too.
    # An implicit step makes few calls of the model, but its linear algebra runs in Python.
    cost = 3 + 300 / (system.n_states + 2) if system.compiled else 3
    return integrate(system.field, t, start, signal, rtol=rtol, rest=start, implicit_cost=cost)


def simulate_batch(
    model: Any,
    t: Any,
    *,
    x0: Any = None,
    u: Any = None,
    rtol: float = 1e-8,
    outputs: Any = None,
    threads: int | None = None,
) -> list[Run]:
    """`model.simulate` for many runs at once, on `threads` threads (default: one a core).

    `x0`, `u` or both are lists (or arrays) with an entry for each run. A `u` that is no list, and
    an `x0` that is one state, serve every run. Python callables hold the GIL, so give `u` as
    samples to gain from threads.
    """
    threads = os.cpu_count() if threads is None else checks.count(threads, "threads", 1, 1024)
    many_x0 = isinstance(x0, list | tuple | np.ndarray) and not all(map(np.isscalar, x0))
    many_u = isinstance(u, list) or (isinstance(u, np.ndarray) and u.ndim > 0)
    if not (many_x0 or many_u):
        raise NlmodesError("Give x0 or u as a list with an entry for each run.")
    if many_x0 and many_u and len(x0) != len(u):
        raise NlmodesError(
            f"x0 has {len(x0)} entries and u has {len(u)}, but both need one for each run. To "
            "share samples between runs, give a tuple u=(times, values)."
        )

    def run(i: int) -> Run:
        start, signal = x0[i] if many_x0 else x0, u[i] if many_u else u
        return model.simulate(t, x0=start, u=signal, rtol=rtol, outputs=outputs)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, range(len(x0 if many_x0 else u))))
