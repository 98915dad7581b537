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
from nlmodes.periodic.orbit import LEFT_DOMAIN, Orbit
from nlmodes.response.segment import Segment
from nlmodes.response.subject import Subject, stacked, swings

_SPREAD_POINTS = 8
_MOST_RESONANCES = 24
_NUDGE = 1e-4
_FEW_HARMONICS = 5


def error_estimate(subject: Subject, segments: list[Segment], span: float) -> float:
    """The largest error in peak-to-peak relative to its peak. `span` is the range in log omega.

    On a curve without folds this is the error at a fixed frequency. Beside a fold that means
    nothing, so with folds it is the distance between the curves in a plot of unit width and height.
    """
    points = [point for segment in segments for point in segment.points]
    height = np.nanmax([point.peak_to_peak for point in points]) or 1.0
    folded = any(point.kind == "fold" for point in points)
    full = replace(subject, model=subject.model.system)
    orbits = _checked_orbits(segments, full.eigenvalues)
    # A few harmonics will do for an error that is well above what they leave out.
    for harmonics in (_FEW_HARMONICS, fourier.more_harmonics(max(o.harmonics for o in orbits))):
        try:
            along, off, tail = _displacements(subject, full, orbits, harmonics)
        except Diverged:
            return np.inf
        along, off = along / [[span], [height]], off / [[span], [height]]
        across = np.abs(off[1] * along[0] - off[0] * along[1])
        error = np.max(across / (np.hypot(*along) if folded else np.abs(along[0])))
        if error > 10 * tail:
            break
    return float(error) if np.isfinite(error) else np.inf


def _displacements(
    subject: Subject, full: Subject, orbits: list[Orbit], harmonics: int
) -> tuple[Array, Array, float]:
    """The direction of the curve and the way to the full one, and the tail of the series.

    The first two have rows for log omega and peak-to-peak, and a column an orbit.
    """
    series, slopes = stacked(orbits), stacked(orbits, row=1)
    pairs = subject.full_series(np.array([series, series + _NUDGE * slopes]), harmonics)
    inside = np.isfinite(pairs).all(axis=(0, 2, 3))  # not at the very edge of the family
    if not inside.any():
        raise Diverged(LEFT_DOMAIN)
    here, ahead = pairs[:, inside]
    z = np.empty((len(here), 2, here[0].size + 1))
    z[:, :, :-1] = np.stack([here, (ahead - here) / _NUDGE], axis=1).reshape(len(z), 2, -1)
    z[:, :, -1] = np.array([(orbit.position, orbit.heading) for orbit in orbits])[inside]
    problem = full.problem()
    moved = np.array([problem.linear_step(each)[0] for each in z])
    signals = full.signals(np.concatenate([here, ahead, moved[:, :-1].reshape(here.shape)]))
    size, further, true = swings(signals)[:, 1].reshape(3, -1)
    along = np.array([z[:, 1, -1], (further - size) / _NUDGE])
    off = np.array([moved[:, -1] - z[:, 0, -1], true - size])
    return along, off, float(fourier.tail(here, problem.weights).max())


def _checked_orbits(segments: list[Segment], eigenvalues: Array) -> list[Orbit]:
    """A spread of points, the marked ones, and those at which a full model's mode resonates."""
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
