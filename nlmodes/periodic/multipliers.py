"""Floquet multipliers: the eigenvalues of the linearised flow over one period.

The flow is integrated in equal steps, whose number doubles until the multipliers settle.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import fourier
from nlmodes.periodic.propagate import explicit_steps, fastest_rate, inverse_diagonal
from nlmodes.periodic.stages import RADAU, RADAU_NODES, Stages
from nlmodes.systems.field import VectorField

#: Takes the columns of an (n, k) array once round the orbit, in units of `field.scales`.
Flow: TypeAlias = Callable[[Array], Array]

#: Past this many states, callers should ask for the leading multipliers only.
MOST_STATES_IN_FULL = 120

_MOST_EXPLICIT_STEPS = 400  # needed for stability alone; past it, implicit steps are cheaper
_MOST_BLOCKS = 10
_KEPT_STATE_STEPS = 150_000  # factors for a whole period are kept up to this size


@dataclass(frozen=True, eq=False)
class Multipliers:
    values: Array  #: complex, largest first; NaN if the Jacobian is not finite on the orbit
    error: float  #: an estimate of the largest error, relative for multipliers above 1
    converged: bool


class PeriodMap:
    """The linearised flow round the orbits of one field.

    basis: real columns (n, k) that span the leading linear modes. With it, only the k largest
    multipliers are found, in the Krylov space that the flow makes of it.
    """

    def __init__(self, field: VectorField, rest: Array, basis: Array | None = None) -> None:
        self.field, self.rest, self.basis = field, rest, basis
        inverse = inverse_diagonal(field)
        #: turns the entries of J into those of E^-1 J, where E is diagonal
        self.divisors = None if inverse is None else np.repeat(inverse, np.diff(field.indptr))
        self._stages: Stages | None = None

    def multipliers(
        self,
        coefficients: Array,
        omega: float,
        u: Array | None = None,
        tolerance: float = 1e-8,
        *,
        margin: float = 0.0,
        most_steps: int = 8192,
    ) -> Multipliers:
        """See the function `multipliers`."""
        inputs = None if u is None else fourier.grid(len(u) // 2).analysis @ u
        steps = max(8, min(coefficients.shape[0] // 2, most_steps // 2))
        fewest = self.explicit_steps(self._jacobians(coefficients, inputs, 2 * steps), omega)
        explicit = fewest <= min(_MOST_EXPLICIT_STEPS, most_steps // 2)
        if explicit:
            steps = max(steps, int(fewest) + 1, int(1.5 * max(tolerance, margin / 100) ** -0.25))
        previous, before = None, np.inf
        while True:
            flow = (self._explicit if explicit else self._implicit)(
                coefficients, inputs, omega, steps
            )
            values, unsettled = self._eigenvalues(flow, tolerance, margin)
            if previous is not None:
                change = _distances(values, previous, margin)
                # Smooth problems gain a factor of 16 or more; trust that only once it is seen.
                gain = np.clip(before / max(change.max(), 1e-300) / 2, 1, 8)
                errors = np.maximum(change / (gain if before < np.inf else 1), unsettled)
                allowed = _allowed(values, tolerance, margin)
                if (errors <= allowed).all():
                    return Multipliers(values, float(errors.max()), True)
                hopeless = not np.isfinite(values).all() or (change < unsettled).all()
                if hopeless or 2 * steps > most_steps:
                    return Multipliers(values, float(errors.max()), False)
                before = change.max()
            previous, steps = values, 2 * steps

    def explicit_steps(self, entries: Array, omega: float) -> float:
        """The fewest RK4 steps a period that are stable with these Jacobians (m, nnz)."""
        if self.divisors is None:
            return np.inf
        field = self.field
        rate = fastest_rate(field.indptr, field.indices, entries * self.divisors, field.scales)
        return np.pi * rate / omega

    def _jacobians(self, c: Array, inputs: Array | None, count: int, offset: float = 0) -> Array:
        """At `count` equally spaced phases, which start `offset` of their spacing past zero."""
        x = self.rest + _samples(c, count, offset)
        return self.field.jacobians(x, None if inputs is None else _samples(inputs, count, offset))

    def _explicit(self, c: Array, inputs: Array | None, omega: float, steps: int) -> Flow:
        field, scales = self.field, self.field.scales[:, None]
        entries = self._jacobians(c, inputs, 2 * steps) * self.divisors
        entries = np.concatenate([entries, entries[:1]])
        unforced = np.zeros((len(entries), field.n_states))
        h, parts = np.full(steps, 2 * np.pi / omega / steps), np.ones(steps, np.int64)

        def flow(block: Array) -> Array:
            e = np.ascontiguousarray(block * scales)
            explicit_steps(field.indptr, field.indices, entries, unforced, h, parts, e)
            return e / scales

        return flow

    def _implicit(self, c: Array, inputs: Array | None, omega: float, steps: int) -> Flow:
        stages = self._stages = self._stages or Stages(self.field, RADAU)
        h, scales = 2 * np.pi / omega / steps, self.field.scales[:, None]
        entries = np.stack([self._jacobians(c, inputs, steps, node) for node in RADAU_NODES], 1)
        stages.balance(entries[0, 0], h)
        keep = self.basis is not None and steps * len(scales) <= _KEPT_STATE_STEPS
        solvers = [stages.factorise(nodes, h) for nodes in entries] if keep else []

        def flow(block: Array) -> Array:
            e = block * scales
            for i, nodes in enumerate(entries):
                e = stages.step(solvers[i] if keep else stages.factorise(nodes, h), h, e)
            return e / scales

        return flow

    def _eigenvalues(self, flow: Flow, tolerance: float, margin: float) -> tuple[Array, Array]:
        """The largest first, and how far each still moved in the last Arnoldi step."""
        if self.basis is None:
            values = _sorted_eigenvalues(flow(np.eye(self.field.n_states)))
            return values, np.zeros(len(values))
        # One turn first, which gives the linear modes the fast components that they have here.
        block = flow(np.linalg.qr(self.basis / self.field.scales[:, None])[0])
        count = block.shape[1]
        space, images = block[:, :0], block[:, :0]
        values, change = np.full(count, np.inf + 0j), np.full(count, np.inf)
        for turn in range(min(_MOST_BLOCKS, len(block) // count)):
            fresh = np.linalg.qr(np.hstack([space, block]))[0][:, -count:]
            block = flow(fresh)
            space, images = np.hstack([space, fresh]), np.hstack([images, block])
            previous, found = values, _sorted_eigenvalues(space.T @ images)
            values = found[:count]
            if turn:
                change = _distances(values, previous, margin)
                if not (change > _allowed(values, tolerance, margin)).any():
                    break
        return values, change


def multipliers(
    field: VectorField,
    rest: Array,
    coefficients: Array,
    omega: float,
    u: Array | None = None,
    tolerance: float = 1e-8,
    *,
    basis: Array | None = None,
    margin: float = 0.0,
) -> Multipliers:
    """The multipliers of the orbit rest + sum c_k exp(ik omega t), with coefficients (2H + 1, n).

    u: the input at an odd number of equally spaced phases from 0, shape (2G + 1, n_inputs).
    basis: for large models, see `PeriodMap`.
    margin: if positive, only the moduli matter, and each may be off by this part of its distance
        from 1. That is all that stability needs, and spares resolving fast, damped modes.
    """
    period_map = PeriodMap(field, rest, basis)
    return period_map.multipliers(coefficients, omega, u, tolerance, margin=margin)


def modal_basis(vectors: list[Array]) -> Array:
    """Real columns that span these eigenvectors and their conjugates."""
    return np.column_stack([part for v in vectors for part in (v.real, v.imag) if part.any()])


def _samples(coefficients: Array, count: int, offset: float) -> Array:
    """A real series at equally spaced phases, by FFT: there may be thousands of them."""
    harmonics = len(coefficients) // 2
    half = coefficients[harmonics:]
    if offset:
        half = half * np.exp(2j * np.pi * offset / count * np.arange(harmonics + 1))[:, None]
    finer = 2 * harmonics // count + 1
    return np.fft.irfft(half, finer * count, axis=0, norm="forward")[::finer]


def _sorted_eigenvalues(matrix: Array) -> Array:
    if not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan + 0j)
    values = np.linalg.eigvals(matrix).astype(complex)
    return values[np.argsort(-np.abs(values), kind="stable")]


def _distances(values: Array, previous: Array, margin: float) -> Array:
    """How far each multiplier has moved, or with a margin its modulus."""
    sizes = np.abs(values)
    if margin:
        return np.abs(sizes - np.abs(previous)) / np.maximum(sizes, 1)
    both = np.append(previous, previous.conj())  # a cut may have parted a pair
    return np.abs(values[:, None] - both).min(axis=1) / np.maximum(sizes, 1)


def _allowed(values: Array, tolerance: float, margin: float) -> Array:
    sizes = np.abs(values)
    return np.maximum(tolerance, margin * np.abs(sizes - 1) / np.maximum(sizes, 1))
