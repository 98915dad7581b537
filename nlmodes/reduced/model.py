"""`ReducedModel`: a family as a small ODE, with the same `simulate` as a full model."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.continuation.atlas import Coordinate
from nlmodes.continuation.family import Orbits
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.periodic.series import Series
from nlmodes.reduced import advice, lookup, projection, table
from nlmodes.reduced.assembly import Extras, assemble
from nlmodes.reduced.estimate import LARGE_ERROR, estimate_run
from nlmodes.reduced.locate import locate
from nlmodes.simulation import (
    Run,
    as_signal,
    check_outputs,
    check_rtol,
    check_state,
    check_times,
)
from nlmodes.simulation import integrate as integrate_field
from nlmodes.systems import checks
from nlmodes.systems.field import VectorField, dense_pattern
from nlmodes.systems.native import OK, OUTSIDE
from nlmodes.systems.outputs import Output
from nlmodes.systems.system import System

_FEW_ENTRIES = 5000  # of full states: up to this, finding them is quicker than projecting a series


@dataclass(frozen=True, eq=False, repr=False)
class ReducedModel:
    """Made by `reduce`. Its states are named in `state_names`, and are all zero at rest.

    The first two are q cos(theta) and q sin(theta), which unlike (theta, q) are regular at rest.
    """

    family: Orbits
    _coordinates: tuple[Coordinate, ...] = ()
    _extras: Extras | None = None
    form: str = "projected"

    @property
    def system(self) -> System:
        """The full model."""
        return self.family.system

    @property
    def n_states(self) -> int:
        return self._projection.size

    @property
    def n_inputs(self) -> int:
        return self.system.n_inputs

    @property
    def q_max(self) -> float:
        """The model is valid up to this amplitude of its first mode."""
        return float(self._projection.bounds[0, 1])

    @property
    def state_names(self) -> tuple[str, ...]:
        names = ["q_cos", "q_sin"] + [f"q{j + 2}" for j in range(len(self._projection.bounds) - 1)]
        for j, pair in enumerate(self._coordinates, start=1):
            names += [f"psi{j}"] if pair.is_real else [f"psi{j}_real", f"psi{j}_imag"]
        return (*names, *(f"extra{j + 1}" for j in range(self.n_states - len(names))))

    def rhs(self, y: Any, u: Any = None) -> Array:
        """dy/dt at a reduced state, or at each of a stack. It is NaN outside the family."""
        rows = self._rows(y)
        inputs = checks.real_array(0.0 if u is None else u, "u")
        try:
            inputs = np.broadcast_to(inputs, (*np.shape(y)[:-1], self.n_inputs))
        except ValueError:
            raise NlmodesError(
                f"u has shape {inputs.shape}; its last axis must be {self.n_inputs} long."
            ) from None
        return self.field.values(rows, inputs.reshape(len(rows), self.n_inputs)).reshape(
            np.shape(y)
        )

    def reconstruct(self, y: Any) -> Array:
        """The full state of a reduced one, or of each of a stack. It is NaN outside the family."""
        return self._projection.states(self._rows(y)).reshape(
            *np.shape(y)[:-1], self.system.n_states
        )

    def project(self, x: Any) -> Array:
        """The reduced state of a full one: they differ in the dropped modes only."""
        return locate(self._projection, check_state(self.system, x), self.field.scales)

    def simulate(
        self,
        t: Any,
        x0: Any = None,
        u: Any = None,
        *,
        rtol: float = 1e-8,
        outputs: Any = None,
        estimate_error: bool = True,
    ) -> Run:
        """Integrate from the full state x0 (default: rest) under u, a callable of t or samples.

        The run ends, with a warning, if the state leaves the family. Full states are found only
        when `run.x` is read. With `outputs` and no error estimate, the cost of a two-state model
        does not depend on the size of the full one. The estimate is of the worst of the `outputs`,
        if any are given, and otherwise of the whole state.
        """
        system = self.system
        times, rtol, wanted = check_times(t), check_rtol(rtol), check_outputs(system, outputs)
        signal = as_signal(u, times, system.n_inputs)
        start = self._projection.rest if x0 is None else check_state(system, x0)
        y0 = np.zeros(self.n_states) if x0 is None else self.project(start)
        path = integrate_field(self.field, times, y0, signal, rtol=rtol, keep_steps=estimate_error)
        reason, error, messages = path.reason, None, []
        if path.status == OUTSIDE:
            reason = (
                f"the state left the family at t = {path.t_stop:.8g}, {self._edge(path.y_stop)}"
            )
        if path.status != OK:
            messages.append(f"The simulation ended early: {reason}.")
        if estimate_error:
            made = self._projection
            error, shape = estimate_run(made, path, signal, start, self._fastest, wanted)
            error = max(error, rtol)
            if not error <= LARGE_ERROR:
                where = "an output" if wanted else "the state as a whole"
                remedy = self._advice(error=shape)
                messages.append(
                    f"The reduced model is off by about {error:.0%} in {where}. {remedy}"
                )
            else:
                self._warn_of_resonance(float(np.hypot(*path.step_y[:, :2].T).max(initial=0.0)))
        for message in messages:
            warnings.warn(message, NlmodesWarning, stacklevel=2)
        return Run._from_trajectory(
            path,
            system=system,
            signal=signal,
            label="reduced",
            outputs=wanted,
            reconstruct=_Later(self, path.y),
            y=np.column_stack([self._observe(output, path.y) for output in wanted])
            if wanted
            else None,
            stop_reason=reason,
            error_estimate=error,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an .npz file for `nlmodes.load`. A failure leaves any old file whole."""
        from nlmodes.storage import save

        save(self, path)

    @cached_property
    def field(self) -> VectorField:
        """The model as solvers see it."""
        made, size = self._projection, self.n_states
        data = table.tabulate(made.full, self.family.atlas) if size == 2 else None
        if data is None:
            functions, data = (projection.rates_function().address, 0), made.header
        else:
            functions = lookup.addresses()
        return VectorField(
            size, self.n_inputs, *functions, data, *dense_pattern(size), self._scales(),
            owners=(made,), raised=made.full.raised, costly=data is made.header,
        )  # fmt: skip

    @cached_property
    def _projection(self) -> projection.Projection:
        parts = self.family.atlas, self._coordinates, self._extras
        return assemble(self.system.field, *parts, paper=self.form == "paper")

    def _scales(self) -> Array:
        """For each state, the size that moves the full state as far as q's first panel does."""
        scales = self.system.field.scales
        lengths = []
        for pair in (*self.family.atlas.modes, *self._coordinates):
            length = np.linalg.norm(pair.mode.right / scales)
            lengths += [length] if pair.is_real else [np.sqrt(2) * length] * 2
        if self._extras is not None:
            lengths += list(np.linalg.norm(self._extras.basis / scales, axis=1))
        return self.family.atlas.axis.breaks[1] * lengths[0] / np.array(lengths)

    @property
    def _kept(self) -> tuple[complex, ...]:
        return tuple(
            pair.mode.eigenvalue for pair in (*self.family.atlas.modes, *self._coordinates)
        )

    @property
    def _invariant(self) -> bool:
        return bool(getattr(self.family, "invariant", False))

    @property
    def _fastest(self) -> float:
        return max(self.family.atlas.omega.max(), *map(abs, self._kept))

    def _observe(self, output: Output, y: Array) -> Array:
        """An output along reduced states, without the full ones where the output is linear."""
        made = self._projection
        if output.vector is None or len(y) * len(made.rest) < _FEW_ENTRIES:
            return output(made.states(y))
        d, n, c = len(made.bounds), len(made.rest), output.vector
        theta, q = made.polar(y)
        values = Series(made.orbits.axes, made.orbits.values @ c[:, None])(theta, q)[:, 0]
        psi = y[:, d + 1 :]
        if made.basis is not None:
            rows = made.basis.values.reshape(*made.basis.values.shape[:-1], -1, n) @ c
            values += (Series(made.orbits.axes, rows)(theta, q) * psi[:, : made.moving]).sum(axis=1)
        return made.rest @ c + values + psi[:, made.moving :] @ (made.constant[0] @ c)

    def _advice(
        self, frequencies: Sequence[float] | None = None, error: Array | None = None
    ) -> str:
        """What to do about a large error, given the band of the input or samples of the error."""
        extras = 0 if self._extras is None else len(self._extras.basis)
        return advice.remedy(self.system, self._kept, self._invariant, extras, frequencies, error)

    def _warn_of_resonance(self, q: float | None = None) -> None:
        """Warn if, at amplitudes up to q, a harmonic of the mode drives a dropped one."""
        for onset, message in self._resonances:
            if onset <= (self.q_max if q is None else q):
                warnings.warn(message, NlmodesWarning, stacklevel=3)

    @cached_property
    def _resonances(self) -> list[tuple[float, str]]:
        return advice.resonances(self.system, self.family.atlas, self._kept)

    def _edge(self, y: Array) -> str:
        bounds = self._projection.bounds
        if np.hypot(*y[:2]) > 0.999 * self.q_max:
            return f"at q = {self.q_max:.6g}, where it ends ({self.family.stop_reason})"
        further = y[2 : len(bounds) + 1]
        if ((further < 0.999 * bounds[1:, 0]) | (further > 0.999 * bounds[1:, 1])).any():
            return "in the amplitude of a further mode; build it with a wider range"
        return "where its states stop being coordinates; use a weaker input or a smaller x0"

    def _rows(self, y: Any) -> Array:
        y = np.asarray(y, float)
        if y.shape[-1:] != (self.n_states,):
            raise NlmodesError(
                f"The reduced state has shape {y.shape}; its last axis must be {self.n_states} "
                "long. `project` turns a full state into a reduced one."
            )
        return y.reshape(-1, self.n_states)

    def __reduce__(self) -> tuple[Any, ...]:
        # What is cached holds addresses, which mean nothing in another process.
        return ReducedModel, (self.family, self._coordinates, self._extras, self.form)

    def __repr__(self) -> str:
        return (
            f"<ReducedModel of {self.system.name!r}: {self.n_states} states for "
            f"{self.system.n_states}, valid to q = {self.q_max:.6g}>"
        )


@dataclass(frozen=True)
class _Later:
    """The full states of a run, for when they are asked for. Unlike a closure, it pickles."""

    model: ReducedModel
    y: Array

    def __call__(self) -> Array:
        return self.model.reconstruct(self.y)
