"""Choosing a linear mode, and saying why when the method does not apply to it."""

import warnings
from dataclasses import replace
from numbers import Complex, Real
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.systems import spectrum
from nlmodes.systems.modes import (
    LinearModes,
    Mode,
    describe,
    describe_state,
    linear_modes,
    modes_at,
)

if TYPE_CHECKING:
    from nlmodes.systems.system import System


def select(system: "System", frequency: float | None) -> Mode:
    """See `modes.select_mode`."""
    if frequency is not None and not (isinstance(frequency, Real) and 0 < frequency < np.inf):
        raise NlmodesError(
            f"frequency must be a positive number, in rad per unit time, not {frequency!r}."
        )
    modes = linear_modes(system)
    _require_stable(system, modes)
    value = _by_frequency(modes, frequency)
    mode = _simple(modes, value)
    slowest = modes.eigenvalues[0]
    if frequency is None and not slowest.imag and slowest.real > value.real * (1 - 1e-6):
        warnings.warn(
            f"The slowest mode is real (eigenvalue {describe(slowest)}), and outlasts the "
            f"oscillatory mode chosen ({describe(value)}). A reduced model may need it too: "
            f"reduce(family, floquet=[{slowest.real:.4g}]).",
            NlmodesWarning,
            stacklevel=4,
        )
    return mode


def nearest(system: "System", target: complex) -> Mode:
    """See `modes.nearest_mode`."""
    if not isinstance(target, Complex) or not 0 < abs(target) < np.inf:
        raise NlmodesError(
            "A mode is named by its frequency (a positive number) or its eigenvalue (a negative "
            f"or complex one), not by {target!r}."
        )
    modes, target = linear_modes(system), complex(target.real, abs(target.imag))
    if target.imag == 0 and target.real > 0:
        return _simple(modes, _by_frequency(modes, target.real))
    values = _candidates(modes, target)
    return _simple(modes, values[np.abs(values - target).argmin()])


def _candidates(modes: LinearModes, target: complex | None) -> Array:
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0]
    if modes.complete or target is None:
        return values
    return spectrum.eigenvalues_near(modes._pencil, target, values)


def _by_frequency(modes: LinearModes, frequency: float | None) -> complex:
    values = _candidates(modes, None if frequency is None else 1j * frequency)
    pairs = values[values.imag > 0]
    if len(pairs) == 0:
        scope = "" if modes.complete else " among the slowest (give a frequency to look further)"
        raise NlmodesError(
            f"The fixed point has no oscillatory mode{scope}: the eigenvalues {_listed(values)} "
            "are real. The method needs a complex pair; check the damping and the parameters."
        )
    return complex(pairs[0 if frequency is None else np.abs(pairs.imag - frequency).argmin()])


def _simple(modes: LinearModes, value: complex) -> Mode:
    found = modes_at(modes, value)[0]
    if len(found) > 1:
        raise NlmodesError(
            f"The eigenvalue {describe(value)} is repeated {len(found)} times, as in a symmetric "
            "structure, so it defines no single mode. Choose another frequency, or break the "
            "symmetry by changing a parameter slightly."
        )
    return found[0]


def _require_stable(system: "System", modes: LinearModes) -> None:
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0]
    place = f"The fixed point ({describe_state(modes.state_names, modes.fixed_point)})"
    smallest = values[np.abs(values).argmin()]
    # Rounding splits a double zero, as of a free body, by the root of the rounding error.
    double = (np.abs(modes.eigenvalues) < 1e-6 * modes._rate).sum() > 1
    zero = abs(smallest) < (1e-6 if double else 1e-10) * modes._rate
    if not zero and not smallest.imag:
        polished = modes_at(modes, smallest)[0][0].eigenvalue
        zero = abs(polished) <= _uncertainty(system, modes, smallest)
    if zero:
        values = np.where(np.abs(values) < max(10 * abs(smallest), 1e-6 * modes._rate), 0, values)
        raise NlmodesError(
            f"{place} has a zero eigenvalue (of {_listed(values)}), so small disturbances do not "
            "all decay. For a grid in absolute angles, use angle differences as states; for a "
            "structure, fix its rigid-body motion or add a linear spring; and if a quantity is "
            "conserved, use it to remove a state."
        )
    if (values.real < -1e-3 * np.abs(values)).all():
        return
    ratios = values.real / np.abs(values)
    weakest = min(values[ratios > ratios.max() - 1e-11], key=abs)
    growth = modes_at(modes, weakest)[0][0].eigenvalue.real
    noise = 1e-10 * abs(weakest) + _uncertainty(system, modes, weakest)
    if growth > noise:
        raise NlmodesError(
            f"{place} is unstable, with eigenvalues {_listed(values[values.real > 0])}. The method "
            "needs a stable one: give a guess near one, or change the parameters."
        )
    if growth >= -noise:
        raise NlmodesError(
            f"{place} is undamped: the eigenvalues {describe(1j * weakest.imag)} have no real "
            "part. The method needs every mode to decay, so add a little linear damping."
        )


def _uncertainty(system: "System", modes: LinearModes, value: complex) -> float:
    """The error in the real part of an eigenvalue that errors in the Jacobian's entries cause.

    Going entry by entry keeps a fast state, or a stiff spring, from hiding a slow decay.
    """
    found, whole = modes_at(modes, value)
    if not whole:
        return 0.0
    mode, field, jacobian = found[0], system.field, sparse.coo_array(modes._pencil.jacobian)
    parts = (mode.left[jacobian.row] * jacobian.data * mode.right[jacobian.col]).real
    error = 1e-15 * np.linalg.norm(parts)
    if not field.jacobian:
        x = modes.fixed_point[None]
        wider = replace(field, scales=3 * field.scales)
        change = field.matrix(wider.jacobians(x)[0] - field.jacobians(x)[0])
        error += 2 * abs((mode.left @ (change @ mode.right)).real)
    return float(error)


def _listed(values: Array) -> str:
    return ", ".join(map(describe, values[:6])) + (", ..." if len(values) > 6 else "")
