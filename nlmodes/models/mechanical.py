"""Small mechanical models. Each state lists the positions and then the velocities."""

from typing import Any

import numba
import numpy as np

from nlmodes.arrays import Array
from nlmodes.models.builtin import builtin, native_field
from nlmodes.systems.field import VectorField
from nlmodes.systems.native import OK
from nlmodes.systems.system import System


def pendulum(*, m: float = 0.104, L: float = 9.8, g: float = 9.8, b: float = 1.0) -> System:
    """m L^2 phi'' + b phi' + m g L sin(phi) = torque, with the values of Wilson and Sun."""

    def field(values: Array) -> VectorField:
        m, L, g, b = values
        data = [g / L, b / (m * L * L), 1 / (m * L * L)]
        return native_field(_pendulum, _pendulum_jacobian, data, [[1], [0, 1]])

    parameters = {"m": m, "L": L, "g": g, "b": b}
    return builtin("pendulum", field, parameters, ["phi", "w"], ["torque"], positive=["m", "L"])


def _pendulum(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 3, np.float64)
    out[0] = x[1]
    out[1] = p[2] * u[0] - p[0] * np.sin(x[0]) - p[1] * x[1]
    return OK


def _pendulum_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 3, np.float64)
    out[0], out[1], out[2] = 1.0, -p[0] * np.cos(x[0]), -p[1]
    return OK


def duffing(*, damping: float = 0.05, stiffness: float = 1.0, cubic: float = 1.0) -> System:
    """x'' + damping x' + stiffness x + cubic x^3 = force."""

    def field(values: Array) -> VectorField:
        return native_field(_duffing, _duffing_jacobian, values, [[1], [0, 1]])

    parameters = {"damping": damping, "stiffness": stiffness, "cubic": cubic}
    return builtin("duffing", field, parameters, ["x", "v"], ["force"])


def _duffing(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 3, np.float64)
    out[0] = x[1]
    out[1] = u[0] - p[0] * x[1] - (p[1] + p[2] * x[0] * x[0]) * x[0]
    return OK


def _duffing_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 3, np.float64)
    out[0], out[1], out[2] = 1.0, -p[1] - 3 * p[2] * x[0] * x[0], -p[0]
    return OK


def shaw_pierre(*, damping: float = 0.03, stiffness: float = 3.0, cubic: float = 0.5) -> System:
    """x'' + damping S x' + stiffness S x + (cubic x1^3, 0) = (force, 0), S = [[2, -1], [-1, 2]]."""

    def field(values: Array) -> VectorField:
        columns = [[2], [3], [0, 1, 2, 3], [0, 1, 2, 3]]
        return native_field(_shaw_pierre, _shaw_pierre_jacobian, values, columns)

    parameters = {"damping": damping, "stiffness": stiffness, "cubic": cubic}
    return builtin("shaw_pierre", field, parameters, ["x1", "x2", "v1", "v2"], ["force"])


def _shaw_pierre(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 3, np.float64)
    first, second = p[0] * x[2] + p[1] * x[0], p[0] * x[3] + p[1] * x[1]
    out[0], out[1] = x[2], x[3]
    out[2] = u[0] - 2 * first + second - p[2] * x[0] * x[0] * x[0]
    out[3] = first - 2 * second
    return OK


def _shaw_pierre_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 3, np.float64)
    c, k = p[0], p[1]
    out[0], out[1] = 1.0, 1.0
    out[2], out[3], out[4], out[5] = -2 * k - 3 * p[2] * x[0] * x[0], k, -2 * c, c
    out[6], out[7], out[8], out[9] = k, -2 * k, c, -2 * c
    return OK


def internal_resonance(
    *, c1: float = 0.005, c2: float = 0.01, k1: float = 1.0, k2: float = 4.0, coupling: float = 1.0
) -> System:
    """Two modes in 1:2 resonance.

    x1'' + c1 x1' + k1 x1 + coupling x1 x2 = force, and x2'' + c2 x2' + k2 x2 + coupling x1^2 = 0.
    """

    def field(values: Array) -> VectorField:
        columns = [[2], [3], [0, 1, 2], [0, 1, 3]]
        return native_field(_resonance, _resonance_jacobian, values, columns)

    parameters = {"c1": c1, "c2": c2, "k1": k1, "k2": k2, "coupling": coupling}
    return builtin("internal_resonance", field, parameters, ["x1", "x2", "v1", "v2"], ["force"])


def _resonance(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 5, np.float64)
    out[0], out[1] = x[2], x[3]
    out[2] = u[0] - p[0] * x[2] - (p[2] + p[4] * x[1]) * x[0]
    out[3] = -p[1] * x[3] - p[3] * x[1] - p[4] * x[0] * x[0]
    return OK


def _resonance_jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    p = numba.carray(data, 5, np.float64)
    out[0], out[1] = 1.0, 1.0
    out[2], out[3], out[4] = -p[2] - p[4] * x[1], -p[4] * x[0], -p[0]
    out[5], out[6], out[7] = -2 * p[4] * x[0], -p[3], -p[1]
    return OK
