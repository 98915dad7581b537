"""A full, linear or reduced model as a response curve sees it: a field and one output."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import fourier, hartley
from nlmodes.periodic.monodromy import PeriodMap
from nlmodes.periodic.multipliers import MOST_STATES_IN_FULL, modal_basis
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.systems.field import VectorField
from nlmodes.systems.modes import leading_modes, linear_modes
from nlmodes.systems.outputs import Output
from nlmodes.systems.system import System

_LEADING_MODES = 4


@dataclass(frozen=True, eq=False)
class Subject:
    model: Any  #: a System or a reduced model
    output: Output
    direction: Array  #: of the input, (n_inputs,)
    amplitude: float
    tolerance: float
    most_harmonics: int

    @property
    def reduced(self) -> bool:
        return not isinstance(self.model, System)

    @property
    def linear(self) -> bool:
        return not self.reduced and self.model.is_linear

    @property
    def field(self) -> VectorField:
        return self.model.field

    @cached_property
    def rest(self) -> Array:
        return (
            np.zeros(self.model.n_states) if self.reduced else linear_modes(self.model).fixed_point
        )

    @cached_property
    def eigenvalues(self) -> Array:
        if not self.reduced:
            return linear_modes(self.model).eigenvalues
        n = len(self.rest)
        return np.linalg.eigvals(self.field.jacobians(self.rest[None]).reshape(n, n)) + 0j

    @cached_property
    def period_map(self) -> PeriodMap:
        basis = None
        if not self.reduced and len(self.rest) > MOST_STATES_IN_FULL:
            basis = modal_basis([mode.right for mode in leading_modes(self.model, _LEADING_MODES)])
        return PeriodMap(self.field, self.rest, basis)

    def problem(self, omega: float = 0.0) -> ForcedProblem:
        """With the frequency free or, if that is given, the amplitude."""
        ratio = np.min(np.abs(self.eigenvalues.real) / np.abs(self.eigenvalues))
        # On a smooth family, only an orbit that nears a fold of the coordinates is rough.
        accuracy = self.model.family.accuracy if self.field.costly else np.inf
        return ForcedProblem(
            self.field,
            self.rest,
            self.direction,
            tolerance=self.tolerance,
            most_harmonics=self.most_harmonics,
            stress=1 / min(max(100 * ratio, 1e-5), 1.0),
            roughest=100 * max(accuracy, self.tolerance),
            omega=omega,
            amplitude=0.0 if omega else self.amplitude,
        )

    def signals(self, series: Array) -> Array:
        """The Fourier coefficients of y - y at rest, (m, 2G + 1), for orbits (m, 2H + 1, n)."""
        if not self.reduced and self.output.vector is not None:
            return hartley.to_fourier(series @ self.output.vector[:, None])[..., 0]
        finer = fourier.grid(fourier.more_harmonics(series.shape[1] // 2))
        states = hartley.sampled(series, len(finer.k)) + self.rest
        values = self._observe(states.reshape(-1, len(self.rest))).reshape(states.shape[:2])
        return (values - self._at_rest) @ finer.analysis.T

    def sizes(self, orbits: Sequence[Orbit]) -> Array:
        """The amplitude and the peak-to-peak of the output, (m, 2). NaN outside a family."""
        return swings(self.signals(stacked(orbits)))

    def initial_states(self, orbits: Sequence[Orbit]) -> Array:
        """The full state of each orbit at t = 0."""
        states = self.rest + stacked(orbits).sum(axis=1)
        return self.model.reconstruct(states) if self.reduced else states

    def full_series(self, series: Array, harmonics: int) -> Array:
        """The orbits of the full system, less its rest, for which reduced orbits stand."""
        states = self.model.reconstruct(hartley.sampled(series, 2 * harmonics + 1))
        rest = linear_modes(self.model.system).fixed_point
        return hartley.transforms(harmonics)[1] @ (states - rest)

    def _observe(self, states: Array) -> Array:
        return self.model._observe(self.output, states) if self.reduced else self.output(states)

    @cached_property
    def _at_rest(self) -> float:
        return float(self._observe(self.rest[None])[0])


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
        out[i, spare : size - spare] = orbit.z[row, :-1]
    return out.reshape(len(orbits), -1, n)
