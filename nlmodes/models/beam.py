"""A cantilever of von Karman beam elements."""

from typing import Any

import numba
import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.models.builtin import builtin
from nlmodes.native.kernels import OK, c_function, kernel
from nlmodes.structures.second_order import Force, Structure
from nlmodes.system import System
from nlmodes.systems.field import VectorField

# Beyond this, rounding in the stiffness matrix spoils the first frequency.
MAX_ELEMENTS = 2_000

_points, _WEIGHTS = np.polynomial.legendre.leggauss(5)
_POINTS, _WEIGHTS = (_points + 1) / 2, _WEIGHTS / 2
# The slope at a Gauss point is the chord's, plus these parts of each end's rotation from the chord.
_NEAR, _FAR = 1 - 4 * _POINTS + 3 * _POINTS**2, 3 * _POINTS**2 - 2 * _POINTS


def von_karman_beam(
    elements: int = 10,
    *,
    length: float = 1.0,
    width: float = 1.0,
    thickness: float = 1e-3,
    E: float = 70e9,
    density: float = 2700.0,
    viscosity: float = 1e7,
) -> System:
    """A cantilever with strain energy EA/2 (u' + w'^2/2)^2 + EI/2 w''^2 and C = viscosity K / E.

    The state is (axial, deflection, slope), node by node from the root, and then their rates. The
    input is a uniform transverse load per unit length; the output `tip` is the last deflection.

    Parameters
    ----------
    elements : int, optional
        The number of equal elements, at most 2,000.
    length, width, thickness : float, optional
        Of the beam, whose section is a rectangle.
    E, density, viscosity : float, optional
        Of the material. The defaults are for aluminium, in SI units.

    Returns
    -------
    System
        With 6 states for each element.

    Examples
    --------
    >>> import nlmodes as nm
    >>> round(float(nm.linear_modes(nm.models.von_karman_beam()).frequencies.min()), 2)
    5.17
    """
    count = checks.count(elements, "elements", 1, MAX_ELEMENTS)
    names = [f"{name}_{j + 1}" for j in range(count) for name in ("axial", "deflection", "slope")]
    sizes = {"length": length, "width": width, "thickness": thickness, "E": E, "density": density}
    return builtin(
        "von_karman_beam",
        lambda values: _field(count, *values),
        sizes | {"viscosity": viscosity},
        names + [f"{name}_dot" for name in names],
        ["load"],
        arguments={"elements": count},
        positive=list(sizes),
        outputs={"tip": np.eye(1, 6 * count, 3 * count - 2)[0]},
    )


def _field(
    count: int,
    length: float,
    width: float,
    thickness: float,
    E: float,
    density: float,
    viscosity: float,
) -> tuple[VectorField, Structure]:
    h, area, m = length / count, width * thickness, 3 * count
    s, zero = _POINTS, 0 * _POINTS
    axial = np.array([1 - s, zero, zero, s, zero, zero])
    cubic = 3 * s**2 - 2 * s**3
    across = np.array([zero, 1 - cubic, h * s * (1 - s) ** 2, zero, cubic, h * s**2 * (s - 1)])
    element = density * area * h * ((axial * _WEIGHTS) @ axial.T + (across * _WEIGHTS) @ across.T)
    places = 3 * np.arange(count)[:, None] + np.arange(6)
    rows, columns = np.repeat(places, 6, axis=1).ravel(), np.tile(places, 6).ravel()
    mass = sparse.csr_array((np.tile(element.ravel(), count), (rows, columns)))[3:, 3:]
    mass.eliminate_zeros()
    load = np.bincount(places.ravel(), np.tile(h * across @ _WEIGHTS, count))[3:]

    # K x loses digits to cancellation, so the force holds the linear terms as well.
    structure = Structure.of(mass, sparse.csr_array((m, m)), sparse.csr_array((m, m)), load)
    first = 3 * np.maximum(np.arange(m) // 3 - 1, 0)
    widths = np.minimum(3 * (np.arange(m) // 3 + 2), m) - first
    indices = [np.r_[a : a + w, m + a : m + a + w] for a, w in zip(first, widths, strict=True)]
    data = np.array([count, h, E * area, E * area * thickness**2 / 12, viscosity / E])
    addresses = c_function(_force).address, c_function(_tangent).address
    force = Force(*addresses, data, np.r_[0, np.cumsum(2 * widths)], np.concatenate(indices))
    return structure.field(force), structure


@kernel
def _strains(x: Any, start: int, element: int, h: float) -> tuple[float, float, float, float]:
    """An element's stretch, the slope of its chord, and the rotation of each end from the chord."""
    far = start + 3 * element
    u, w, slope = (x[far - 3], x[far - 2], x[far - 1]) if element else (0.0, 0.0, 0.0)
    chord = (x[far + 1] - w) / h
    return (x[far] - u) / h, chord, slope - chord, x[far + 2] - chord


def _force(x: Any, u: Any, data: Any, out: Any) -> int:
    size, h, EA, EI, lag = numba.carray(data, 5, np.float64)
    count = int(size)
    for element in range(count):
        stretch, chord, near, far = _strains(x, 0, element, h)
        stretch_rate, _, near_rate, far_rate = _strains(x, 3 * count, element, h)
        bent_near, bent_far = near + lag * near_rate, far + lag * far_rate
        moment_near = EI / h * (4 * bent_near + 2 * bent_far)
        moment_far = EI / h * (2 * bent_near + 4 * bent_far)
        pull, shear = EA * lag * stretch_rate, 0.0
        for g in range(5):
            slope = chord + _NEAR[g] * near + _FAR[g] * far
            tension = EA * _WEIGHTS[g] * (stretch + slope * slope / 2)
            pull += tension
            shear += tension * slope
            moment_near += h * tension * slope * _NEAR[g]
            moment_far += h * tension * slope * _FAR[g]
        shear -= (moment_near + moment_far) / h
        k = 3 * element
        out[k], out[k + 1], out[k + 2] = pull, shear, moment_far
        if element:
            out[k - 3] -= pull
            out[k - 2] -= shear
            out[k - 1] += moment_near
    return OK


def _tangent(x: Any, u: Any, data: Any, out: Any) -> int:
    size, h, EA, EI, lag = numba.carray(data, 5, np.float64)
    count = int(size)
    for k in range(18 * (3 * count - 2)):
        out[k] = 0.0
    work = np.zeros((16, 6))
    linear, stiffness, slope_by, strain_by = work[:6], work[6:12], work[12], work[13]
    near_by, far_by = work[14], work[15]
    near_by[1], near_by[2], near_by[4] = 1 / h, 1.0, -1 / h
    far_by[1], far_by[4], far_by[5] = 1 / h, -1 / h, 1.0
    for i in range(6):
        for j in range(6):
            bending = near_by[i] * (2 * near_by[j] + far_by[j]) + far_by[i] * (
                near_by[j] + 2 * far_by[j]
            )
            linear[i, j] = 2 * EI / h * bending
    linear[0, 0] = linear[3, 3] = EA / h
    linear[0, 3] = linear[3, 0] = -EA / h
    for element in range(count):
        stretch, chord, near, far = _strains(x, 0, element, h)
        for i in range(6):
            for j in range(6):
                stiffness[i, j] = 0.0
        for g in range(5):
            slope = chord + _NEAR[g] * near + _FAR[g] * far
            weight, rest = EA * h * _WEIGHTS[g], (1 - _NEAR[g] - _FAR[g]) / h
            slope_by[1], slope_by[2], slope_by[4], slope_by[5] = -rest, _NEAR[g], rest, _FAR[g]
            strain_by[0], strain_by[3] = -1 / h, 1 / h
            for i in range(6):
                for j in range(6):
                    cross = slope * (strain_by[i] * slope_by[j] + slope_by[i] * strain_by[j])
                    own = (stretch + 1.5 * slope * slope) * slope_by[i] * slope_by[j]
                    stiffness[i, j] += weight * (cross + own)
        for i in range(0 if element else 3, 6):
            # A row holds the columns of its node and the neighbours, for x and then for v.
            node = element - 1 + i // 3
            first = max(node - 1, 0)
            width = 3 * (min(node + 2, count) - first)
            start = 18 * max(3 * node - 1, 0) + 2 * width * (i % 3) + 3 * (element - 1 - first)
            for j in range(0 if element else 3, 6):
                out[start + j] += linear[i, j] + stiffness[i, j]
                out[start + width + j] += lag * linear[i, j]
    return OK
