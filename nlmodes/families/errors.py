"""How far a family's backbone and damping curve are from those of the true free motion.

Free motion on the mode's invariant manifold satisfies omega E x_theta + q' E x_q = f(x). With x_q
from the free orbit of the same size, that is one more periodic problem. Its solution is right to a
higher order in the damping than any family's, and so serves as the reference.
"""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import Diverged
from nlmodes.families.atlas import Atlas
from nlmodes.families.motion import LEAST_GROWTH, radii
from nlmodes.periodic import hartley
from nlmodes.periodic.free import FreeOrbit, FreeProblem
from nlmodes.series import fourier
from nlmodes.systems import shapes
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import linear_modes, modes_at
from nlmodes.systems.outputs import Output
from nlmodes.systems.swings import output_range

_TOLERANCE = 1e-7  # of the reference; a smaller error is reported as the family's accuracy
_RELEASE = (0.3, 0.08, 0.02, 0.0)  # dampings, over omega, through which a hard reference is reached


def backbone_errors(
    system: BaseSystem, atlas: Atlas, output: Output, curves: Array, nodes: Array
) -> Array:
    """The errors (2, len(nodes)) in frequency and decay rate; NaN where there is no reference.

    `curves` (3, all nodes) holds those two and the amplitude of `output`, at which they compare.
    """
    mode, q = atlas.modes[0].mode, atlas.axis.nodes
    modes = linear_modes(system)
    found = modes_at(modes, modes.eigenvalues[np.abs(modes.eigenvalues - mode.eigenvalue).argmin()])
    siblings = shapes.rebased(system, found[0], [mode.right])[1:] if len(found[0]) > 1 else []
    problem = FreeProblem(system.field, atlas.rest, mode, siblings)
    sizes = np.array([curves[2], radii(system.field, atlas)])
    slopes, growths = np.gradient(curves[:2], q, axis=1), np.gradient(sizes, q, axis=1)
    errors = np.full((2, len(nodes)), np.nan)
    for column, i in enumerate(nodes):
        rows = atlas.orbits.values[i]
        rows = rows[: max(int(np.flatnonzero(rows.any(axis=1)).max()), 8) + 1 | 1]
        try:
            with np.errstate(all="ignore"):
                rates, orbit = _reference(problem, rows, curves[:2, i], atlas.tolerance)
        except (Diverged, ArithmeticError, ValueError):  # the last two from the user's model
            continue
        least, most = output_range(output, atlas.rest, orbit[None])
        reached = (most - least)[0] / 2, abs(_share(problem, orbit))
        # An output that has stopped growing cannot say which orbits to compare.
        steady = growths[:, i] * q[i] > LEAST_GROWTH * sizes[:, i]
        j = int(steady.argmax())
        along = (reached[j] - sizes[j, i]) / growths[j, i] if steady.any() else 0.0
        errors[:, column] = np.abs(rates - curves[:2, i] - slopes[:, i] * along)
    return np.maximum(errors, _blur(q, curves[:2])[:, nodes])


def _blur(q: Array, rates: Array) -> Array:
    """How far the two rates are undefined, since the amplitude changes within a cycle.

    Two fair ways to average over a cycle differ by about a quarter of the curvature of the rate in
    log q, times the square of the decay per radian. The reference is no better than that.
    """
    bend = np.abs(q * np.gradient(q * np.gradient(rates, q, axis=1), q, axis=1))
    ratio = np.abs(rates[1] / rates[0])
    return ratio**2 / 4 * np.array([bend[0], np.maximum(bend[1], ratio * bend[0])])


def _share(problem: FreeProblem, orbit: Array) -> complex:
    """The first harmonic of the linear mode's coordinate."""
    return complex(problem.mode.left @ problem.times_mass(orbit[None, len(orbit) // 2 + 1])[0])


def _reference(
    problem: FreeProblem, rows: Array, rates: Array, accuracy: float
) -> tuple[Array, Array]:
    """The frequency and decay rate of free motion near an orbit, and its Fourier coefficients."""
    c, tolerance = fourier.from_rows(rows), max(_TOLERANCE, accuracy)
    c = c * np.exp(-1j * np.angle(_share(problem, c)) * fourier.grid_of(c).k)[:, None]
    x = c.real - c.imag
    q = float(np.linalg.norm(problem.times_mass(x) @ problem.mode.left))
    orbit = FreeOrbit(q, x, rates[0], rates[1], np.array([x / q] * 3))
    try:
        orbit = problem.correct(orbit, tolerance)
    except Diverged:
        for share in _RELEASE:
            orbit = problem.correct(orbit, tolerance, share * rates[0])
    orbit = problem.framed(orbit, 100 * tolerance, adjoint=False)
    tangent = orbit.frame[0]
    rise, radius = (_share(problem, hartley.to_fourier(h)).real for h in (tangent, orbit.x))
    direction, holding = q * problem.times_mass(tangent), np.zeros(2 * len(problem.siblings))
    for _ in range(2):
        held = holding if problem.held else None
        orbit, holding = problem.step(orbit, tolerance, holding=held, direction=direction)
    if not orbit.error < 0.5:
        raise ArithmeticError
    rates = np.array([orbit.omega, orbit.delta * max(q * rise / radius, LEAST_GROWTH)])
    return rates, hartley.to_fourier(orbit.x)
