"""The linearised flow once round a periodic orbit, in equal steps, and its eigenvalues."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic.propagate import explicit_steps, fastest_rate, inverse_diagonal
from nlmodes.periodic.stages import RADAU, RADAU_NODES, Stages
from nlmodes.systems.field import Handle, VectorField, sample_jacobian
from nlmodes.systems.native import RAISED, kernel

#: Takes the columns of an (n, k) array once round the orbit, in units of `field.scales`.
Flow: TypeAlias = Callable[[Array], Array]

_MOST_EXPLICIT_STEPS = 400  # needed for stability alone; past it, implicit steps are cheaper
_MOST_BLOCKS = 10
_BATCH_ENTRIES = 2_000_000
_KEPT_STATE_STEPS = 150_000  # factors for a whole period are kept up to this size
_MOST_SAMPLES, _JACOBIAN_TAIL = 512, 1e-5  # for the series of a costly Jacobian
_UNKNOWN = np.zeros((0, 0), complex)


class Cycles(NamedTuple):
    """m orbits under one input, as harmonics 0 and up of real series."""

    states: Array  #: (m, H + 1, n), of x - rest
    omega: Array  #: (m,)
    inputs: Array  #: (G + 1, n_inputs)

    def chosen(self, rows: Array | slice) -> "Cycles":
        return Cycles(self.states[rows], self.omega[rows], self.inputs)


@kernel
def _series(half: Array, offset: Array, start: float, spacing: float, count: int) -> Array:
    """offset plus a real series, at `count` equally spaced phases."""
    out = np.empty((count, half.shape[1]))
    for j in range(count):
        for i in range(half.shape[1]):
            out[j, i] = offset[i] + half[0, i].real
        theta = start + j * spacing
        turn, wave = complex(np.cos(theta), np.sin(theta)), 2.0 + 0j
        for k in range(1, len(half)):
            wave *= turn
            for i in range(half.shape[1]):
                out[j, i] += wave.real * half[k, i].real - wave.imag * half[k, i].imag
    return out


@kernel
def _explicit_turns(
    handle: Handle,
    rest: Array,
    divisors: Array,
    cycles: Cycles,
    steps: Array,
    blocks: Array,
    known: Array,
) -> None:
    """Take each of `blocks` (m, n, k) round its orbit in place, by RK4.

    If `known` has rows, they are the harmonics of the Jacobian's entries on the one orbit.
    """
    chunk = 32 if len(divisors) < 100_000 else 2
    entries = np.empty((2 * chunk + 1, len(divisors)))
    unforced, no_input = np.zeros((2 * chunk + 1, len(rest))), np.zeros(cycles.inputs.shape[1])
    lengths, parts = np.empty(chunk), np.ones(chunk, np.int64)
    for i in range(len(blocks)):
        spacing = np.pi / steps[i]
        lengths[:] = 2 * spacing / cycles.omega[i]
        for first in range(0, steps[i], chunk):
            count = min(chunk, steps[i] - first)
            start, points = 2 * first * spacing, 2 * count + 1
            if len(known):
                entries = _series(known, np.zeros(len(divisors)), start, spacing, points)
            else:
                x = _series(cycles.states[i], rest, start, spacing, points)
                u = _series(cycles.inputs, no_input, start, spacing, points)
                if sample_jacobian(handle, x, u, entries) == RAISED:
                    return
            for j in range(points):
                for entry in range(len(divisors)):
                    entries[j, entry] *= divisors[entry]
            h = lengths[:count]
            explicit_steps(handle[3], handle[4], entries, unforced, h, parts, blocks[i])


class PeriodMap:
    """The linearised flow round the orbits of one field.

    basis: real columns (n, k) that span the leading linear modes. With it, only the k largest
    multipliers are found, in the Krylov space that the flow makes of it.
    """

    def __init__(self, field: VectorField, rest: Array, basis: Array | None = None) -> None:
        self.field, self.rest, self.basis = field, np.array(rest, float), basis
        inverse = inverse_diagonal(field)
        self._divisors = None if inverse is None else np.repeat(inverse, np.diff(field.indptr))
        self._stages: Stages | None = None
        self._rate = np.inf
        self._harmonics: dict[bytes, Array] = {}

    def first_steps(self, cycles: Cycles) -> Array:
        """The fewest steps worth trying on each orbit. This call chooses the scheme."""
        field, least = self.field, max(12, cycles.states.shape[1])
        if self._divisors is not None:
            largest = (np.abs(cycles.states[:, 1]) @ (1 / field.scales)).argmax()
            entries = self._jacobians(cycles.states[largest], cycles.inputs, 8, 0.0)
            entries = np.where(np.isfinite(entries), entries * self._divisors, 0.0)
            self._rate = fastest_rate(field.indptr, field.indices, entries, field.scales)
        stable = np.pi * self._rate / cycles.omega
        return np.where(self._explicit(cycles), np.maximum(stable + 1, least), least).astype(int)

    def spectra(self, cycles: Cycles, steps: Array, settled: float) -> tuple[Array, Array]:
        """Eigenvalues (m, k) of the flow in so many steps, largest first, and their doubt.

        The doubt is nonzero only with a basis: it is what the last Arnoldi step still changed.
        That iteration ends at `settled`.
        """
        n, explicit = self.field.n_states, self._explicit(cycles)
        values = np.empty((len(steps), n if self.basis is None else self.basis.shape[1]), complex)
        doubts = np.zeros(values.shape)
        together = np.flatnonzero(explicit & (self.basis is None))
        batch = max(1, _BATCH_ENTRIES // n**2)
        for first in range(0, len(together), batch):
            rows = together[first : first + batch]
            values[rows] = _eigenvalues(self._turns(cycles.chosen(rows), steps[rows], np.eye(n)))
        for i in np.flatnonzero(~explicit | (self.basis is not None)):
            flow = self._flow(cycles.chosen(slice(i, i + 1)), steps[i : i + 1], explicit[i])
            if self.basis is None:
                values[i] = _eigenvalues(flow(np.eye(n))[None])[0]
            else:
                values[i], doubts[i] = _arnoldi(
                    flow, self.basis / self.field.scales[:, None], settled
                )
        return values, doubts

    def _explicit(self, cycles: Cycles) -> Array:
        return np.pi * self._rate <= _MOST_EXPLICIT_STEPS * cycles.omega

    def _jacobians(self, states: Array, inputs: Array, count: int, offset: float) -> Array:
        """At `count` equally spaced phases, which start `offset` of their spacing past zero."""
        phases = 2 * np.pi * offset / count, 2 * np.pi / count, count
        u = _series(inputs, np.zeros(inputs.shape[1]), *phases)
        return self.field.jacobians(_series(states, self.rest, *phases), u)

    def _turns(self, cycles: Cycles, steps: Array, block: Array) -> Array:
        scales, divisors = self.field.scales[:, None], np.asarray(self._divisors)
        blocks = np.repeat((block * scales)[None], len(steps), axis=0)
        common = self.field.handle, self.rest, divisors
        if self.field.costly:
            for i in range(len(steps)):
                one = slice(i, i + 1)
                cycle = cycles.chosen(one)
                known = self._jacobian_series(cycle)
                _explicit_turns(*common, cycle, steps[one], blocks[one], known)
        else:
            _explicit_turns(*common, cycles, steps, blocks, _UNKNOWN)
        self.field.reraise()
        return blocks / scales

    def _jacobian_series(self, cycle: Cycles) -> Array:
        """The harmonics of the Jacobian round one orbit, which serve for any number of steps."""
        field, key = self.field, cycle.omega.tobytes() + cycle.states[0, 1].tobytes()
        if key not in self._harmonics:
            self._harmonics[key] = _UNKNOWN
            sizes = field.scales[field.indices] / np.repeat(field.scales, np.diff(field.indptr))
            count = 2 * cycle.states.shape[1] + 2
            entries = self._jacobians(cycle.states[0], cycle.inputs, count, 0.0)
            while np.isfinite(entries).all() and count <= _MOST_SAMPLES:
                half = np.fft.rfft(entries, axis=0, norm="forward")[:-1]
                heights = np.abs(half * sizes).max(axis=1)
                if heights[-2:].max() < _JACOBIAN_TAIL * heights.max():
                    self._harmonics[key] = np.ascontiguousarray(half)
                    break
                between = self._jacobians(cycle.states[0], cycle.inputs, count, 0.5)
                count *= 2
                entries = np.stack([entries, between], axis=1).reshape(count, -1)
        return self._harmonics[key]

    def _flow(self, cycle: Cycles, steps: Array, explicit: bool) -> Flow:
        if explicit:
            return lambda block: self._turns(cycle, steps, block)[0]
        stages = self._stages = self._stages or Stages(self.field, RADAU)
        count, scales = int(steps[0]), self.field.scales[:, None]
        h = 2 * np.pi / cycle.omega[0] / count
        samples = [self._jacobians(cycle.states[0], cycle.inputs, count, c) for c in RADAU_NODES]
        entries = np.stack(samples, axis=1)
        stages.balance(entries[0, 0], h)
        keep = self.basis is not None and count * len(scales) <= _KEPT_STATE_STEPS
        solvers = [stages.factorise(nodes, h) for nodes in entries] if keep else []

        def flow(block: Array) -> Array:
            e = block * scales
            for i, nodes in enumerate(entries):
                e = stages.step(solvers[i] if keep else stages.factorise(nodes, h), h, e)
            return e / scales

        return flow


def _arnoldi(flow: Flow, start: Array, settled: float) -> tuple[Array, Array]:
    """Block Arnoldi. Returns as many eigenvalues as `start` has columns, and their last change."""
    # One turn first, which gives the linear modes the fast components that they have here.
    block = flow(np.linalg.qr(start)[0])
    count = block.shape[1]
    space = images = block[:, :0]
    values, change = np.full(count, np.inf + 0j), np.full(count, np.inf)
    for _ in range(min(_MOST_BLOCKS, len(block) // count)):
        fresh = np.linalg.qr(np.hstack([space, block]))[0][:, -count:]
        block = flow(fresh)
        space, images = np.hstack([space, fresh]), np.hstack([images, block])
        previous, values = values, _eigenvalues((space.T @ images)[None])[0, :count]
        change = np.abs(np.abs(values) - np.abs(previous))
        if not (change > settled * np.abs(np.abs(values) - 1)).any():
            break
    return values, change


def _eigenvalues(matrices: Array) -> Array:
    """Of each matrix, largest first; NaN where it is not finite."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(matrices.shape[:2], np.nan + 0j)
    values[finite] = np.linalg.eigvals(matrices[finite])
    return values[np.arange(len(values))[:, None], np.argsort(-np.abs(values), kind="stable")]
