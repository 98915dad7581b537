"""The linearised flow once round a periodic orbit, in equal steps of Radau IIA collocation.

The method is L-stable, so a step may span any number of cycles of a fast mode: such a mode then
dies out, while the motion that slower ones impose on it stays right. E may be singular. The stages
of a step are solved together, and the matrices of many steps are factorised as one batch.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from nlmodes.core.arrays import Array
from nlmodes.linalg import batches
from nlmodes.linalg.factors import is_dense
from nlmodes.native.kernels import kernel
from nlmodes.native.records import unpack
from nlmodes.native.rows import add_product, assign, row
from nlmodes.periodic.operator import Compressed, jacobian_rows, mass_entries
from nlmodes.systems.field import Handle, Model, VectorField, sample_jacobian

# A batch of factors has about so many entries, to fit the processor's cache, but enough steps to
# fill its vector registers.
_BATCH_ENTRIES, _LEAST_BATCH = 60_000, 8
_MOST_KEPT = 40_000_000  # entries of the factors of one period that stay in memory: 320 MB
# Pivots are chosen for a step this much shorter than the fastest time scale. They then lie in E,
# which unlike the Jacobian is the same on every orbit, wherever E has any.
_SHORT = 1e-2


class Cycles(NamedTuple):
    """m orbits, as harmonics 0 and up of real series: c_0 + 2 Re sum of c_k exp(ik omega t)."""

    states: Array  #: (m, H + 1, n), of x - rest
    omega: Array  #: (m,)
    inputs: Array  #: (m, G + 1, n_inputs), or (G + 1, n_inputs) for all

    def chosen(self, rows: Array | slice) -> "Cycles":
        inputs = self.inputs if self.inputs.ndim == 2 else self.inputs[rows]
        return Cycles(self.states[rows], self.omega[rows], inputs)


def multiplier_count(field: VectorField) -> int:
    """How many multipliers an orbit has. An algebraic variable has none."""
    return field.n_states - (0 if field.algebraic is None else field.algebraic.count)


def needs_basis(field: VectorField) -> bool:
    """Whether the multipliers are too many to find them all."""
    return not is_dense(multiplier_count(field))


@cache
def radau(stages: int) -> tuple[Array, Array]:
    """The nodes of Radau IIA, of order 2 stages - 1, and the inverse of its Butcher matrix."""
    nodes = (1 + legendre.legroots([0] * (stages - 1) + [-1, 1]).real) / 2
    powers = np.arange(1, stages + 1)
    slopes = powers * nodes[:, None] ** (powers - 1)
    return nodes, slopes @ np.linalg.inv(nodes[:, None] ** powers)


class _Scheme(NamedTuple):
    """The equations (A^-1 E - h J) X = A^-1 E x of the stages X of a step of length h from x."""

    nodes: Array
    plan: batches.Plan
    of_jacobian: Array  #: (stages nnz,), the places of the entries of J in the plan
    inertia: Array  #: (entries,), A^-1 E
    start: Compressed  #: the right side from x, as rows in the plan's order, columns and entries
    end: Array  #: (n,), where the plan leaves the last stage


class PeriodMap:
    """The linearised flow round the orbits of one field, in units of `field.scales`.

    A field that `needs_basis` takes real columns (n, k) that span its least damped linear modes.
    The search for its k largest multipliers starts from them.
    """

    def __init__(self, field: VectorField, rest: Array, basis: Array | None = None) -> None:
        self.field, self.rest, self.basis = field, np.array(rest, float), basis
        self._mass = mass_entries(field)
        #: The states that E x depends on. The flow forgets the others at once.
        self.held = np.unique(self._mass[1][self._mass[2] != 0])
        self._schemes: dict[int, _Scheme] = {}

    def jacobians(self, cycles: Cycles, orbits: Array, phases: Array) -> Array:
        """The entries (len(phases), nnz) of J at each phase, on the orbit of that index."""
        entries = _jacobians(self.field.handle, self.rest, *_arrays(cycles)[:2], orbits, phases)
        self.field.reraise()
        return entries

    def matrices(self, cycles: Cycles, steps: Array, stages: int) -> tuple[Array, Array]:
        """The flow of the `held` states round each orbit, and that to one step before the end."""
        scales = self.field.scales[self.held]
        blocks = np.zeros((len(steps), 2, self.field.n_states, len(scales)))
        blocks[:, 0, self.held, np.arange(len(scales))] = scales
        for scheme, orbits, factors in self._factors(cycles, steps, stages):
            _advance(scheme.plan, scheme.start, scheme.end, factors, orbits, blocks)
        blocks = blocks[:, :, self.held] / scales[:, None]
        return blocks[:, 0], blocks[:, 1]

    def flow(self, cycle: Cycles, steps: Array, stages: int) -> Callable[[Array], Array]:
        """A function that takes columns of the `held` states round the one orbit of `cycle`."""
        scales, entries = self.field.scales[self.held, None], self._scheme(cycle, stages).inertia
        small = steps[0] * len(entries) <= _MOST_KEPT
        kept = list(self._factors(cycle, steps, stages)) if small else None

        def apply(columns: Array) -> Array:
            block = np.zeros((1, 2, self.field.n_states, columns.shape[1]))
            block[0, 0, self.held] = columns * scales
            for scheme, orbits, factors in kept or self._factors(cycle, steps, stages):
                _advance(scheme.plan, scheme.start, scheme.end, factors, orbits, block)
            return block[0, 0, self.held] / scales

        return apply

    def _factors(
        self, cycles: Cycles, steps: Array, stages: int
    ) -> Iterator[tuple[_Scheme, Array, Array]]:
        """Batches of successive steps: the orbit of each, and its factors."""
        scheme, orbits = self._scheme(cycles, stages), np.arange(len(steps)).repeat(steps)
        given = self.field.handle, self.rest, *_arrays(cycles), steps.astype(np.int64), orbits
        size = _LEAST_BATCH * max(1, _BATCH_ENTRIES // (_LEAST_BATCH * len(scheme.inertia)))
        for first in range(0, len(orbits), size):
            values = _stage_matrices(
                *given, first, size, scheme.nodes, scheme.inertia, scheme.of_jacobian
            )
            self.field.reraise()
            batches.factorise(scheme.plan, values)
            yield scheme, orbits[first : first + size], values

    def _scheme(self, cycles: Cycles, stages: int) -> _Scheme:
        if stages in self._schemes:
            return self._schemes[stages]
        field, (nodes, inverse), (rows, columns, mass) = self.field, radau(stages), self._mass
        n, scales, own = field.n_states, field.scales, jacobian_rows(field)
        phases = np.arange(1.0, 6.0)
        typical = np.nan_to_num(self.jacobians(cycles, np.zeros(5, np.int64), phases)).mean(axis=0)
        masses = np.bincount(rows, np.abs(mass) * scales[columns], n)
        terms = np.bincount(own, np.abs(typical) * scales[field.indices], n)
        length = _SHORT / max((terms[masses > 0] / masses[masses > 0]).max(), cycles.omega[0])
        # Unknown `stages * i + j` is state i at stage j.
        stage = np.arange(stages)[:, None]
        down, across = np.broadcast_arrays(stages * rows + stage[:, None], stages * columns + stage)
        inertia = (inverse[:, :, None] * mass).ravel()
        plan, places = batches.plan(
            np.append(down, stages * own + stage),
            np.append(across, stages * field.indices + stage),
            np.append(inertia, np.tile(-length * typical, stages)),
            scales.repeat(stages),
        )
        start = (
            plan.orders[0, stages * rows + stage].ravel(),
            np.tile(columns, stages).astype(np.uint32),
            np.outer(inverse.sum(axis=1), mass).ravel(),
        )
        self._schemes[stages] = _Scheme(
            nodes,
            plan,
            places[len(inertia) :],
            np.bincount(places[: len(inertia)], inertia, len(plan.columns)),
            start,
            plan.orders[1, stages - 1 :: stages].copy(),
        )
        return self._schemes[stages]


def _arrays(cycles: Cycles) -> tuple[Array, Array, Array]:
    """As kernels take them. Inputs that all orbits share are those of one."""
    states, inputs = (np.ascontiguousarray(a, complex) for a in (cycles.states, cycles.inputs))
    return states, inputs[None] if inputs.ndim == 2 else inputs, np.array(cycles.omega, float)


@kernel
def _jacobians(
    handle: Handle, rest: Array, states: Array, inputs: Array, orbits: Array, phases: Array
) -> Array:
    x, u = np.zeros((len(phases), len(rest))), np.zeros((len(phases), inputs.shape[2]))
    waves = np.ones(max(states.shape[1], inputs.shape[1]), np.complex128)
    for j in range(len(phases)):
        turn, wave = complex(np.cos(phases[j]), np.sin(phases[j])), 2 + 0j
        for k in range(1, len(waves)):
            waves[k] = wave = wave * turn
        for series, out in (states, x), (inputs, u):
            orbit = np.uint64(min(orbits[j], len(series) - 1))
            for k in range(series.shape[1]):
                for i in range(series.shape[2]):
                    term = series[orbit, k, i]
                    out[j, i] += waves[k].real * term.real - waves[k].imag * term.imag
        for i in range(len(rest)):
            x[j, i] += rest[i]
    entries = np.empty((len(phases), len(unpack(Model, handle).indices)))
    sample_jacobian(handle, x, u, entries)
    return entries


@kernel
def _stage_matrices(
    handle: Handle,
    rest: Array,
    states: Array,
    inputs: Array,
    omega: Array,
    steps: Array,
    orbits: Array,
    first: int,
    most: int,
    nodes: Array,
    inertia: Array,
    places: Array,
) -> Array:
    """A^-1 E - h J as a batch, for at most so many steps from `first`. `orbits` has all steps'."""
    count, taken, stages = min(most, len(orbits) - first), 0, len(nodes)
    while taken < first and orbits[first - taken - 1] == orbits[first]:
        taken += 1
    lengths, phases = np.empty(count), np.empty(count * stages)
    owners = np.empty(count * stages, np.int64)
    for step in range(count):
        orbit = orbits[first + step]
        angle = 2 * np.pi / steps[orbit]
        for j in range(stages):
            owners[step * stages + j], phases[step * stages + j] = orbit, (taken + nodes[j]) * angle
        lengths[step], taken = angle / omega[orbit], (taken + 1) % steps[orbit]
    jacobians = _jacobians(handle, rest, states, inputs, owners, phases).ravel()
    values = np.empty((1, len(inertia), count))
    for entry in range(len(inertia)):
        assign(count, row(values, 0, entry), inertia[entry])
    for entry in range(len(places)):
        for step in range(count):
            slope = jacobians[np.uint64(step * len(places) + entry)]
            values[0, places[entry], step] -= lengths[step] * slope
    return values


@kernel
def _advance(
    plan: batches.Plan, start: Compressed, end: Array, factors: Array, orbits: Array, blocks: Array
) -> None:
    """Take a step of `blocks[orbit, 0]` for each column of factors. The last but one goes to 1."""
    rows, columns, entries = start
    stages, count = np.empty((len(plan.diagonal), blocks.shape[3])), blocks.shape[3]
    for step, orbit in enumerate(orbits):
        assign(stages.size, row(stages, 0), 0.0)
        for entry in range(len(entries)):
            state = row(blocks, orbit, 0, columns[entry])
            add_product(count, row(stages, rows[entry]), entries[entry], state)
        batches.solve_one(plan, factors, step, stages)
        if step + 1 == len(orbits) or orbits[step + 1] != orbit:
            assign(len(end) * count, row(blocks, orbit, 1, 0), row(blocks, orbit, 0, 0))
        for i in range(len(end)):
            assign(count, row(blocks, orbit, 0, i), row(stages, end[i]))
