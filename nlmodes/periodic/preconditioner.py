"""The choice among the approximate inverses of `inverse`, by what each is measured to cost.

The blocks of the mean Jacobian come first. When GMRES comes to struggle, each candidate solves one
problem whose answer is known, and the one that gains a digit for the least work is kept. Work is
counted in multiplications, not timed, so that a run can be repeated exactly.
"""

import math

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg import batches
from nlmodes.linalg.factors import LU, is_dense
from nlmodes.periodic import bordered, inverse
from nlmodes.periodic.bordered import MAX_ITERATIONS, Border
from nlmodes.periodic.inverse import SIGMA, Factors, Parts
from nlmodes.periodic.operator import Operator, jacobian_rows, linearised, mass_entries
from nlmodes.systems.field import VectorField

_STRUGGLE = 14  # the fewest iterations of a solve that lead to a trial
_TRIAL_DIGITS = 4  # that a trial asks for, which is about what a Newton step does
_TRIAL_SHIFT = 0.03  # of omega, which makes a singular operator regular for a trial
_MOST_COUPLED = 4000  # rows of the coupling matrix, for memory
# The coupling is made anew after about so many solves, each of so many iterations.
_COUPLED_SOLVES, _COUPLED_ITERATIONS = 12, 5
# Factors of at most so many entries are kept for when their number of harmonics comes back. For
# these, making room for new ones takes longer than the arithmetic.
_MOST_SPARE = 30_000
_SETUP = 2e6  # the multiplications that take as long as Python does to set up a trial or a coupling
_DENSE_SPEED = 4  # how many times as fast as the sparse kernels LAPACK multiplies
_UPKEEP = 0.25  # the most work that goes to renewing blocks, as a part of that of iterating

_NO_VALUES, _NO_INDICES = np.zeros((1, 0, 0)), np.zeros(0, np.int64)


def row_sizes(field: VectorField, rest: Array | None = None, rate: float = 1.0) -> Array:
    """The size of each equation, as `field.scales` is of each state: that of its row of E x.

    A constraint has no such row. It gets the size of its terms at `rest`, over a typical `rate`.
    """
    if field.mass is None:
        return field.scales
    sizes = abs(field.mass) @ field.scales
    if rest is not None and not sizes.all():
        terms = abs(field.matrix(field.jacobians(rest[None])[0])) @ field.scales
        sizes = np.where(sizes > 0, sizes, terms / rate)
    return np.where(sizes > 0, sizes, field.scales)


class Preconditioner:
    """For the orbits of one field. `rest` is its fixed point, if it has one."""

    def __init__(self, field: VectorField, rest: Array | None = None) -> None:
        self.field, self.rest = field, rest
        self.pointwise = self.coupled = False
        rows, columns, self._mass = mass_entries(field)
        self._rows = np.append(jacobian_rows(field), rows)
        self._columns = np.append(field.indices, columns)
        self._plan: tuple[batches.Plan, Array, int] | None = None
        self._factors: Factors | None = None
        self._count, self._complex = 0, False
        self._spare: dict[tuple[int, bool], Factors] = {}
        self._patience: float = _STRUGGLE
        self._trial_due, self._first_iterations = False, 0
        self._each = math.inf  #: the work of an iteration, if the plain blocks are in use

    def kept(self, harmonics: int) -> Factors | None:
        """The factors in use, if they still serve. Asking spares sampling the orbit."""
        return self._factors if 2 * harmonics + 1 == self._count else None

    def factors(self, x: Array, u: Array | None, omega: float, shift: complex) -> Factors:
        """Factors for orbits like that with samples x and u. A real shift makes them real."""
        factors = self.kept(len(x) // 2)
        if factors is not None and (self._complex or not shift.imag):
            return factors
        self._factors = factors = None  # to free their memory first
        kind = len(x), bool(shift.imag)
        plain = not (self.pointwise or self.coupled or self._trial_due)
        if plain and kind in self._spare:
            (self._count, self._complex), self._factors = kind, self._spare[kind]
            self._factors.age[0] = self._factors.lifetime  # so that kernels renew them
            return self._factors
        operator = linearised(self.field, x, u, omega, shift)
        entries = operator.jacobian[2]
        entries[np.isnan(entries)] = 0
        if self._plan is None:
            typical = np.append(entries.mean(axis=1), -SIGMA * omega * self._mass)
            plan, places = batches.plan(self._rows, self._columns, typical, self.field.scales)
            self._plan, self._spare = (plan, places, batches.operations(plan)), {}
        if self._trial_due or (self.coupled and len(x) != self._count):
            self._choose(operator._replace(shift=shift + _TRIAL_SHIFT * omega + 0j), x)
        (self._count, self._complex), self._first_iterations = kind, 0
        self._factors = self._made(operator, self.pointwise, self.coupled)
        if plain and len(x) * len(self._plan[0].columns) <= _MOST_SPARE:
            self._spare[kind] = self._factors
        self._each = self._work(operator, False, 1) if plain else math.inf
        return self._factors

    def record(self, iterations: int) -> None:
        """Note what a solve took. Factors are dropped where new ones promise to do better."""
        self._first_iterations = self._first_iterations or iterations
        if iterations * self._each * _COUPLED_SOLVES < _SETUP and iterations < MAX_ITERATIONS / 3:
            return
        # Kernels renew the blocks of the mean Jacobian themselves.
        stale = (self.pointwise or self.coupled) and iterations > 1.5 * self._first_iterations + 4
        self._trial_due = iterations >= self._patience and not (stale and self.coupled)
        if self._trial_due:
            self._patience = 1.5 * iterations if iterations < MAX_ITERATIONS else MAX_ITERATIONS
            self._patience, self._plan = min(self._patience, MAX_ITERATIONS), None
        if stale or self._trial_due:
            self._factors = None

    def _choose(self, operator: Operator, x: Array) -> None:
        # The answer is rough in every state, and has as many harmonics as the orbit.
        heights = np.linalg.norm(
            operator.synthesis.T @ (x - x.mean(axis=0)) / self.field.scales, axis=1
        )
        heights = np.sqrt(np.maximum(heights, np.roll(heights, 1)) / (heights.max() or 1)) + 1e-2
        answer = (
            np.random.default_rng(0).normal(size=x.shape) * heights[:, None] * self.field.scales
        )
        answer = answer + 0j if operator.shift.imag else answer
        iterations = [self._trial(operator, answer, pointwise) for pointwise in (False, True)]
        works = [
            self._work(operator, pointwise, iterations[pointwise]) for pointwise in (False, True)
        ]
        self.pointwise, self._trial_due = bool(works[1] < works[0]), False
        expected = iterations[self.pointwise]
        size = len(x) * max(map(len, self._varying(operator)))
        stiff, parts = iterations[1] < iterations[0], 1 + bool(operator.shift.imag)
        coupled = self._work(operator, stiff, 2 * _COUPLED_ITERATIONS) + parts**2 * size**2 * (
            _COUPLED_ITERATIONS + size / (_DENSE_SPEED * _COUPLED_SOLVES)
        )
        coupled += _SETUP / _COUPLED_SOLVES
        hopeless = expected > MAX_ITERATIONS / 2
        self.coupled = 0 < size <= _MOST_COUPLED and (coupled < min(works) or hopeless)
        if self.coupled:
            self.pointwise, self._patience = stiff, MAX_ITERATIONS
        elif self.pointwise:
            self._patience = min(max(2 * expected, _STRUGGLE), MAX_ITERATIONS)

    def _trial(self, operator: Operator, answer: Array, pointwise: bool) -> float:
        """The iterations that would truly gain `_TRIAL_DIGITS`, whatever GMRES believes."""
        none, weights = np.zeros((0, *answer.shape), answer.dtype), 1 / self.field.scales
        border = Border(none, none, np.zeros((0, 0), answer.dtype), np.zeros(0))
        right, rho = bordered.apply(operator, answer), np.zeros(0, answer.dtype)
        factors, size = self._made(operator, pointwise, False), np.linalg.norm(answer * weights)
        goal = 10.0**-_TRIAL_DIGITS * float(size)
        found, _, used = bordered.solve(operator, factors, border, right, rho, weights, 0.0, goal)
        error = float(np.linalg.norm((found - answer) * weights) / size)
        digits = -math.log10(max(error, 10.0**-_TRIAL_DIGITS)) if error < 0.9 else 1e-2
        return used * _TRIAL_DIGITS / digits

    def _work(self, operator: Operator, pointwise: bool, iterations: float) -> float:
        """The multiplications of one solve."""
        assert self._plan is not None
        (plan, places, operations), count = self._plan, len(operator.synthesis)
        n, entries, parts = self.field.n_states, len(plan.columns), 1 + bool(operator.shift.imag)
        transforms = 2 * n * count / _DENSE_SPEED
        each = transforms + len(places) + 2 * entries + n * (10 + parts * iterations)
        each += pointwise * (transforms + entries + len(self._mass))
        return count * (parts * each * iterations + pointwise * operations)

    def _made(self, operator: Operator, pointwise: bool, coupled: bool) -> Factors:
        assert self._plan is not None
        (plan, places, operations), entries = self._plan, operator.jacobian[2]
        count, size = entries.shape[1], len(plan.columns)
        width = count if operator.shift.imag else count // 2 + 1
        lifetime = 4 * operations * width / (_UPKEEP * self._work(operator, pointwise, 1))
        reference = self._unlocked(operator) if pointwise else entries.mean(axis=1)
        parts = Parts(
            operator.synthesis, *operator.mass[:2], self._mass, plan, places,
            reference.reshape(-1, 1), np.empty((2, size, width)), np.zeros(3),
            np.empty((1, size, count)) if pointwise else _NO_VALUES, _NO_VALUES, _NO_INDICES,
            _NO_INDICES, None, None,
        )  # fmt: skip
        factors = inverse.factors_of(parts, math.ceil(lifetime))
        inverse.refresh(operator, factors)
        return inverse.factors_of(self._coupled(operator, parts), 0) if coupled else factors

    def _varying(self, operator: Operator) -> tuple[Array, Array]:
        """The rows and the columns in which J changes round the orbit."""
        varying = np.flatnonzero(np.ptp(operator.jacobian[2], axis=1))
        return np.unique(self._rows[varying]), np.unique(self._columns[varying])

    def _dense(self, entries: Array) -> Array:
        """(m, n, n), from the entries (nnz, m) of J and perhaps then those of E."""
        n, out = self.field.n_states, np.zeros((entries.shape[1], self.field.n_states**2))
        places = (n * self._rows + self._columns)[: len(entries)]
        np.add.at(out.T, places, entries)
        return out.reshape(-1, n, n)

    def _unlocked(self, operator: Operator) -> Array:
        """A constant Jacobian that is as flexible as J is on average, or else that at rest.

        The former fills the block of the rows and columns that vary, so the pattern must hold it.
        """
        entries, (rows, columns) = operator.jacobian[2], self._varying(operator)
        nnz, n = len(entries), self.field.n_states
        inside = np.isin(self._rows[:nnz], rows) & np.isin(self._columns[:nnz], columns)
        if is_dense(n) and inside.sum() == len(rows) * len(columns):
            inertia = np.tile(SIGMA * operator.omega * self._mass[:, None], entries.shape[1])
            shifted = self._dense(np.vstack([entries, -inertia]))
            scales, identity = self.field.scales, np.eye(n)
            flexibility = np.mean([LU(each, scales).solve(identity) for each in shifted], axis=0)
            sizes = np.abs(shifted[0]) @ scales
            change = LU(flexibility, sizes).solve(identity) - shifted[0]
            if np.isfinite(change).all():
                return entries[:, 0] + inside * change[self._rows[:nnz], self._columns[:nnz]]
        if self.rest is None:
            return entries.mean(axis=1)
        return np.nan_to_num(self.field.jacobians(self.rest[None])[0])

    def _coupled(self, operator: Operator, parts: Parts) -> Parts:
        """With (1 + V G)^-1 V, for V = J(theta) - reference and the Green's function G of L0."""
        synthesis, change = operator.synthesis, operator.jacobian[2] - parts.reference
        noise = 1e-14 * np.abs(parts.reference[:, 0])  # of the mean of a constant
        varying = np.flatnonzero(np.abs(change).max(axis=1) > noise)
        rows, row = np.unique(self._rows[varying], return_inverse=True)
        columns, column = np.unique(self._columns[varying], return_inverse=True)
        count, sides = len(synthesis), 1 + bool(operator.shift.imag)
        if not 0 < count * max(len(rows), len(columns)) <= _MOST_COUPLED:
            return parts
        blocks = inverse.factors_of(parts._replace(pointwise=_NO_VALUES), 0)
        variation = np.zeros((count, len(rows), len(columns)))
        variation[:, row, column] = change[varying].T
        green = np.empty((count, len(columns), len(rows)), complex if sides == 2 else float)
        for i, state in enumerate(rows):
            impulse = np.zeros((sides, self.field.n_states, count))
            impulse[0, state] = synthesis[0] / count
            inverse.precondition(blocks, impulse, False)
            samples = synthesis @ impulse[:, columns].transpose(0, 2, 1)
            green[:, :, i] = samples[0] + 1j * samples[1] if sides == 2 else samples[0]
        phases, size = np.arange(count), count * len(rows)
        # Unknowns run over (phase, row) here, and over (row, phase) in the kernels.
        lagged = green[phases[:, None] - phases].transpose(0, 2, 1, 3).reshape(count, -1, size)
        capacitance = (variation @ lagged).reshape(size, size) + np.eye(size)
        sizes = np.abs(variation).max(axis=0) @ self.field.scales[columns]
        inverted = LU(capacitance, np.tile(sizes, count)).solve(np.eye(size))
        matrix = inverted.reshape(size, count, -1).transpose(1, 0, 2) @ variation
        matrix = matrix.reshape(count, count, len(rows), -1).transpose(2, 1, 3, 0).reshape(size, -1)
        coupling = np.array([matrix.real, matrix.imag] if sides == 2 else [matrix])
        return parts._replace(coupling=coupling, rows=rows, columns=columns)
