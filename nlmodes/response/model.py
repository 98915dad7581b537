"""A full, linear or reduced model under a forcing, with the one output that is measured."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Stop
from nlmodes.periodic import hartley
from nlmodes.periodic.forcing import Forcing
from nlmodes.periodic.monodromy import Cycles, PeriodMap, needs_basis
from nlmodes.periodic.multipliers import modal_basis
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.periodic.preconditioner import Preconditioner
from nlmodes.response.line import Line
from nlmodes.series import fourier
from nlmodes.system import System
from nlmodes.systems.constraints import singular_stop
from nlmodes.systems.field import VectorField
from nlmodes.systems.modes import leading_modes, linear_modes
from nlmodes.systems.outputs import Output

_LEADING_MODES = 4  # of a large model, whose multipliers start the search for the largest
#: A damping ratio below this is rounding error.
UNDAMPED = 1e-9
_NEUTRAL = 1e-5  # above the error of multipliers that lie on the unit circle
# Where rest is a solution, orbits smaller than this, in the field's scales, are measured by it.
_FLOOR = 0.01
#: The step along a curve from which slopes are found.
NUDGE = 1e-4


@dataclass(frozen=True, eq=False)
class ForcedModel:
    """Makes the problems of a model's periodic orbits, and measures their output."""

    model: Any  #: a System or a reduced model
    output: Output
    forcing: Forcing
    tolerance: float
    most_harmonics: int  #: for each period of the input
    parametric: bool = False  #: the input leaves the model at rest, and only changes its Jacobian

    @property
    def reduced(self) -> bool:
        return not isinstance(self.model, System)

    @property
    def linear(self) -> bool:
        return not self.reduced and self.model.is_linear

    @property
    def projected(self) -> bool:
        """Whether it is a large structure on a small basis."""
        return not self.reduced and self.model._definition.projected

    @property
    def label(self) -> str:
        return "reduced" if self.reduced else "linear" if self.linear else "full"

    @property
    def field(self) -> VectorField:
        return self.model.field

    @cached_property
    def rest(self) -> Array:
        if self.reduced:
            return np.zeros(self.model.n_states)
        return linear_modes(self.model).fixed_point

    @cached_property
    def jacobian_at_rest(self) -> Array:
        """Dense, so for reduced models only."""
        return self.field.jacobians(self.rest[None]).reshape(len(self.rest), -1)

    @cached_property
    def eigenvalues(self) -> Array:
        if self.reduced:
            return np.linalg.eigvals(self.jacobian_at_rest) + 0j
        return linear_modes(self.model).eigenvalues

    @cached_property
    def damping(self) -> float:
        """The least damping ratio, in size, of a mode that oscillates."""
        values = self.eigenvalues[self.eigenvalues.imag > 0]
        return float(np.min(np.abs(values.real) / np.abs(values), initial=1.0))

    @property
    def floor(self) -> float:
        """The least size against which a change of an orbit is measured."""
        return _FLOOR * self.parametric

    @property
    def slack(self) -> float:
        """How far outside the unit circle a multiplier must lie to count as unstable."""
        return _NEUTRAL if self.damping <= UNDAMPED else 0.0

    @property
    def stable_at_rest(self) -> bool:
        return bool((self.eigenvalues.real <= UNDAMPED * np.abs(self.eigenvalues)).all())

    @cached_property
    def period_map(self) -> PeriodMap:
        basis = None
        if not self.reduced and needs_basis(self.field):
            basis = modal_basis([mode.right for mode in leading_modes(self.model, _LEADING_MODES)])
        return PeriodMap(self.field, self.rest, basis)

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        """All problems share what it has learnt of the model."""
        return Preconditioner(self.field, self.rest)

    def problem(self, line: Line | None, multiple: int = 1, oversampling: int = 1) -> ForcedProblem:
        """For orbits of so many periods along a line, or with None on the whole plane."""
        # On a smooth family, only an orbit that nears a fold of the coordinates is rough.
        rough = self.reduced and (self.field.costly or self.model.n_states > 2)
        accuracy = self.model._accuracy if rough else np.inf
        # With no damping the input alone fixes the phase, about as well as with a ratio of 1e-4.
        ratio = self.damping if self.damping > UNDAMPED else 1e-4
        return ForcedProblem(
            self.field,
            self.rest,
            self.forcing,
            tolerance=self.tolerance,
            most_harmonics=min(self.most_harmonics * multiple, 2 * fourier.MAX_HARMONICS),
            stress=1 / min(max(100 * ratio, 1e-5), 1.0),
            roughest=100 * max(accuracy, self.tolerance),
            floor=self.floor,
            multiple=multiple,
            omega=line.omega if line else 0.0,
            amplitude=line.amplitude if line else 0.0,
            oversampling=oversampling,
            preconditioner=self._preconditioner,
        )

    def inputs(self, orbits: Sequence[Orbit], count: int) -> Array:
        """u at `count` equally spaced phases of orbits of one period, as (m, count, n_inputs)."""
        wave = self.forcing.samples(count, orbits[0].multiple, (count - 1) // 2)
        return np.array([orbit.amplitude for orbit in orbits])[:, None, None] * wave

    def samples(self, orbit: Orbit, count: int) -> tuple[Array, Array]:
        """x (count, n) and u (count, n_inputs) at equally spaced phases."""
        return self.rest + hartley.sampled(orbit.series, count), self.inputs([orbit], count)[0]

    def cycles(self, orbits: Sequence[Orbit], series: Array | None = None) -> Cycles:
        """Orbits of one period as `PeriodMap` takes them; with `series` in place of their own."""
        coefficients = hartley.to_fourier(stacked(orbits) if series is None else series)
        top, multiple = coefficients.shape[1] // 2, orbits[0].multiple
        omega, amplitude = np.array([(orbit.omega, orbit.amplitude) for orbit in orbits]).T
        inputs = amplitude[:, None, None] * self.forcing.spectrum(multiple, top)
        return Cycles(np.ascontiguousarray(coefficients[:, top:]), omega / multiple, inputs)

    def signals(self, orbits: Sequence[Orbit], series: Array | None = None) -> Array:
        """The Fourier coefficients (m, 2G + 1) of y - y at rest; of `series` if that is given."""
        series = stacked(orbits) if series is None else series
        if not self.reduced and self.output.vector is not None:
            return hartley.to_fourier(series @ self.output.vector[:, None])[..., 0]
        finer = fourier.grid(fourier.more_harmonics(series.shape[1] // 2))
        states = hartley.sampled(series, len(finer.k)) + self.rest
        # A reduced model's algebraic variables follow the input.
        follows = self.reduced and self.model.system.field.algebraic is not None
        u = self.inputs(orbits, len(finer.k)) if self.output.uses_input or follows else None
        values = self._observe(states.reshape(-1, len(self.rest)), u).reshape(states.shape[:2])
        return (values - self.output_at_rest) @ finer.analysis.T

    @cached_property
    def output_at_rest(self) -> float:
        return float(self._observe(self.rest[None], None)[0])

    @cached_property
    def full(self) -> "ForcedModel":
        """For a reduced model, the one that it stands for, under the same forcing."""
        return replace(self, model=self.model.system)

    def lifted(self, orbits: Sequence[Orbit], harmonics: int) -> Array:
        """The z (m, 2, D) of the full system for reduced orbits. NaN at the edge of the family."""
        series, slopes = stacked(orbits), stacked(orbits, row=1)
        here, ahead = self.full_series(np.array([series, series + NUDGE * slopes]), harmonics)
        z = np.empty((len(here), 2, here[0].size + 1))
        z[:, :, :-1] = np.stack([here, (ahead - here) / NUDGE], axis=1).reshape(len(z), 2, -1)
        z[:, :, -1] = [(orbit.position, orbit.heading) for orbit in orbits]
        return z

    def full_series(self, series: Array, harmonics: int) -> Array:
        """The orbits of the full system, less its rest, for which reduced orbits stand."""
        states = self.model.reconstruct(hartley.sampled(series, 2 * harmonics + 1))
        rest = linear_modes(self.model.system).fixed_point
        return hartley.transforms(harmonics)[1] @ (states - rest)

    def margin(self, orbit: Orbit) -> tuple[float, Stop | None]:
        """How far an orbit keeps from the model's limits, as a share of that at rest; and which."""
        limits = None if self.reduced else self.model._definition.limits
        if limits is None:
            return math.inf, None
        return limits.nearest(self.samples(orbit, 16 * orbit.harmonics)[0], self.rest)

    def cause(self, orbit: Orbit, stop: Stop) -> Stop:
        """Why a branch stalled after this orbit: `stop`, unless the constraints are to blame."""
        if self.reduced or self.field.algebraic is None:
            return stop
        x, u = self.samples(orbit, 2 * orbit.harmonics + 1)
        return singular_stop(self.field, self.model.state_names, self.rest, x, u) or stop

    def _observe(self, states: Array, u: Array | None) -> Array:
        u = None if u is None else u.reshape(len(states), -1)
        if self.reduced:
            return self.model._observe(self.output, states, u)
        return self.output(states, u)


def swings(signals: Array) -> Array:
    """The largest magnitude and the range of each real series (m, 2G + 1), as (m, 2)."""
    least, greatest = fourier.extremes(signals)
    out = np.empty((len(signals), 2))
    out[:, 0], out[:, 1] = np.maximum(greatest, -least), greatest - least
    out[~np.isfinite(out)] = np.nan
    return out


def stacked(orbits: Sequence[Orbit], *, row: int = 0) -> Array:
    """The series (m, 2H + 1, n) of orbits, or with `row=1` their tangents, padded to one size."""
    top, n = max(orbit.harmonics for orbit in orbits), orbits[0].series.shape[1]
    size = (2 * top + 1) * n
    out = np.zeros((len(orbits), size))
    for i, orbit in enumerate(orbits):
        spare = (top - orbit.harmonics) * n
        out[i, spare : size - spare] = orbit.z[row, : -orbit.free]
    return out.reshape(len(orbits), -1, n)
