"""The first orbits of the branches that start at a branch point or a period doubling."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from nlmodes.continuation.arcs import TANGENT
from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.periodic.critical import CriticalProblem
from nlmodes.periodic.orbit import ForcedProblem, Orbit
from nlmodes.response import periods
from nlmodes.response.branches import Branches
from nlmodes.response.kinds import PERIOD_DOUBLING
from nlmodes.response.segment import Point

_STEPS = 0.03, 0.006, 0.15  # along the new direction, relative to the orbit, in the order tried
_DIRECTIONS = 12  # tried in the plane of a double bifurcation, which has several branches


def emerging(branches: Branches, point: Point) -> Iterator[Orbit]:
    """Orbits a short way along each new branch, with their tangents."""
    orbit = point.orbit
    if point.kind == PERIOD_DOUBLING:  # over two periods, it is a branch point
        orbit = periods.doubled(orbit)
    problem = branches.problem(orbit.multiple)
    try:
        vectors = CriticalProblem(problem).null_vectors(orbit, 0.0, min(point.crossing, 2)).right
    except Diverged:
        return
    if len(vectors) == 2:
        angles = math.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
        vectors = np.tensordot(np.transpose([np.cos(angles), np.sin(angles)]), vectors, 1)
    for vector in vectors:
        for step in _STEPS:
            with suppress(Diverged):
                new = problem.correct(_guess(problem, orbit, vector, step), tangent=TANGENT)
                whole = periods.least_period(new, problem.weights)[1] == new.multiple
                if whole and new.moved < 0.3:
                    yield new
                    break


def _guess(problem: ForcedProblem, orbit: Orbit, vector: Array, step: float) -> Array:
    """A z that heads along the null vector, at right angles to the old branch."""
    metric = problem.metric(orbit.harmonics, orbit.size)
    old, new = orbit.z[1] * metric, np.append(vector, 0.0) * metric
    new -= old * (old @ new) / (old @ old)
    new /= np.linalg.norm(new) * metric
    z = np.array([orbit.z[0] + step * new, new])
    return problem.resized(z, max(orbit.harmonics, problem.least_harmonics))
