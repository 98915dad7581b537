"""Orbits that last several periods of the input, and whether an arc passes through an orbit."""

import math
from collections.abc import Iterator

import numpy as np

from nlmodes.continuation.arcs import Arc, root
from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.periodic.orbit import ForcedProblem, Orbit

_SAME = 1e-3  # the relative distance within which two orbits are one
_JUNCTION = 1e-3  # the relative size of the odd harmonics at which a doubled branch ends


def _repeated(series: Array, times: int) -> Array:
    """The series (2H + 1, n) of an orbit that is run round so many times."""
    out = np.zeros(((len(series) - 1) * times + 1, series.shape[1]))
    out[::times] = series
    return out


def doubled(orbit: Orbit) -> Orbit:
    """The same orbit and directions, over twice the period."""
    free = orbit.free
    rows = orbit.z[:, :-free].reshape(len(orbit.z), 2 * orbit.harmonics + 1, -1)
    z = np.hstack([[_repeated(row, 2).ravel() for row in rows], orbit.z[:, -free:]])
    return orbit._replace(
        z=z, harmonics=2 * orbit.harmonics, multiple=2 * orbit.multiple, needed=2 * orbit.needed
    )


def least_period(orbit: Orbit, weights: Array) -> tuple[Array, int]:
    """The series of an orbit over its least period, and the periods of the input in that."""
    orders = np.arange(-orbit.harmonics, orbit.harmonics + 1)
    for times in range(orbit.multiple, 1, -1):
        others = orbit.series[orders % times != 0] * weights
        if orbit.multiple % times == 0 and np.linalg.norm(others) < _SAME * orbit.size:
            return orbit.series[orders % times == 0], orbit.multiple // times
    return orbit.series, orbit.multiple


def delayed(series: Array, angle: float) -> Array:
    """The series (..., 2H + 1, n) of an orbit that is started at another phase."""
    top = series.shape[-2] // 2
    turns = angle * np.arange(-top, top + 1)[:, None]
    return np.cos(turns) * series + np.sin(turns) * series[..., ::-1, :]


def copies(orbit: Orbit) -> Iterator[Orbit]:
    """The orbit, started at each of the periods of the input that it lasts."""
    yield orbit
    rows = orbit.z[:, : -orbit.free].reshape(len(orbit.z), 2 * orbit.harmonics + 1, -1)
    for j in range(1, orbit.multiple):
        z = orbit.z.copy()
        z[:, : -orbit.free] = delayed(rows, 2 * math.pi * j / orbit.multiple).reshape(len(z), -1)
        yield orbit._replace(z=z)


def junction(problem: ForcedProblem, arc: Arc[Orbit]) -> float | None:
    """The s at which the odd harmonics vanish, so that a branch meets one of half its period."""
    if problem.multiple % 2:
        return None
    top = arc.start.harmonics

    def odd_part(z: Array) -> Array:
        series = problem.resized(z[:1], top)[0, : -problem.free].reshape(2 * top + 1, -1)
        return (series[(top + 1) % 2 :: 2] * problem.weights).ravel()

    first = odd_part(arc.start.z)
    size = float(np.linalg.norm(first))

    def excess(z: Array) -> float:
        return float(odd_part(z) @ first / size) - min(_JUNCTION * arc.start.size, size / 2)

    if (last := excess(arc.end.z)) > 0:
        return None
    return root(lambda s: excess(arc.guess(s)), (excess(arc.start.z), last), 1e-6)


def met(problem: ForcedProblem, arc: Arc[Orbit], orbit: Orbit) -> Orbit | None:
    """The copy of `orbit` that an arc of orbits of its period passes through, if there is one."""
    reach = 1.2 * arc.length + _SAME
    if abs(orbit.position - arc.start.position) > reach:
        return None
    if abs(math.log(orbit.size / arc.start.size)) > reach:
        return None
    harmonics = max(arc.start.harmonics, arc.end.harmonics)
    metric = problem.metric(harmonics, orbit.size)
    path = arc.guesses(0.0, 0.25, 5)[:, 0] * metric
    for copy in copies(orbit):
        goal = problem.resized(copy.z[:1], harmonics)[0] * metric
        distances = np.linalg.norm(path - goal, axis=1)
        if distances.min() > 0.2 * arc.length + 30 * _SAME:
            continue
        s = 0.25 * float(distances.argmin())
        for _ in range(4):
            point, tangent = arc.guess(s) * metric
            s = min(max(s + (goal - point) @ tangent / (tangent @ tangent) / arc.length, 0.0), 1.0)
        distance = np.linalg.norm(arc.guess(s)[0] * metric - goal)
        same = _SAME + 30 * orbit.residual
        if same / 3 < distance < 0.05 * arc.length + same:  # within the error of the cubic
            try:
                point = problem.resized(arc.at(s).z[:1], harmonics)[0]
            except Diverged:
                continue
            distance = np.linalg.norm(point * metric - goal)
        if distance < same:
            return copy
    return None
