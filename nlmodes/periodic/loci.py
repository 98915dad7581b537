"""The equations of a curve of bifurcations, in the plane of frequency and amplitude.

With both parameters free the orbits form a surface, and bifurcations lie where a test function on
it is zero. The test is sampled on a small cross of orbits about a guess. That gives its value and
its gradient with no second derivative of the model, and no solve on the singular orbit itself.

At a fold the surface is edge-on to the plane, so the test is the area that its two tangents span
there. For the other kinds it is the g of `critical`, from which the angle is eliminated.
"""

import math
from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, Diverged
from nlmodes.periodic.critical import CriticalProblem, NullVectors
from nlmodes.periodic.orbit import ForcedProblem, Orbit

# The arm of the cross. Its square is the error of a position, and solves must be far more exact.
_ARM, _SHORTEST_ARM, _EXACTNESS = 2e-4, 2e-6, 1e-5
_MOST_STEPS = 8
_LONGEST_STEP = 0.3  # of Newton's method, in length or in the angle
_REAL = 1e-3  # an angle this near to pi is that of a period doubling
_CROSS = np.array([[0.0, 1.0], [0.0, -1.0], [1.0, 0.0], [-1.0, 0.0]])  # along and across the curve


class Frame(NamedTuple):
    """What is kept with each orbit of the curve, as its `detail`."""

    across: Array  #: (1, D): a tangent of the surface, at right angles to the curve
    angle: float  #: of the multiplier on the unit circle
    null: NullVectors | None = None


class LocusProblem:
    """`Equations` for the folds of a problem with two free parameters, or else other crossings.

    `real` says that the multiplier is +1.
    """

    def __init__(self, problem: ForcedProblem, *, fold: bool, real: bool) -> None:
        self.problem, self.tolerance, self.stress = problem, problem.tolerance, problem.stress
        self.compare, self.remeshed = problem.compare, problem.remeshed
        self._critical = None if fold else CriticalProblem(problem)
        self._reach = max(_ARM / problem.stress, _SHORTEST_ARM)
        # Beside a multiplier of +1 an orbit is hard to find exactly, unless it is rest.
        near_singular = fold or (real and not problem.floor)
        self._arm = self._reach if near_singular else max(self._reach / 8, _SHORTEST_ARM)
        self._exact = _EXACTNESS * self._arm

    def embedded(self, orbit: Orbit, amplitude_fixed: bool) -> Orbit:
        """An orbit that was found with one parameter free. It heads along the other parameter."""
        column = orbit.z.shape[1] - (not amplitude_fixed)
        held = math.log(orbit.amplitude if amplitude_fixed else orbit.omega)
        point, across = np.insert(orbit.z, column, [held, 0.0], axis=1)
        z = np.array([point, np.eye(1, len(point), column)[0]])
        return self.moved_to(orbit._replace(free=2, detail=Frame(across[None], 0.0)), z)

    def start(self, orbit: Orbit, angle: float) -> Orbit:
        """The node at an `embedded` bifurcation, whose multiplier has this angle."""
        near = orbit._replace(detail=orbit.detail._replace(angle=angle))
        return self._newton(np.vstack([orbit.z, orbit.detail.across]), near, False, self._arm / 100)

    def moved_to(self, node: Orbit, z: Array) -> Orbit:
        """The node with a z (2, D) that is very near its own."""
        omega, amplitude = math.exp(z[0, -2]), math.exp(z[0, -1])
        position, heading = z[:, -1].tolist()
        return node._replace(
            z=z, position=position, heading=heading, omega=omega, amplitude=amplitude
        )

    def correct(
        self,
        guess: Array,
        near: Orbit,
        *,
        pinned: bool = False,
        tangent: float = 0.0,
        tolerance: float = 0.0,
    ) -> Orbit:
        """See `Equations.correct`. The tangent is always corrected."""
        z = self._framed(guess[None], near)[0]
        first = self.problem.correct(z, tolerance=0.1 * self._reach)
        last_step = self._reach * (0.01 if tolerance else 0.1 if self._critical else 0.5)
        z = first.z
        if pinned:
            z[0, -1] = guess[0, -1]
        node = self._newton(z, near, pinned, last_step)
        return node._replace(moved=math.hypot(node.moved, first.moved), surprise=first.surprise)

    def correct_all(self, guesses: Array, near: Orbit) -> list[Orbit]:
        """Close guesses take one step each, from two orbits that are all found in one call."""
        z = self._framed(guesses, near).repeat(2, axis=0)
        z[:, 0] += self._arm * np.resize([1.0, -1.0], len(z))[:, None] * z[:, 2]
        orbits, nodes, (_, angle, null) = self._on_surface(z), [], near.detail
        for guess, one, other in zip(guesses, orbits[::2], orbits[1::2], strict=True):
            share = turn = math.inf
            for _ in range(4 * (one.z.shape == other.z.shape)):
                a, b = self._tests([one, other], angle, null)
                share = a.imag / (a.imag - b.imag + 1e-300)
                angle -= (turn := (a + share * (b - a)).real)
                if abs(turn) < self._reach:
                    break
            close = abs(share) * self._arm < 3 * self._reach and abs(turn) < self._reach
            if close and _same_side(angle, near.detail.angle):
                rows = one.z + share * (other.z - one.z)
                near = self._node(one, rows[:2], Frame(rows[2:], angle, null), one.moved)
            else:
                near = self.correct(guess, near)
                _, angle, null = near.detail
            nodes.append(near)
        return nodes

    def curvatures(self, node: Orbit) -> Array:
        """The eigenvalues of the amplitude's second derivatives on the surface, at a node."""
        z = self._framed(node.z[None], node).repeat(7, axis=0)
        steps = np.array([[0, 0], *_CROSS, [1, 1], [-1, -1]]) * 10 * self._arm
        z[:, 0] += steps @ z[0, 1:]
        heights = np.array([orbit.position for orbit in self._on_surface(z)])
        across, along, both = heights[1::2] + heights[2::2] - 2 * heights[0]
        mixed = (both - along - across) / 2
        return np.linalg.eigvalsh([[along, mixed], [mixed, across]])

    def _framed(self, guesses: Array, near: Orbit) -> Array:
        """(m, 3, D): each guess with a unit direction at right angles to its tangent."""
        harmonics = self.problem.harmonics_of(guesses)
        metric = self.problem.metric(harmonics, near.size)
        along = guesses[:, 1] * metric
        across = self.problem.resized(near.detail.across, harmonics) * metric
        across = across - along * ((along @ across[0]) / (along**2).sum(axis=1))[:, None]
        across /= np.linalg.norm(across, axis=1, keepdims=True) * metric
        return np.concatenate([guesses, across[:, None]], axis=1)

    def _on_surface(self, z: Array) -> list[Orbit]:
        tangent = 0.0 if self._critical else self._exact
        return self.problem.correct_all(z, tangent=tangent, tolerance=self._exact)

    def _newton(self, z: Array, near: Orbit, pinned: bool, last_step: float) -> Orbit:
        """From z (3, D). Each step is across the curve, or if `pinned` at a fixed amplitude."""
        problem, arm, position, moved = self.problem, self._arm, z[0, -1], 0.0
        _, angle, null = near.detail
        for _ in range(_MOST_STEPS):
            cross = z[None].repeat(len(_CROSS), axis=0)
            cross[:, 0] += arm * _CROSS @ z[1:]
            orbits = self._on_surface(cross)
            top = max(orbit.harmonics for orbit in orbits)
            points = np.array([problem.resized(orbit.z[:1], top)[0] for orbit in orbits])
            if points.shape[1] != z.shape[1]:
                z = problem.resized(z, top)
                continue
            if self._critical is not None and null is None:
                null = self._critical.null_vectors(orbits[0], angle)
            tests = np.array(self._tests(orbits, angle, null))
            slopes, value = (tests[[2, 0]] - tests[[3, 1]]) / (2 * arm), tests.mean()
            tangents, centre = (points[[2, 0]] - points[[3, 1]]) / (2 * arm), points.mean(axis=0)
            held = (*tangents[:, -1], position - centre[-1]) if pinned else (1.0, 0.0, 0.0)
            (a, b), c = slopes.imag, -value.imag
            step = np.array([c * held[1] - b * held[2], a * held[2] - c * held[0]])
            step /= a * held[1] - b * held[0]
            metric, turn = problem.metric(top, orbits[0].size), (value + slopes @ step).real
            length = math.hypot(np.linalg.norm(step @ tangents * metric), turn)
            if not length < _LONGEST_STEP:
                break
            along = (b * tangents[0] - a * tangents[1]) * math.copysign(1, b) * metric
            along /= np.linalg.norm(along)
            across = tangents[1] * metric - along * (along @ (tangents[1] * metric))
            directions = np.array([along, across / np.linalg.norm(across)]) / metric
            z, angle = np.vstack([centre + step @ tangents, directions]), angle - turn
            moved += float(np.linalg.norm(step @ tangents * metric))
            if length < last_step:
                if not _same_side(angle, near.detail.angle):
                    break
                z[0, -1] = position if pinned else z[0, -1]
                if self._critical is not None:
                    null = self._critical.null_vectors(orbits[0], angle, near=null)
                return self._node(orbits[0], z[:2], Frame(z[2:], angle, null), moved)
        raise Diverged(NO_CONVERGENCE)

    def _tests(self, orbits: list[Orbit], angle: float, null: NullVectors | None) -> list[complex]:
        """The imaginary parts must vanish, and the real parts are what the angle is off by."""
        if self._critical is None or null is None:
            return [1j * _area(orbit) for orbit in orbits]
        tests = [self._critical.test(orbit, angle, null, self._exact) for orbit in orbits]
        if not angle:
            return [1j * test.real for test in tests]
        turned = self._critical.test(orbits[0], angle + self._arm, null, self._exact)
        return [test * self._arm / (turned - tests[0] + 1e-300) for test in tests]

    def _node(self, like: Orbit, z: Array, frame: Frame, moved: float) -> Orbit:
        return self.moved_to(like._replace(moved=moved, detail=frame), z)


def _same_side(angle: float, before: float) -> bool:
    """A real multiplier solves the equations of a torus curve too, so a step must not reach one."""
    return not 0 < before < math.pi - _REAL or math.sin(angle) > 0.4 * math.sin(before)


def _area(orbit: Orbit) -> float:
    z = orbit.z
    return z.item(1, -2) * z.item(2, -1) - z.item(1, -1) * z.item(2, -2)
