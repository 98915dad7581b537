"""`Run`, the result of every `simulate`."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nlmodes.core import archive
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.files import write_csv
from nlmodes.core.stops import Reason
from nlmodes.simulation import saved
from nlmodes.simulation.control import FEWEST_STEPS
from nlmodes.simulation.driver import Trajectory, integrate
from nlmodes.simulation.signals import Signal
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.constraints import consistent_start, singular_stop
from nlmodes.systems.outputs import Output

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Run:
    """A simulation of a full, linear or reduced model. `run[name]` is a state or an output.

    Attributes
    ----------
    system : System
        The full model. That of a run which was loaded without one has only its names.
    label : str
        "full", "linear" or "reduced".
    t : ndarray, shape (n_times,)
        The output times that were reached.
    y : ndarray, shape (n_times, n_outputs), or None
        The outputs that `simulate` was asked for.
    output_names : tuple of str
        Of the columns of `y`.
    completed : bool
        False if the run ended before the last time.
    stop_reason : str
        Why it ended.
    t_stop : float
        When it ended, which may be between two output times.
    error_estimate : float or None
        For a reduced model, the relative size of the error.
    reduced : ndarray, shape (n_times, n_reduced), or None
        For a reduced model, its own states.

    Examples
    --------
    >>> import nlmodes as nm
    >>> run = nm.System.from_equations({"x": "-x"}).simulate([0, 1, 2], x0=[1])
    >>> run.completed, run["x"].round(3).tolist()
    (True, [1.0, 0.368, 0.135])
    """

    system: BaseSystem
    label: str
    t: Array
    y: Array | None
    output_names: tuple[str, ...]
    completed: bool
    stop_reason: str
    t_stop: float
    error_estimate: float | None = None
    reduced: Array | None = None
    _signal: Signal
    _states: Array | Callable[[], Array]

    @classmethod
    def _from_trajectory(
        cls,
        trajectory: Trajectory,
        *,
        system: BaseSystem,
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
            u = signal.at(trajectory.t) if any(each.uses_input for each in outputs) else None
            y = np.column_stack([output(full, u) for output in outputs])
        return cls(
            system=system,
            label=label,
            t=trajectory.t,
            y=y,
            output_names=tuple(output.name for output in outputs),
            completed=trajectory.status is Reason.FINISHED,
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
        output = self.system.output(name)
        return output(self.x, self.u if output.uses_input else None)

    def __repr__(self) -> str:
        return f"<Run of the {self.label} model, {len(self.t)} times: {self.stop_reason}>"

    def save(self, path: str | os.PathLike[str], *, states: bool = True) -> None:
        """Write a file that `load` reads. It holds the numbers, and needs no model.

        Parameters
        ----------
        path : str or path
            By custom, it ends in .npz.
        states : bool, optional
            False leaves out `x`, which for a mesh can be very large, and keeps the outputs `y`.
        """
        if not states and self.y is None:
            raise NlmodesError("With states=False nothing would be left. Simulate with outputs=.")
        archive.save(path, saved.contents(self, states))

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write t, the outputs asked for (or else all states and named outputs), and the inputs.

        Parameters
        ----------
        path : str or path
            The table, which gets a header and a row for each time.
        """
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
        """Draw states or outputs, and the input, against time.

        Parameters
        ----------
        outputs : optional
            What to draw; see `plots.plot_runs`.

        Returns
        -------
        matplotlib.figure.Figure
            It has a panel for each output.
        """
        from nlmodes.plots import plot_runs

        return plot_runs(self, outputs=outputs)


def read_run(top: archive.Section, system: BaseSystem | None) -> Run:
    return Run(**saved.read_fields(top, system))


def full_trajectory(
    system: BaseSystem,
    t: Array,
    start: Array,
    signal: Signal,
    rtol: float,
    partial: Callable[[Trajectory], Any] | None = None,
) -> Trajectory:
    """`integrate` for a full model, with checked arguments."""
    field, limits = system.field, system._definition.limits
    if field.algebraic is not None:
        start = consistent_start(field, system.state_names, start, signal.at(t[:1])[0], note=False)
    if (motion_sizes := system._definition.motion_sizes) is not None:
        times = np.append(signal.stops(t), np.linspace(t[0], t[-1], FEWEST_STEPS))
        field = replace(field, scales=motion_sizes(start, signal.at(np.sort(times))))
    # An implicit step calls the model about twice as often as an explicit one. The rest is its
    # linear algebra, which counts only beside a compiled model.
    cost = 5 if system.compiled else 3
    # Motion is measured from the start, so that a model without a fixed point runs too.
    path = integrate(
        field, t, start, signal, rtol=rtol, rest=start, implicit_cost=cost, limits=limits,
        stiff=motion_sizes is not None, partial=partial,
    )  # fmt: skip
    if path.status in (Reason.UNDERFLOW, Reason.NOT_FINITE, Reason.TOO_SLOW):
        u = signal.at(np.array([path.t_stop]))
        if stop := singular_stop(field, system.state_names, start, path.y_stop[None], u):
            return replace(path, status=stop.reason, reason=f"at t = {path.t_stop:.8g} {stop}")
    return path
