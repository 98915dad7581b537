"""The error of a curve: that of a reduced model, and that of sampling a model with a kink.

A reduced orbit, mapped to full states, leaves a defect in the full equations. One linear solve
turns that into the displacement to the full model's orbit. The parameter is free in this solve and
the displacement is across the curve, so it stays finite at folds.
"""

from contextlib import suppress

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.periodic.orbit import LEFT_DOMAIN, Orbit
from nlmodes.response.kinds import FOLD, PEAK
from nlmodes.response.line import Line
from nlmodes.response.model import NUDGE, ForcedModel, swings
from nlmodes.response.segment import Segment
from nlmodes.series import fourier

# The orbits at which a reduced curve is checked: evenly spread, and at the dropped resonances.
_SPREAD_POINTS, _MOST_RESONANCES = 8, 24
_FEW_HARMONICS = 5  # for each period of the input
# Aliasing by a kink falls with the square of the spacing of the samples, so sampling three times as
# finely shows 8/9 of it. It swings about zero along a curve, so a point takes the largest of these
# neighbours on each side, and a factor of safety.
_FINER, _NEIGHBOURS, _SAFETY = 3, 2, 2.0


def measure_aliasing(segment: Segment, line: Line) -> None:
    """Set the `error` of points to what sampling the model too coarsely does to their amplitude.

    The tail of a series does not show it, since light damping magnifies it many times.
    """
    forced, points = segment.forced, segment.points
    finer = forced.problem(line, points[0].orbit.multiple, _FINER)

    def error(i: int) -> float:
        point, z = points[i], points[i].orbit.z.copy()
        if abs(z[1, -1]) > 0.1:  # away from folds, it is the error at a fixed parameter
            z[1], z[1, -1] = 0.0, 1.0
        with suppress(Diverged):
            moved = finer.linear_step(z)[0]
            signal = forced.signals([point.orbit], moved[:-1].reshape(1, *point.orbit.series.shape))
            change = abs(swings(signal)[0, 0] - point.amplitude) / (point.amplitude or 1.0)
            return float(np.nan_to_num(np.hypot(change, moved[-1] - z[0, -1])))
        return 0.0

    roughest = max(range(len(points)), key=lambda i: (points[i].orbit.needed, points[i].orbit.size))
    if points[roughest].orbit.size and error(roughest) > 3 * forced.tolerance:
        errors = np.pad([error(i) for i in range(len(points))], _NEIGHBOURS)
        for i, point in enumerate(points):
            point.error = _SAFETY * float(errors[i : i + 2 * _NEIGHBOURS + 1].max())


def reduction_error(forced: ForcedModel, segments: list[Segment], line: Line) -> float:
    """The largest error in peak-to-peak of a reduced curve, relative to its peak.

    On a curve without folds this is the error at a fixed parameter. Beside a fold that means
    nothing, so with folds it is the distance between the curves in a plot of unit width and height.
    """
    if forced.parametric:  # rest is exact
        segments = [segment for segment in segments if not segment.main]
    points = [point for segment in segments for point in segment.points]
    height = np.nanmax([0.0, *(point.peak_to_peak for point in points)]) or 1.0
    folded = any(point.kind == FOLD or point.orbit.multiple > 1 for point in points)
    errors = [0.0]
    for multiple in {point.orbit.multiple for point in points}:
        alike = [segment for segment in segments if segment.points[0].orbit.multiple == multiple]
        orbits = _checked_orbits(alike, line, forced.full.eigenvalues)
        most = fourier.more_harmonics(max(orbit.harmonics for orbit in orbits))
        least = max(_FEW_HARMONICS * multiple, orbits[0].multiple * forced.forcing.highest(1e-3))
        # A few harmonics will do for an error that is well above what they leave out.
        for harmonics in (min(least, most), most):
            try:
                along, off, tail = _displacements(forced, line, orbits, harmonics)
            except Diverged:
                return np.inf
            along[1], off[1] = along[1] / height, off[1] / height
            across = np.abs(off[1] * along[0] - off[0] * along[1])
            error = np.max(across / (np.hypot(*along) if folded else np.abs(along[0])))
            if error > 10 * tail:
                break
        errors.append(float(error) if np.isfinite(error) else np.inf)
    return max(errors)


def _displacements(
    forced: ForcedModel, line: Line, orbits: list[Orbit], harmonics: int
) -> tuple[Array, Array, float]:
    """The direction of the curve and the way to the full one, and the tail of the series.

    The first two have rows for the share of the range and for peak-to-peak, and a column an orbit.
    """
    z = forced.lifted(orbits, harmonics)
    inside = np.flatnonzero(np.isfinite(z).all(axis=(1, 2)))
    if not len(inside):
        raise Diverged(LEFT_DOMAIN)
    z, orbits = z[inside], [orbits[i] for i in inside]
    problem = forced.full.problem(line, orbits[0].multiple)
    moved = np.array([problem.linear_step(each)[0] for each in z])
    rows = np.concatenate([z[:, 0], z[:, 0] + NUDGE * z[:, 1], moved])
    series = rows[:, :-1].reshape(len(rows), 2 * harmonics + 1, -1)
    size, further, true = swings(forced.full.signals(3 * orbits, series))[:, 1].reshape(3, -1)
    shares = np.array([line.share(orbit.position) for orbit in orbits])
    along = np.array([z[:, 1, -1] * shares, (further - size) / NUDGE])
    off = np.array([(moved[:, -1] - z[:, 0, -1]) * shares, true - size])
    return along, off, float(fourier.tail(series[: len(z)], problem.weights).max())


def _checked_orbits(segments: list[Segment], line: Line, eigenvalues: Array) -> list[Orbit]:
    """A spread of points, the marked ones, and those at which a full model's mode resonates."""
    points = [point for segment in segments for point in segment.points]
    # The full model's matrix is singular where branches meet.
    points = [p for p in points if p.kind == FOLD or not p.is_bifurcation] or points
    spread = set(np.linspace(0, len(points) - 1, _SPREAD_POINTS).astype(int).tolist())
    orbits = [p.orbit for i, p in enumerate(points) if i in spread or p.kind in (FOLD, PEAK)]
    sharp = eigenvalues[(np.abs(eigenvalues.real) < 0.1 * eigenvalues.imag) & (not line.omega)]
    sharp = sharp[np.argsort(np.abs(sharp.real) / sharp.imag)]
    arcs = [arc for segment in segments for arc in segment.arcs]
    starts, ends = np.array([(arc.start.position, arc.end.position) for arc in arcs]).T
    poles = np.log(np.outer(1 / np.arange(1, 4), sharp.imag)).ravel()[:, None]
    for pole, index in np.argwhere((starts - poles) * (ends - poles) < 0)[:_MOST_RESONANCES]:
        with suppress(Diverged):
            orbits.append(arcs[index].at(arcs[index].crossing(poles[pole, 0])))
    return sorted(orbits, key=lambda orbit: orbit.position)
