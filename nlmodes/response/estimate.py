"""The error of a reduced curve, found without solving the full model.

A reduced orbit, mapped to full states, leaves a defect in the full equations. One linear solve
turns that into the displacement to the full model's orbit. The frequency is free in this solve and
the displacement is across the curve, so it stays finite at folds.
"""

from dataclasses import replace

import numpy as np

from nlmodes.arrays import Array
from nlmodes.periodic import fourier
from nlmodes.periodic.floquet import Diverged
from nlmodes.periodic.orbit import Orbit
from nlmodes.response.segment import Segment
from nlmodes.response.subject import Subject, swings

_SPREAD_POINTS = 12
_MOST_RESONANCES = 24
_NUDGE = 1e-4


def error_estimate(subject: Subject, segments: list[Segment], span: float) -> float:
    """The largest error in peak-to-peak relative to its peak. `span` is the range in log omega.

    On a curve without folds this is the error at a fixed frequency. Beside a fold that means
    nothing, so with folds it is the distance between the curves in a plot of unit width and height.
    """
    full = replace(subject, model=subject.model.system)
    problem = full.problem()
    points = [point for segment in segments for point in segment.points]
    height = np.nanmax([point.peak_to_peak for point in points])
    folded = any(point.kind == "fold" for point in points)
    errors = []
    for orbit in _checked_orbits(segments, full.eigenvalues):
        harmonics = fourier.more_harmonics(orbit.harmonics)
        c, slope = orbit.z[:, :-1].reshape(2, *orbit.coefficients.shape)
        here, ahead = (subject.full_coefficients(y, harmonics) for y in (c, c + _NUDGE * slope))
        z = problem.packed(here, np.exp(orbit.position))
        z[1, :-1], z[1, -1] = (ahead - here).ravel() / _NUDGE, orbit.heading
        if not np.isfinite(z).all():  # at the very edge of the family
            continue
        try:
            moved = problem.linear_step(z)
        except Diverged:
            return np.inf
        orbits = np.array([here, ahead, moved[0, :-1].reshape(here.shape)])
        size, further, true = swings(full.signals(orbits))[:, 1] / (height or 1.0)
        along = orbit.heading / span, (further - size) / _NUDGE
        off = (moved[0, -1].real - orbit.position) / span, true - size
        across = abs(off[1] * along[0] - off[0] * along[1])
        errors.append(across / (np.hypot(*along) if folded else abs(along[0])))
    return float(np.nan_to_num(np.max(errors), nan=np.inf, posinf=np.inf)) if errors else np.inf


def _checked_orbits(segments: list[Segment], eigenvalues: Array) -> list[Orbit]:
    """A spread of points, the marked ones, and those at which a mode of the full model resonates."""
    points = [point for segment in segments for point in segment.points]
    spread = set(np.linspace(0, len(points) - 1, _SPREAD_POINTS).astype(int).tolist())
    orbits = [p.orbit for i, p in enumerate(points) if i in spread or p.kind in ("fold", "peak")]
    sharp = eigenvalues[-eigenvalues.real < 0.1 * eigenvalues.imag]
    sharp = sharp[np.argsort(-sharp.real / sharp.imag)]
    arcs = [arc for segment in segments for arc in segment.arcs]
    starts, ends = np.array([(arc.start.position, arc.end.position) for arc in arcs]).T
    poles = np.log(np.outer(1 / np.arange(1, 4), sharp.imag)).ravel()[:, None]
    for pole, index in np.argwhere((starts - poles) * (ends - poles) < 0)[:_MOST_RESONANCES]:
        try:
            orbits.append(arcs[index].at(arcs[index].crossing(poles[pole, 0])))
        except Diverged:
            continue
    return sorted(orbits, key=lambda orbit: orbit.position)
