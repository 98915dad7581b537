"""Floquet eigenfunctions and adjoints: right and left eigenvectors of one periodic operator.

    omega E g' = (J - kappa E) g,     omega E^T W' = -(J^T - kappa E^T) W,     I = E^T W

A left vector is held mirrored (row k is harmonic -k of W), so that the adjoint problem is the plain
transpose of the direct one and mean(I^T g) is a plain sum.

Where another exponent crosses kappa (mod i omega), the eigenfunction spikes or changes its
identity. `damping` then moves the exponents of all other linear modes to the left by that much.
This leaves the pair exact at the fixed point and smooth through the crossing, at the price of a
residual of damping times the part of g that lies in the other modes.
"""

from dataclasses import dataclass

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, NOT_FINITE, Diverged
from nlmodes.linalg import gmres
from nlmodes.native.kernels import OK, kernel
from nlmodes.native.records import unpack
from nlmodes.periodic import bordered, hartley
from nlmodes.periodic.inverse import Factors, is_pointwise, refresh
from nlmodes.periodic.operator import (
    Compressed,
    Operator,
    apply,
    compressed_mass,
    joined,
    split,
    times_mass,
)
from nlmodes.periodic.preconditioner import Preconditioner, row_sizes
from nlmodes.series import fourier
from nlmodes.systems.field import Handle, Model, VectorField, sample_jacobian
from nlmodes.systems.modes import Mode

# Each Newton step is solved only this far: the orbit it is solved on is still converging too.
_STEP_RTOL = 3e-3
_LEAST_RTOL = 1e-7  # of a last solve, which leaves room for rounding
# One step changes omega by at most this part, and takes the condition on it to fall at least this
# steeply: it falls with slope 1 at rest, and flattens only where multipliers are about to meet.
_MOST_TURN, _LEAST_SLOPE = 0.1, 0.3
# The adjoint only steers g, and solves a linear problem once g is known. So it rests from when g
# changes by less than the first of these until that is within so many tolerances, and is then
# solved in one go.
_STEERING, NEARLY = 1e-2, 50.0
_MOST_CHANGE = 1.5  # relative, in one step; more is divergence


@dataclass(frozen=True)
class Pairs:
    """A Floquet pair on each of m orbits."""

    right: Array  #: (m, 2H + 1, n)
    left: Array  #: (m, 2H + 1, n), mirrored
    kappa: Array  #: (m,)

    def resized(self, harmonics: int) -> "Pairs":
        right, left = (fourier.resized(side, harmonics) for side in (self.right, self.left))
        return Pairs(right, left, self.kappa)

    def __getitem__(self, rows: slice | Array | list[int]) -> "Pairs":
        return Pairs(self.right[rows], self.left[rows], self.kappa[rows])


@kernel
def _exchanged(c: Array, weight: complex) -> Array:
    """Hartley coefficients to Fourier ones with the weight (1 - i) / 2; back with its conjugate."""
    out = np.empty_like(c)
    for k in range(len(c)):
        for i in range(c.shape[1]):
            out[k, i] = weight * c[k, i] + weight.conjugate() * c[np.uint64(len(c) - 1 - k), i]
    return out


@kernel
def _norm(h: Array, weights: Array) -> float:
    total = 0.0
    for k in range(h.shape[0]):
        for i in range(h.shape[1]):
            total += (h[k, i].real ** 2 + h[k, i].imag ** 2) * weights[i] ** 2
    return np.sqrt(total)


@kernel
def _newton_step(
    handle: Handle,
    x: Array,
    u: Array,
    synthesis: Array,
    mass: Compressed,
    spared: tuple[Array, Array],
    factors: Factors,
    weights: tuple[Array, Array],
    right: Array,
    left: Array,
    kappa: complex,
    omega: float,
    damping: float,
    condition: Array,
    tolerance: float,
) -> tuple[int, complex, float, float, int]:
    """Improve both vectors in place. Returns status, kappa, omega, the change and iterations."""
    model = unpack(Model, handle)
    (count, n), entries = x.shape, np.empty((len(x), len(model.indices)))
    status = sample_jacobian(handle, x, u, entries)
    if status != OK:
        return status, kappa, omega, np.inf, 0
    rank = len(spared[0]) if damping else 0
    a, b = damping * spared[0][:rank], spared[1][:rank]
    jacobian = model.indptr, model.indices, entries.T.copy()
    # The left vector is mirrored, which exchanges the two weights.
    g, w = _exchanged(right, 0.5 + 0.5j), _exchanged(left, 0.5 - 0.5j)
    change, iterations, zero = 0.0, 0, np.zeros(1, np.complex128)
    for side in range(2):
        transpose, plain = side == 1, change < _STEERING and not is_pointwise(factors)
        if transpose and plain and change > NEARLY * tolerance:
            break
        vector, other = (w, g) if transpose else (g, w)
        column = joined(times_mass(mass, split(vector), transpose), vector)
        row = joined(times_mass(mass, split(other), not transpose), other)
        operator = Operator(synthesis, jacobian, mass, omega, kappa + damping, a, b, transpose)
        residual, size = apply(operator, vector), _norm(vector, weights[side])
        if not transpose:
            # The adjoint tells how kappa will move, and how it depends on omega, before any solve.
            drift, slope = np.dot(w.ravel(), residual.ravel()), 0j
            for k in range(count):
                slope += (k - count // 2) * np.dot(w[k], column[count - 1 - k])
            rate = min((condition[1] * slope).real + condition[2].real, -_LEAST_SLOPE)
            turn = -(condition[0] + condition[1] * drift).real / rate
            turn = max(-_MOST_TURN * omega, min(turn, _MOST_TURN * omega))
            drift += slope * turn
            kappa, omega, change = kappa + drift, omega + turn, np.hypot(abs(drift), turn) / omega
            for k in range(count):
                for i in range(n):
                    residual[k, i] -= drift * column[k, i]
                    residual[k, i] += turn * (k - count // 2) * column[count - 1 - k, i]
            operator = Operator(synthesis, jacobian, mass, omega, kappa + damping, a, b, transpose)
            refresh(operator, factors)
        border = bordered.Border(
            column.reshape(1, count, n), row.reshape(1, count, n), zero.reshape(1, 1),
            np.full(1, size / omega),
        )  # fmt: skip
        system = bordered.prepare(operator, factors, border, weights[side])
        start = bordered.preconditioned(system, residual, zero)
        rtol = _LEAST_RTOL if transpose and plain else _STEP_RTOL
        atol = max(rtol * gmres.length(start), 0.01 * tolerance * size)
        found, used = bordered.iterate(system, start, atol)
        step, drifts = bordered.unpacked(system, found)
        out, moved = (
            (left, _exchanged(step, 0.5 + 0.5j))
            if transpose
            else (right, _exchanged(step, 0.5 - 0.5j))
        )
        for k in range(count):
            for i in range(n):
                vector[k, i] -= step[k, i]
                out[k, i] -= moved[k, i]
        if not transpose:
            kappa += drifts[0]
        moved_by = _norm(step, weights[side]) / size
        if transpose and plain and used < gmres.MAX_ITERATIONS:
            change = max(change, 10 * rtol * moved_by)  # the error that the solve has left
        else:
            change, iterations = max(moved_by, change), max(iterations, used)
    return OK, kappa, omega, change, iterations


class FloquetProblem:
    """The pair that grows out of one linear mode, on orbits about the fixed point `rest`.

    The `primary` mode is the one that the orbits run round. Its pair is taken on the branch
    g = v exp(i theta), and damping spares its conjugate. Any other starts from g = v.
    """

    def __init__(
        self, field: VectorField, rest: Array, mode: Mode, *, primary: bool, anchored: bool = False
    ) -> None:
        self.anchored = anchored
        self.field, self.rest, self.mode, self.primary = field, rest, mode, primary
        self.mass = compressed_mass(field)
        self.weights = 1 / field.scales, row_sizes(field, rest, abs(mode.eigenvalue))
        self.preconditioner = Preconditioner(field, rest)
        right, left = (np.array([side], complex) for side in (mode.right, mode.left))
        if primary:
            right, left = np.vstack([right, right.conj()]), np.vstack([left, left.conj()])
        self._spared = self.times_mass(right), self.times_mass(left, transpose=True)

    @property
    def is_stiff(self) -> bool:
        """Whether the solves so far have shown stiff directions that turn with the motion."""
        return self.preconditioner.pointwise

    def times_mass(self, c: Array, *, transpose: bool = False) -> Array:
        mass = self.field.mass
        if mass is None:
            return c
        flat = c.reshape(-1, c.shape[-1]) @ (mass if transpose else mass.T)
        return np.ascontiguousarray(flat).reshape(c.shape)

    def at_rest(self, omega: float, harmonics: int) -> Pairs:
        """The exact pair on the orbit of zero size."""
        right, left = np.zeros((2, 1, 2 * harmonics + 1, self.field.n_states), complex)
        right[0, harmonics + self.primary] = self.mode.right
        left[0, harmonics + self.primary] = self.mode.left
        return Pairs(right, left, np.array([self.mode.eigenvalue - 1j * omega * self.primary]))

    def improve(
        self,
        orbits: Array,
        omega: Array,
        damping: Array,
        pairs: Pairs,
        tolerance: float,
        conditions: Array | None = None,
    ) -> tuple[Pairs, Array, Array]:
        """One Newton step on each orbit (m, 2H + 1, n). Returns pairs, omega and each one's change.

        With `conditions`, rows (r, a, b), omega moves too, so that r + Re(a dkappa) + b domega = 0.
        """
        omega = omega.copy()
        conditions = np.zeros((len(omega), 3), complex) if conditions is None else conditions
        grid = fourier.grid_of(orbits)
        samples = (grid.synthesis @ orbits).real + self.rest
        u = np.zeros((len(grid.k), self.field.n_inputs))
        shared = hartley.transforms(grid.harmonics)[0], self.mass, self._spared
        right, left, kappa = pairs.right.copy(), pairs.left.copy(), pairs.kappa.astype(complex)
        changes = np.empty(len(orbits))
        # From the middle outwards, so that new factors are made where they suit most orbits.
        for i in sorted(range(len(orbits)), key=lambda i: abs(2 * i - len(orbits))):
            factors = self.preconditioner.factors(samples[i], None, omega[i], kappa[i] + damping[i])
            status, kappa[i], omega[i], changes[i], iterations = _newton_step(
                self.field.handle, samples[i], u, *shared, factors, self.weights,
                right[i], left[i], kappa[i], omega[i], damping[i], conditions[i], tolerance,
            )  # fmt: skip
            if status != OK:
                self.field.reraise()
                raise Diverged(NOT_FINITE)
            self.preconditioner.record(iterations)
            if not changes[i] < _MOST_CHANGE:
                raise Diverged(NO_CONVERGENCE)
        return self.normalised(Pairs(right, left, kappa)), omega, changes

    def normalised(self, pairs: Pairs) -> Pairs:
        """I^T g = 1, and g has a real, positive share of its linear mode.

        A primary g has |g(0)| = 1, and any other a share of 1. If `anchored`, the phase is the
        paper's instead: one component of g(0) is real and negative. That ties the whole orbit to
        one point of it, and lets the phase drift along the family.
        """
        share = pairs.right[:, pairs.right.shape[1] // 2 + self.primary] @ self._spared[1][0]
        if self.primary:
            start = pairs.right.sum(axis=1)
            share = -start[:, self.mode.anchor] if self.anchored else share
            share = share / np.abs(share) * np.linalg.norm(start, axis=1)
        right = pairs.right / share[:, None, None]
        product = (pairs.left * self.times_mass(right)).sum(axis=(1, 2))
        return Pairs(right, pairs.left / product[:, None, None], pairs.kappa)

    def image(self, pairs: Pairs, damping: Array) -> Array:
        """(J - omega E d/dtheta) g, from the equation that g solves, and so without J."""
        rates, (columns, rows) = (pairs.kappa + damping)[:, None, None], self._spared
        spared = damping[:, None, None] * (pairs.right @ rows.T) @ columns
        return rates * self.times_mass(pairs.right) - spared

    def foreign_share(self, pairs: Pairs) -> Array:
        """How much of I^T g = 1 comes from other modes at other harmonics: marks a crossing."""
        shares = (pairs.left * self.times_mass(pairs.right)).sum(axis=2)
        shares -= ((pairs.left @ self._spared[0].T) * (pairs.right @ self._spared[1].T)).sum(axis=2)
        shares[:, shares.shape[1] // 2 + self.primary] = 0
        return np.abs(shares).sum(axis=1)

    def tail(self, pairs: Pairs) -> Array:
        """The truncation error of the Fourier series on each orbit."""
        sides = zip((pairs.right, pairs.left), self.weights, strict=True)
        return np.maximum(*(fourier.tail(side, weights) for side, weights in sides))

    def rounding(self) -> float:
        """The relative noise that cancellation in J v leaves in kappa: large on fine meshes."""
        jacobian = self.field.matrix(self.field.jacobians(self.rest[None])[0])
        terms = np.abs(self.mode.left) * (abs(jacobian) @ np.abs(self.mode.right))
        return float(np.finfo(float).eps * np.linalg.norm(terms) / abs(self.mode.eigenvalue))
