"""The implicit method, for stiff models and for constraints: what its kernels leave to Python."""

from typing import Any

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Stop
from nlmodes.linalg import batches
from nlmodes.linalg.factors import LU
from nlmodes.native.callbacks import Callback, reraise
from nlmodes.native.kernels import OK, OUTSIDE, RAISED
from nlmodes.native.records import csr, pack
from nlmodes.simulation import radau
from nlmodes.simulation.control import (
    EPSILON,
    RUNNING,
    UNDERFLOW,
    Inputs,
    Integration,
    accept_step,
    halve_step,
    now,
)
from nlmodes.simulation.signals import Signal
from nlmodes.systems.constraints import consistent
from nlmodes.systems.field import VectorField, sample_rhs
from nlmodes.systems.limits import Limits

_JUMP = 1e-3  # the least relative change of u, in a step too short to matter, that is a jump
_NOISE = 30 * EPSILON  # bounds the rounding error of a constraint, against the size of its terms
# The most entries in a row of J, or operations for an entry of its factors, on average, at which
# our kernels beat the blocked ones of LAPACK and SuperLU, with the trips to Python that those take.
_WIDEST = 40
_FAILURES = 3  # in a row, after which the pivots are chosen anew


class Implicit:
    """Advances a run by implicit steps, keeping the Jacobian and its factors while they work.

    The last stage is the new state, so it meets the constraints if E is singular. Blocks of rows
    (t, y, y') are added to `logs`, if given.
    """

    def __init__(
        self,
        field: VectorField,
        signal: Signal,
        run: Integration,
        logs: list[Array] | None = None,
        limits: Limits | None = None,
    ) -> None:
        self.field, self.signal, self.run, self.logs, self.limits = field, signal, run, logs, limits
        n = field.n_states
        self.mass = sparse.csr_array(sparse.eye_array(n) if field.mass is None else field.mass)
        self.inputs = Inputs(signal, radau.NODES)
        self.memory = radau.new_memory(run.clock[0]["rtol"])
        self.jacobian, self.cubic = np.zeros(len(field.indices)), np.zeros((3, n))
        self.scheme: Any = None
        self.failures, self.failed_at = 0, np.nan

    @property
    def limit(self) -> Stop | None:
        """The limit that the last step tried went beyond."""
        index = int(self.memory[0]["limit"])
        return self.limits.stop(index) if self.limits and index >= 0 else None

    def start(self) -> int:
        """The model's status at the present state."""
        run, u = self.run, self.signal.at(np.array([now(self.run)]))
        status = sample_rhs(self.field.handle, run.y[None], u, np.empty((1, len(run.y))))
        reraise()
        run.clock[0]["evaluations"] += 1
        if status == OK and (algebraic := self.field.algebraic) is not None:
            # Solving the constraints magnifies their rounding errors, and no step can do better.
            jacobian = self.field.matrix(self._entries())
            sizes = np.abs(run.y) + run.floors.max() / (4 * EPSILON) * self.field.scales
            noise = (abs(jacobian) @ sizes) * np.random.default_rng(0).normal(size=len(sizes))
            move = algebraic.right @ LU(algebraic.block(jacobian)).solve(algebraic.left.T @ noise)
            np.fmax(run.floors, _NOISE * np.abs(move * run.weights).max(), out=run.floors)
        return self._inside(run.y) if status == OK else status

    def advance(self, attempts: int) -> None:
        """Try this many steps, or fewer if the run ends."""
        run, clock = self.run, self.run.clock[0]
        while attempts > 0 and clock["status"] == RUNNING:
            if self.scheme is None:
                self.scheme = pack(self._scheme())
            log = np.empty((0 if self.logs is None else attempts, 1 + 2 * len(run.y)))
            shared = self.scheme.address, self.memory, tuple(run), self.inputs.source
            status, tried, rows = radau.advance(self.field.handle, *shared, log, attempts)
            attempts -= tried
            if self.logs is not None and rows:
                self._keep(log[:rows])
            if status == RAISED:
                clock["status"] = RAISED
                reraise()
            elif status != OK:
                self._retreat(clock, status)

    def _keep(self, rows: Array) -> None:
        assert self.logs is not None
        if not self.logs:  # f does not give all of y' at the start, but the first step does
            start, y, n = self.run.stops[0], self.run.out[0], len(self.run.y)
            mean = (rows[0, 1 : 1 + n] - y) / (rows[0, 0] - start)
            self.logs.append(np.r_[start, y, 2 * mean - rows[0, 1 + n :]][None])
        self.logs.append(rows)

    def _retreat(self, clock: Any, status: int) -> None:
        """Answer a step that failed although its Jacobian was fresh."""
        self.failures = self.failures + 1 if now(self.run) == self.failed_at else 1
        self.failed_at = now(self.run)
        if status == UNDERFLOW and self.failures == _FAILURES:
            self.scheme = None
        halve_step(clock, status)
        if clock["status"] != RUNNING and self.field.algebraic is not None:
            self._cross_jump(clock, self.inputs.values[0], self.inputs.values[-1])

    def _cross_jump(self, clock: Any, before: Array, after: Array) -> None:
        """Algebraic variables jump with the input, and no step is short enough to follow them."""
        if not (np.abs(after - before) > _JUMP * np.abs(after + before)).any():
            return
        if clock["step"] > 2 * clock["shortest"]:
            clock["status"] = RUNNING
        elif (new := consistent(self.field, self.run.y, after)) is not None:
            clock["status"] = RUNNING if self._inside(new) == OK else OUTSIDE
            if clock["status"] == RUNNING:
                accept_step(self.run, new, 0 * new, 4)
                clock["h"], self.memory["age"] = max(clock["h"], clock["usual"]), -1

    def _inside(self, state: Array) -> int:
        if self.limits is None or not (margins := self.limits.margins(state)).min(initial=0) < 0:
            return OK
        self.memory["limit"] = margins.argmin()
        return OUTSIDE

    def _entries(self) -> Array:
        u = self.signal.at(np.array([now(self.run)]))
        entries = self.field.jacobians(self.run.y[None], u)[0]
        return np.where(np.isfinite(entries), entries, 0.0)

    def _scheme(self) -> radau.Scheme:
        n, self.memory["age"] = self.field.n_states, -1
        limits = self.limits or Limits((), sparse.csr_array((0, n)), np.zeros(0))
        shared = csr(self.mass), self.jacobian, self.cubic, csr(limits.matrix), limits.offsets
        return radau.Scheme(self._planned() or self._in_python(), *shared)

    def _planned(self) -> radau.Matrices | None:
        """Matrices whose pivots are those of the present state and step; None if they are wide."""
        field, mass, n = self.field, self.mass.tocoo(), self.field.n_states
        if len(field.indices) > _WIDEST * n:
            return None
        rows = np.r_[np.repeat(np.arange(n), np.diff(field.indptr)), mass.row]
        shift = radau.SHIFTS[0].real / self.run.clock[0]["h"]
        typical = np.r_[-self._entries(), shift * mass.data]
        plan, places = batches.plan(rows, np.r_[field.indices, mass.col], typical, field.scales)
        if batches.operations(plan) > _WIDEST * len(plan.columns):
            return None
        arrays = np.empty((2, len(plan.columns), 2)), np.empty((2, n, 2))
        return radau.Matrices(plan, places, *arrays, Callback(), Callback())

    def _in_python(self) -> radau.Matrices:
        field, mass, entries, memory = self.field, self.mass, self.jacobian, self.memory[0]
        right, factors = np.zeros((2, field.n_states, 2)), list[LU]()

        def factorise(*_: int) -> None:
            factors.clear()
            for shift in radau.SHIFTS[0].real, radau.SHIFTS[1]:
                matrix = shift / memory["factored"] * mass - field.matrix(entries)
                factors.append(LU(matrix, field.scales))

        def solve(*_: int) -> None:
            with np.errstate(all="ignore"):  # a step that overflows is refused
                right[0, :, 0] = factors[0].solve(right[0, :, 0])
                if right[:, :, 1].any():
                    pair = factors[1].solve(right[0, :, 1] + 1j * right[1, :, 1])
                    right[:, :, 1] = pair.real, pair.imag

        corner = np.zeros(1, int)
        plan, places = batches.plan(corner, corner, np.ones(1), np.ones(1))  # not used
        return radau.Matrices(plan, places, right[:, :0], right, *map(Callback, (factorise, solve)))
