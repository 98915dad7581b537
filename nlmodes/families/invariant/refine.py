"""Solve an equation on a disk to a tolerance, adding rings and harmonics as it needs them."""

from typing import Protocol

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, Diverged, Reason, Stop
from nlmodes.families.invariant.disk import DiskSeries, Mesh
from nlmodes.families.invariant.linear import LinearPart

MOST_DEGREE, MOST_HARMONICS = 64, 96  # they bound the cost of one Newton step
_MOST_ENTRIES = 1.6e7  # of the Jacobians and the preconditioner together
_MOST_STEPS = 40  # of Newton's method and of refinement together
_CROWDING_DEGREE = 16  # an error that is still largest at the centre by then is a singularity there

TOO_SHARP = Stop(Reason.TOO_SHARP, "the manifold changes too fast with q to meet the tolerance")
TOO_RICH = Stop(Reason.UNRESOLVED, "the manifold needs too many harmonics to meet the tolerance")


class Equation(Protocol):
    @property
    def part(self) -> LinearPart: ...

    @property
    def crowds(self) -> bool:
        """Whether rings may be crowded at the centre, where resonances leave a singularity."""

    def residual(self, series: DiskSeries) -> Array:
        """The relative, weighted residual at each point of all rings but the first."""

    def improve(self, series: DiskSeries, residual: Array, goal: float) -> DiskSeries:
        """One Newton step, which need not bring the residual below `goal`."""


def ring_sizes(residual: Array) -> Array:
    return np.sqrt(np.square(residual).sum(axis=2).mean(axis=1))


def refine(equation: Equation, series: DiskSeries, tolerance: float) -> tuple[DiskSeries, float]:
    """The solution, and its largest residual between the points of its mesh. Raises `Diverged`."""

    def size(series: DiskSeries) -> float:
        return float(ring_sizes(equation.residual(series)).max())

    previous, stalls, fresh = np.inf, 0, True
    for _ in range(_MOST_STEPS):
        mesh, residual = series.mesh, equation.residual(series)
        on_mesh = float(ring_sizes(residual).max())
        around = size(series.refined(harmonics=mesh.harmonics + max(3, mesh.harmonics // 3)))
        finer = series.refined(degree=3 * mesh.degree // 2 + 1)
        profile = ring_sizes(equation.residual(finer))
        between = float(profile.max())
        if max(on_mesh, around, between) <= tolerance:
            return series, max(on_mesh, around, between)
        stalled = not fresh and on_mesh > 0.7 * previous
        stalls += stalled
        if stalls > 3 or (stalled and on_mesh > 0.03):
            raise Diverged(NO_CONVERGENCE if on_mesh > 1e-4 else TOO_SHARP)
        degree, harmonics, power = mesh.degree, mesh.harmonics, mesh.power
        if around > max(tolerance, 2 * on_mesh):
            harmonics = _enough(harmonics, around, tolerance, MOST_HARMONICS, TOO_RICH)
        if between > max(tolerance, 2 * on_mesh) or (stalled and harmonics == mesh.harmonics):
            central = finer.mesh.r[1 + profile.argmax()] < 0.15 * mesh.radius
            if central and power == 1 and degree >= _CROWDING_DEGREE and equation.crowds:
                power = 2
            degree = _enough(degree, max(between, on_mesh), tolerance, MOST_DEGREE, TOO_SHARP)
        fresh = (degree, harmonics) != (mesh.degree, mesh.harmonics)
        if fresh:
            each = len(equation.part.field.indices) + len(equation.part.eigenvalues) * degree
            if degree * (2 * harmonics + 1) * each > _MOST_ENTRIES:
                raise Diverged(TOO_SHARP if degree > mesh.degree else TOO_RICH)
            series = series.on(Mesh(mesh.radius, degree, harmonics, power))
            residual = equation.residual(series)
        previous, fresh = float(ring_sizes(residual).max()), False
        series = equation.improve(series, residual, 0.2 * tolerance)
    raise Diverged(NO_CONVERGENCE)


def _enough(terms: int, error: float, tolerance: float, most: int, failure: Stop) -> int:
    """The terms at which a geometric series with this error would meet the tolerance."""
    wanted = terms * np.log(0.3 * tolerance) / np.log(min(error, 0.5))
    if terms >= most or (terms >= most // 3 and wanted > 1.5 * most):
        raise Diverged(failure)
    return int(min(max(wanted + 1, 1.15 * terms + 2), 1.6 * terms + 1, most))
