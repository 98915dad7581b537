"""The squid axon of Hodgkin and Huxley (1952), in mV, ms and uA/cm^2, resting near -65 mV."""

from typing import Any

import numba
import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.models.builtin import builtin, native_field
from nlmodes.native.kernels import OK, kernel
from nlmodes.system import System
from nlmodes.systems.field import VectorField

_MEMBRANE = {"C": 1.0, "gNa": 120.0, "gK": 36.0, "gL": 0.3, "ENa": 50.0, "EK": -77.0, "EL": -54.4}


def hodgkin_huxley(*, I: float = 8.0) -> System:  # noqa: E741
    """Hodgkin and Huxley's model of the squid's axon, in mV and ms.

    `with_parameters` also changes C, gNa, gK, gL, ENa, EK and EL.

    Parameters
    ----------
    I : float, optional
        The steady injected current, in uA/cm^2.

    Returns
    -------
    System
        With the states V, m, h and n, and the input current, which adds to `I`.

    Examples
    --------
    >>> import nlmodes as nm
    >>> round(float(nm.linear_modes(nm.models.hodgkin_huxley(I=0)).fixed_point[0]))
    -65
    """

    def field(values: Array) -> VectorField:
        return native_field(_rhs, _jacobian, values, [[0, 1, 2, 3], [0, 1], [0, 2], [0, 3]])

    return builtin(
        "hodgkin_huxley",
        field,
        {"I": I} | _MEMBRANE,
        ["V", "m", "h", "n"],
        ["current"],
        positive=["C"],
        guess=[-65.0, 0.05, 0.6, 0.32],
    )


@kernel
def _ramp(z: float) -> tuple[float, float]:
    """z / (1 - exp(-z)) and its derivative, which are 0 / 0 at z = 0."""
    if abs(z) < 1e-2:
        return 1 + z / 2 + z**2 / 12 - z**4 / 720, 0.5 + z / 6 - z**3 / 180
    below = -np.expm1(-z)
    return z / below, (below - z * (1 - below)) / below**2


@kernel
def _gate(gate: int, V: float) -> tuple[float, float, float, float]:
    """The opening and closing rates of m, h or n (gate 1, 2 or 3), and their derivatives."""
    if gate == 2:
        opening, closing = 0.07 * np.exp(-(V + 65) / 20), 1 / (1 + np.exp(-(V + 35) / 10))
        return opening, closing, -opening / 20, closing * (1 - closing) / 10
    size, middle, top, width = (1.0, 40.0, 4.0, 18.0) if gate == 1 else (0.1, 55.0, 0.125, 80.0)
    ramp, slope = _ramp((V + middle) / 10)
    closing = top * np.exp(-(V + 65) / width)
    return size * ramp, closing, size * slope / 10, -closing / width


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    current, C, gNa, gK, gL, ENa, EK, EL = numba.carray(data, 8, np.float64)
    V, m, h, n = x[0], x[1], x[2], x[3]
    ionic = gNa * m**3 * h * (V - ENa) + gK * n**4 * (V - EK) + gL * (V - EL)
    out[0] = (current + u[0] - ionic) / C
    for gate in range(1, 4):
        opening, closing, _, _ = _gate(gate, V)
        out[gate] = opening * (1 - x[gate]) - closing * x[gate]
    return OK


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    _, C, gNa, gK, gL, ENa, EK, _ = numba.carray(data, 8, np.float64)
    V, m, h, n = x[0], x[1], x[2], x[3]
    out[0] = -(gNa * m**3 * h + gK * n**4 + gL) / C
    out[1] = -3 * gNa * m**2 * h * (V - ENa) / C
    out[2] = -gNa * m**3 * (V - ENa) / C
    out[3] = -4 * gK * n**3 * (V - EK) / C
    for gate in range(1, 4):
        opening, closing, opening_slope, closing_slope = _gate(gate, V)
        out[2 + 2 * gate] = opening_slope * (1 - x[gate]) - closing_slope * x[gate]
        out[3 + 2 * gate] = -opening - closing
    return OK
