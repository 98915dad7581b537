"""A population of planar oscillators, coupled through their mean."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.models.builtin import builtin, native_field
from nlmodes.native.kernels import OK
from nlmodes.native.records import Reals, unpack
from nlmodes.system import System
from nlmodes.systems.definition import MAX_STATES
from nlmodes.systems.field import VectorField

# Beyond this size the first x equation is subtracted from the others. That cancels the mean, and
# leaves a Jacobian with 8 n entries in place of n^2, at the price of a mass matrix.
_MOST_PLAIN = 32


def planar_oscillators(n: int = 10, *, K: float = 1.2, sigma: float = 0.1) -> System:
    """The population of Wilson and Sun, with the state (x_0.., y_0..) and the output `mean_x`.

    With e_j = x_j^2 + y_j^2 - mu_j, mu_j = -4 + 2 s_j / 9 and rho_j = 0.4 - s_j / 30,

        x_j' = -sigma e_j x_j - (1 + rho_j e_j) y_j + K (mean(x) - x_j / 10) + u
        y_j' = -sigma e_j y_j + (1 + rho_j e_j) x_j

    For n = 10, s_j = j, and the coupling is K / 10 times the sum over the others. Any other n
    samples the same population: s_j = 10 (j + 1/2) / n - 1/2.

    Parameters
    ----------
    n : int, optional
        The number of oscillators, at least 3.
    K, sigma : float, optional
        The strength of the coupling, and the rate at which each oscillator decays.

    Returns
    -------
    System
        With 2 n states and the input u.

    Examples
    --------
    >>> import nlmodes as nm
    >>> nm.models.planar_oscillators(50).n_states
    100
    """
    n = checks.count(n, "n", 3, MAX_STATES // 2)
    places = 10 * (np.arange(n) + 0.5) / n - 0.5

    def field(values: Array) -> VectorField:
        data = _Population(values[0], values[1], -4 + 2 * places / 9, 0.4 - places / 30)
        lower = [[j, n + j] for j in range(n)]
        if n <= _MOST_PLAIN:
            return native_field(
                _rhs, _jacobian, data, [[*range(n), n + j] for j in range(n)] + lower
            )
        upper = [list(range(n + 1))] + [[0, j, n, n + j] for j in range(1, n)]
        first = sparse.coo_array((np.ones(n - 1), (range(1, n), [0] * (n - 1))), (2 * n, 2 * n))
        mass = sparse.csr_array(sparse.eye_array(2 * n) - first)
        return native_field(_rhs, _jacobian, data, upper + lower, mass=mass)

    return builtin(
        "oscillators",
        field,
        {"K": K, "sigma": sigma},
        [f"{letter}_{j}" for letter in "xy" for j in range(n)],
        ["u"],
        arguments={"n": n},
        outputs={"mean_x": np.repeat([1 / n, 0.0], n)},
    )


class _Population(NamedTuple):
    K: float
    sigma: float
    mu: Reals
    rho: Reals


def _rhs(x: Any, u: Any, data: Any, out: Any) -> int:
    K, sigma, mu, rho = unpack(_Population, data)
    n = len(mu)
    total = 0.0
    for j in range(n):
        total += x[j]
    drive = K * total / n + u[0]
    shared = drive if n <= _MOST_PLAIN else 0.0
    for j in range(n):
        a, b = x[j], x[n + j]
        excess = a * a + b * b - mu[j]
        growth, turn = -sigma * excess, 1 + rho[j] * excess
        out[j] = (growth - 0.1 * K) * a - turn * b + shared
        out[n + j] = growth * b + turn * a
    if n > _MOST_PLAIN:
        first = out[0]
        for j in range(1, n):
            out[j] -= first
        out[0] += drive
    return OK


def _jacobian(x: Any, u: Any, data: Any, out: Any) -> int:
    K, sigma, mu, rho = unpack(_Population, data)
    n = len(mu)
    plain, share = n <= _MOST_PLAIN, K / n
    lower = n * (n + 1) if plain else 5 * n - 3
    for k in range(lower if plain else n):
        out[k] = share
    first_x = first_y = 0.0
    for j in range(n):
        a, b = x[j], x[n + j]
        excess = a * a + b * b - mu[j]
        growth, turn = -sigma * excess, 1 + rho[j] * excess
        pull_x, pull_y = -2 * (sigma * a + rho[j] * b), 2 * (rho[j] * a - sigma * b)
        by_x, by_y = growth - 0.1 * K + pull_x * a, pull_x * b - turn
        out[lower + 2 * j], out[lower + 2 * j + 1] = turn + pull_y * a, growth + pull_y * b
        if plain or j == 0:
            out[j * (n + 2)], out[j * (n + 1) + n] = by_x + share, by_y
            first_x, first_y = by_x, by_y
        else:
            k = n - 3 + 4 * j
            out[k], out[k + 1], out[k + 2], out[k + 3] = -first_x, by_x, -first_y, by_y
    return OK
