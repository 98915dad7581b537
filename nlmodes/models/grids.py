"""Classical swing models of power grids."""

import json
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.models.builtin import builtin, native_field
from nlmodes.native.kernels import OK
from nlmodes.native.records import Reals, Reals2, unpack
from nlmodes.system import System
from nlmodes.systems.field import VectorField


def swing_network(
    *, H: Any, D: Any, E: Any, Pm: Any, G: Any, B: Any, omega0: float, delta0: Any = None
) -> System:
    """m machines joined by the reduced admittance matrix G + iB, in per unit.

        (2 H_i / omega0) w_i' = Pm_i + u_i - D_i w_i / omega0 - Pe_i
        Pe_i = sum_j E_i E_j (G_ij cos(delta_i - delta_j) + B_ij sin(delta_i - delta_j))

    The state is (phi_12..phi_1m, w_1..w_m): phi_1j = delta_1 - delta_j, and w_i is the speed less
    omega0, in rad/s. The parameters are H_1.., D_1.., E_1.. and Pm_1..

    Parameters
    ----------
    H : array_like, shape (m,)
        The inertia constants, in seconds.
    D, E, Pm : float or array_like, shape (m,)
        The damping, the internal voltages and the mechanical powers.
    G, B : array_like, shape (m, m)
        The conductances and susceptances between the internal nodes.
    omega0 : float
        The synchronous speed, in rad/s.
    delta0 : array_like, shape (m,), optional
        A guess of the angles at rest. Default: zero.

    Returns
    -------
    System
        With 2 m - 1 states, and a change of power for each machine as its inputs.

    Examples
    --------
    >>> import nlmodes as nm
    >>> G, B = [[0, 0], [0, 0]], [[-2, 2], [2, -2]]
    >>> pair = nm.models.swing_network(H=[5, 5], D=5, E=1, Pm=[1, -1], G=G, B=B, omega0=377)
    >>> nm.linear_modes(pair).fixed_point[:1].round(4).tolist()  # 30 degrees
    [0.5236]
    """
    given = {"H": H, "D": D, "E": E, "Pm": Pm, "G": G, "B": B, "omega0": omega0, "delta0": delta0}
    arrays = _checked(given)
    return _network("swing_network", arrays, {key: a.tolist() for key, a in arrays.items()})


def ieee9(*, fault: bool = False) -> System:
    """The 3-machine, 9-bus system of Anderson and Fouad, with D = H, at 60 Hz.

    Parameters
    ----------
    fault : bool, optional
        True gives the system during a solid three-phase fault at bus 7. That one has no fixed
        point: simulate it from the fixed point of `ieee9()`.

    Returns
    -------
    System
        A `swing_network` of 5 states.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.linear_modes(nm.models.ieee9()).frequencies[:2].round(2).tolist()
    [8.69, 13.36]
    """
    case = _case("ieee9")
    if fault:
        case |= case["fault_at_bus7"]
    return _network("ieee9", _checked(case), {"fault": bool(fault)})


def new_england() -> System:
    """The 10-machine, 39-bus New England system, with D = H, at 60 Hz.

    Returns
    -------
    System
        A `swing_network` of 19 states.

    Examples
    --------
    >>> import nlmodes as nm
    >>> len(nm.linear_modes(nm.models.new_england()).frequencies)
    9
    """
    return _network("new_england", _checked(_case("new_england")), {})


def _case(name: str) -> dict[str, Any]:
    return json.loads((resources.files(__package__) / f"{name}.json").read_text("utf-8"))


def _checked(given: dict[str, Any]) -> dict[str, Array]:
    inertia = checks.real_array(given["H"], "H")
    if inertia.ndim != 1 or len(inertia) < 2:
        raise NlmodesError("H must list the inertia constants of two or more machines.")
    m, arrays = len(inertia), {"H": inertia}
    for key in "D", "E", "Pm", "delta0":
        value = 0.0 if key == "delta0" and given[key] is None else given[key]
        arrays[key] = checks.real_array([value] * m if np.isscalar(value) else value, key, (m,))
    for key, shape in ("G", (m, m)), ("B", (m, m)), ("omega0", ()):
        value = given[key].toarray() if hasattr(given[key], "toarray") else given[key]
        arrays[key] = checks.real_array(value, key, shape)
    if arrays["omega0"] <= 0:
        raise NlmodesError("omega0 must be the synchronous speed in rad/s, such as 2 * pi * 60.")
    return arrays


def _network(name: str, arrays: dict[str, Array], arguments: dict[str, Any]) -> System:
    m = len(arrays["H"])
    machines = range(1, m + 1)

    def field(values: Array) -> VectorField:
        H, D, E, Pm = values.reshape(4, m)
        gain = arrays["omega0"] / (2 * H)
        weights = np.outer(gain * E, E)
        data = _Network(gain, gain * Pm, D / (2 * H), weights * arrays["G"], weights * arrays["B"])
        columns = [[m - 1, m - 1 + j] for j in range(1, m)]
        columns += [[*range(m - 1), m - 1 + i] for i in range(m)]
        return native_field(_rhs, _jacobian, data, columns, n_inputs=m)

    return builtin(
        name,
        field,
        {f"{key}_{i}": arrays[key][i - 1] for key in ("H", "D", "E", "Pm") for i in machines},
        [f"phi_1{j}" for j in machines[1:]] + [f"w_{i}" for i in machines],
        [f"dPm_{i}" for i in machines],
        arguments=arguments,
        positive=[f"H_{i}" for i in machines],
        guess=np.concatenate([arrays["delta0"][0] - arrays["delta0"][1:], np.zeros(m)]),
    )


class _Network(NamedTuple):
    """The terms of w_i', each already divided by the machine's inertia."""

    gain: Reals
    drive: Reals
    drag: Reals
    G: Reals2
    B: Reals2


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    network = unpack(_Network, data)
    m = len(network.gain)
    cos, sin = np.empty(m), out  # the angle rows and the first speed row are written last
    cos[0], sin[0] = 1.0, 0.0
    for j in range(1, m):
        cos[j], sin[j] = np.cos(x[j - 1]), -np.sin(x[j - 1])
    for i in range(m - 1, -1, -1):
        G, B = network.G[i], network.B[i]
        real = imaginary = 0.0
        for j in range(m):
            real += G[j] * cos[j] - B[j] * sin[j]
            imaginary += G[j] * sin[j] + B[j] * cos[j]
        supplied = network.drive[i] + network.gain[i] * u[i] - network.drag[i] * x[m - 1 + i]
        out[m - 1 + i] = supplied - (cos[i] * real + sin[i] * imaginary)
    for j in range(1, m):
        out[j - 1] = x[m - 1] - x[m - 1 + j]
    return OK


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    network = unpack(_Network, data)
    m = len(network.gain)
    cos, sin = np.empty(m), np.empty(m)
    cos[0], sin[0] = 1.0, 0.0
    for j in range(1, m):
        cos[j], sin[j] = np.cos(x[j - 1]), -np.sin(x[j - 1])
        out[2 * j - 2], out[2 * j - 1] = 1.0, -1.0
    for i in range(m):
        G, B = network.G[i], network.B[i]
        row, total = 2 * (m - 1) + i * m, 0.0
        for j in range(m):
            apart_sin, apart_cos = (
                sin[i] * cos[j] - cos[i] * sin[j],
                cos[i] * cos[j] + sin[i] * sin[j],
            )
            slope = G[j] * apart_sin - B[j] * apart_cos if j != i else 0.0
            total += slope
            if j > 0:
                out[row + j - 1] = slope
        if i > 0:
            out[row + i - 1] = -total
        out[row + m - 1] = -network.drag[i]
    return OK
