"""Lines of a family of several modes: one Chebyshev panel along one amplitude.

The spine is the line from rest along q1. From each of its orbits a line runs both ways along
x_q2 = 2 Re g2, from each orbit of that one along x_q3 = -2 Im g2, and so on for further modes.
An axis is a single panel because the reduced model differentiates the interpolant: its vector
field would jump at a joint.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nlmodes.continuation.stepper import Step, march
from nlmodes.core.arrays import Array
from nlmodes.core.stops import FINISHED, NO_CONVERGENCE, Diverged, Reason, raised
from nlmodes.families import panels
from nlmodes.families.panels import Panel
from nlmodes.families.period import PeriodLaw
from nlmodes.periodic.floquet import FloquetProblem, Pairs
from nlmodes.series import chebyshev, fourier
from nlmodes.systems.field import VectorField
from nlmodes.systems.modes import Mode

FIRST_HARMONICS, MOST_HARMONICS = 4, 48  # the most bounds the memory of a box
_LEAST_STEP, _MOST_STEPS = 0.02, 24  # the step in units of a line's length


class ModalProblem(FloquetProblem):
    """A pair whose share of its linear mode is 1, so that each q is close to a modal amplitude.

    The period cannot follow the further amplitudes, so the first mode's exponent may meet its own
    conjugate. Damping therefore spares the mode alone, as it does for any other.
    """

    def __init__(self, field: VectorField, rest: Array, mode: Mode, *, primary: bool) -> None:
        super().__init__(field, rest, mode, primary=primary)
        self._spared = self._spared[0][:1].copy(), self._spared[1][:1].copy()

    def normalised(self, pairs: Pairs) -> Pairs:
        share = pairs.right[:, pairs.right.shape[1] // 2 + self.primary] @ self._spared[1][0]
        right = pairs.right / share[:, None, None]
        product = (pairs.left * self.times_mass(right)).sum(axis=(1, 2))
        return Pairs(right, pairs.left / product[:, None, None], pairs.kappa)


@dataclass(frozen=True, eq=False)
class Block:
    """Orbits on a grid of any shape, each with the pairs of k modes."""

    orbits: Array  #: (*grid, 2H + 1, n), less the fixed point
    right: Array  #: (*grid, k, 2H + 1, n)
    left: Array  #: likewise, mirrored
    kappa: Array  #: (*grid, k)
    residual: Array  #: (*grid, k)
    omega: Array  #: (*grid,)

    def __getitem__(self, index: Any) -> "Block":
        return Block(*(np.asarray(getattr(self, part.name)[index]) for part in fields(self)))

    def reshaped(self, shape: tuple[int, ...]) -> "Block":
        """With the first axis of the grid split into several."""
        arrays = (getattr(self, part.name) for part in fields(self))
        return Block(*(array.reshape(*shape, *array.shape[1:]) for array in arrays))

    @property
    def harmonics(self) -> int:
        return self.orbits.shape[-2] // 2

    def resized(self, harmonics: int) -> "Block":
        if harmonics == self.harmonics:
            return self
        x, g, w = (fourier.resized(c, harmonics) for c in (self.orbits, self.right, self.left))
        return replace(self, orbits=x, right=g, left=w)

    def panel(self, mode: int, damping: float) -> Panel:
        """Of a block of one orbit."""
        pairs = Pairs(self.right[mode][None], self.left[mode][None], self.kappa[mode][None])
        damped, residual = np.array([damping]), self.residual[mode][None]
        return Panel(np.zeros(1), self.orbits[None], self.omega[None], pairs, damped, residual)


def stacked(blocks: Sequence[Block]) -> Block:
    """Blocks of one shape, along a new first axis."""
    harmonics = max(block.harmonics for block in blocks)
    blocks = [block.resized(harmonics) for block in blocks]
    return Block(*(np.array([getattr(b, part.name) for b in blocks]) for part in fields(Block)))


def combined(lines: Sequence[Panel]) -> Block:
    """Each mode's panel on the same orbits, as one block."""
    harmonics = max(line.harmonics for line in lines)
    lines = [line.resized(harmonics) for line in lines]
    parts = ((p.pairs.right, p.pairs.left, p.pairs.kappa, p.residual) for p in lines)
    right, left, kappa, residual = (np.stack(each, axis=1) for each in zip(*parts, strict=True))
    return Block(lines[0].orbits, right, left, kappa, residual, lines[0].omega)


@dataclass(frozen=True, eq=False)
class Solver:
    """Solves lines for some modes. Every method raises `Diverged`."""

    problems: Sequence[FloquetProblem]
    damping: float  #: see `periodic.floquet`
    tolerance: float
    most_harmonics: int = MOST_HARMONICS

    def at_rest(self, omega: float) -> Block:
        return combined([panels.at_rest(each, omega, FIRST_HARMONICS) for each in self.problems])[0]

    def spine(self, q: Array, law: PeriodLaw) -> Block:
        return self._line(self.at_rest(law.start), q, 0, 1.0, law)

    def line(self, origin: Block, axis: int, q: Array) -> Block:
        """The line through one orbit along a further axis, counted from 1."""
        return self._line(origin, q, (axis + 1) // 2, 1.0 if axis % 2 else 1j, None)

    def lines(self, origin: Block, axis: int, nodes: Sequence[Array]) -> Block:
        """All that grows from one orbit, along `axis` and those after it."""
        line = self.line(origin, axis, nodes[0])
        if len(nodes) == 1:
            return line
        return stacked([self.lines(line[i], axis + 1, nodes[1:]) for i in range(len(nodes[0]))])

    def _line(
        self, origin: Block, q: Array, mode: int, direction: complex, law: PeriodLaw | None
    ) -> Block:
        starts = [origin.panel(j, self.damping) for j in range(len(self.problems))]
        lead = self.along(mode, starts[mode], q, direction=direction, law=law)
        given = lead.orbits, lead.omega
        return combined(
            [lead if j == mode else self.along(j, s, q, given=given) for j, s in enumerate(starts)]
        )

    def along(
        self,
        mode: int,
        start: Panel,
        q: Array,
        *,
        direction: complex | None = None,
        law: PeriodLaw | None = None,
        given: tuple[Array, Array] | None = None,
    ) -> Panel:
        """One mode's pair from q = 0, on orbits that it steers or that are `given` with omega.

        The whole panel is tried at once. Failing that, it is stretched to its length in steps.
        """
        problem, origin = self.problems[mode], int(np.abs(q).argmin())
        found, reach, refusal = start.at(q), 0.0, NO_CONVERGENCE

        def attempt(size: float) -> Step:
            nonlocal found, reach, refusal
            share = min(reach + size, 1.0)
            size = share - reach
            guess = _stretched(found, share * q, share / reach if reach else 0.0, origin)
            if given is not None:
                matrix = chebyshev.interpolation(q, guess.q)
                orbits, omega = (chebyshev.combine(matrix, values) for values in given)
                guess = guess.resized(max(guess.harmonics, orbits.shape[1] // 2))
                guess = replace(guess, orbits=fourier.resized(orbits, guess.harmonics), omega=omega)
            while True:
                try:
                    guess = _corrected(problem, guess, self.tolerance, direction, law, origin)
                except Diverged as failure:
                    refusal = failure.stop
                    return Step(False, size / 2, refusal)
                resolved = problem.tail(guess.pairs).max() <= self.tolerance
                if resolved or guess.harmonics >= self.most_harmonics:
                    break
                guess = guess.resized(fourier.more_harmonics(guess.harmonics))
            found, reach = guess, share
            return Step(True, 2 * size, FINISHED if share == 1 else None)

        with np.errstate(all="ignore"):
            ending = march(attempt, 1.0, smallest=lambda: _LEAST_STEP, most_steps=_MOST_STEPS)
        if ending.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        if ending.stalled:
            raise Diverged(refusal)
        return found


def _corrected(
    problem: FloquetProblem,
    guess: Panel,
    tolerance: float,
    direction: complex | None,
    law: PeriodLaw | None,
    origin: int,
) -> Panel:
    try:
        return panels.correct(
            problem, guess, tolerance, direction=direction, law=law, origin=origin
        )[0]
    except np.linalg.LinAlgError:
        raise Diverged(NO_CONVERGENCE) from None
    except (ArithmeticError, ValueError) as error:  # as from math.sqrt, out of its domain
        raise Diverged(raised(error)) from error


def _stretched(panel: Panel, q: Array, factor: float, origin: int) -> Panel:
    """A guess for a longer panel, on which all that changes does so `factor` times as much."""
    pairs = panel.pairs
    omega, right, left, kappa = (
        values[origin] + factor * (values - values[origin])
        for values in (panel.omega, pairs.right, pairs.left, pairs.kappa)
    )
    return replace(panel, q=q, omega=omega, pairs=Pairs(right, left, kappa))
