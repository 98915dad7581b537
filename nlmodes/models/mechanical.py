"""Small mechanical models. Each state lists the positions and then the velocities."""

from typing import Any

import numba
import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.models.builtin import builtin, native_field
from nlmodes.native.kernels import OK
from nlmodes.system import System
from nlmodes.systems.field import VectorField


def pendulum(*, m: float = 0.104, L: float = 9.8, g: float = 9.8, b: float = 1.0) -> System:
    """m L^2 phi'' + b phi' + m g L sin(phi) = torque, with the values of Wilson and Sun.

    Parameters
    ----------
    m, L, g, b : float, optional
        The mass, the length, gravity and the damping at the pivot.

    Returns
    -------
    System
        With the states phi and w, its rate, and the input torque.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.models.pendulum().rhs([0, 1]).round(3).tolist()
    [1.0, -0.1]
    """

    def field(values: Array) -> VectorField:
        m, L, g, b = values
        data = [g / L, b / (m * L * L), 1 / (m * L * L)]
        return native_field(_pendulum, _pendulum_jacobian, data, [[1], [0, 1]])

    parameters = {"m": m, "L": L, "g": g, "b": b}
    return builtin("pendulum", field, parameters, ["phi", "w"], ["torque"], positive=["m", "L"])


def _pendulum(x: Any, u: Any, data: Any, out: Any) -> int:
    gravity, drag, gain = numba.carray(data, 3, np.float64)
    out[0] = x[1]
    out[1] = gain * u[0] - gravity * np.sin(x[0]) - drag * x[1]
    return OK


def _pendulum_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    gravity, drag, _ = numba.carray(data, 3, np.float64)
    out[0], out[1], out[2] = 1.0, -gravity * np.cos(x[0]), -drag
    return OK


def duffing(*, damping: float = 0.05, stiffness: float = 1.0, cubic: float = 1.0) -> System:
    """x'' + damping x' + stiffness x + cubic x^3 = force.

    Parameters
    ----------
    damping, stiffness, cubic : float, optional
        A positive `cubic` makes the spring harden, and a negative one soften.

    Returns
    -------
    System
        With the states x and v, and the input force.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.models.duffing(cubic=0.5).rhs([2, 0]).tolist()
    [0.0, -6.0]
    """

    def field(values: Array) -> VectorField:
        return native_field(_duffing, _duffing_jacobian, values, [[1], [0, 1]])

    parameters = {"damping": damping, "stiffness": stiffness, "cubic": cubic}
    return builtin("duffing", field, parameters, ["x", "v"], ["force"])


def _duffing(x: Any, u: Any, data: Any, out: Any) -> int:
    c, k, cubic = numba.carray(data, 3, np.float64)
    out[0] = x[1]
    out[1] = u[0] - c * x[1] - (k + cubic * x[0] * x[0]) * x[0]
    return OK


def _duffing_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    c, k, cubic = numba.carray(data, 3, np.float64)
    out[0], out[1], out[2] = 1.0, -k - 3 * cubic * x[0] * x[0], -c
    return OK


def shaw_pierre(*, damping: float = 0.03, stiffness: float = 3.0, cubic: float = 0.5) -> System:
    """x'' + damping S x' + stiffness S x + (cubic x1^3, 0) = (force, 0), S = [[2, -1], [-1, 2]].

    Parameters
    ----------
    damping, stiffness : float, optional
        Of each of the three dampers and springs that hold the two unit masses between walls.
    cubic : float, optional
        Of the spring between the first mass and its wall.

    Returns
    -------
    System
        With the states x1, x2, v1 and v2, and the input force.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.linear_modes(nm.models.shaw_pierre()).frequencies[:2].round(3).tolist()
    [1.732, 3.0]
    """

    def field(values: Array) -> VectorField:
        columns = [[2], [3], [0, 1, 2, 3], [0, 1, 2, 3]]
        return native_field(_shaw_pierre, _shaw_pierre_jacobian, values, columns)

    parameters = {"damping": damping, "stiffness": stiffness, "cubic": cubic}
    return builtin("shaw_pierre", field, parameters, ["x1", "x2", "v1", "v2"], ["force"])


def _shaw_pierre(x: Any, u: Any, data: Any, out: Any) -> int:
    c, k, cubic = numba.carray(data, 3, np.float64)
    first, second = c * x[2] + k * x[0], c * x[3] + k * x[1]
    out[0], out[1] = x[2], x[3]
    out[2] = u[0] - 2 * first + second - cubic * x[0] * x[0] * x[0]
    out[3] = first - 2 * second
    return OK


def _shaw_pierre_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    c, k, cubic = numba.carray(data, 3, np.float64)
    out[0], out[1] = 1.0, 1.0
    out[2], out[3], out[4], out[5] = -2 * k - 3 * cubic * x[0] * x[0], k, -2 * c, c
    out[6], out[7], out[8], out[9] = k, -2 * k, c, -2 * c
    return OK


def internal_resonance(
    *, c1: float = 0.005, c2: float = 0.01, k1: float = 1.0, k2: float = 4.0, coupling: float = 1.0
) -> System:
    """Two modes in 1:2 resonance.

    x1'' + c1 x1' + k1 x1 + coupling x1 x2 = force, and x2'' + c2 x2' + k2 x2 + coupling x1^2 = 0.

    Parameters
    ----------
    c1, c2, k1, k2 : float, optional
        The damping and the stiffness of each mode.
    coupling : float, optional
        Of the quadratic terms, which pass energy between the modes.

    Returns
    -------
    System
        With the states x1, x2, v1 and v2, and the input force.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.linear_modes(nm.models.internal_resonance()).frequencies[:2].round(3).tolist()
    [1.0, 2.0]
    """

    def field(values: Array) -> VectorField:
        columns = [[2], [3], [0, 1, 2], [0, 1, 3]]
        return native_field(_resonance, _resonance_jacobian, values, columns)

    parameters = {"c1": c1, "c2": c2, "k1": k1, "k2": k2, "coupling": coupling}
    return builtin("internal_resonance", field, parameters, ["x1", "x2", "v1", "v2"], ["force"])


def _resonance(x: Any, u: Any, data: Any, out: Any) -> int:
    c1, c2, k1, k2, coupling = numba.carray(data, 5, np.float64)
    out[0], out[1] = x[2], x[3]
    out[2] = u[0] - c1 * x[2] - (k1 + coupling * x[1]) * x[0]
    out[3] = -c2 * x[3] - k2 * x[1] - coupling * x[0] * x[0]
    return OK


def _resonance_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    c1, c2, k1, k2, coupling = numba.carray(data, 5, np.float64)
    out[0], out[1] = 1.0, 1.0
    out[2], out[3], out[4] = -k1 - coupling * x[1], -coupling * x[0], -c1
    out[5], out[6], out[7] = -2 * coupling * x[0], -k2, -c2
    return OK
