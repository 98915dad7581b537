"""Whether a fixed point attracts, which a forced family needs and a free one does not."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from nlmodes.core.arrays import Array
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import LinearModes, describe, describe_state, linear_modes, modes_at

# An eigenvalue below this share of the model's rate is zero. Rounding splits a double zero, as of
# a free body, by the root of the rounding error.
_ZERO, _DOUBLE_ZERO = 1e-10, 1e-6
_PLAIN_DAMPING = 1e-3  # a damping ratio that no error in the Jacobian could fake


def why_not_attracting(system: BaseSystem) -> str:
    """A sentence on why small disturbances do not all decay; empty if they do."""
    modes = linear_modes(system)
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0]
    place = f"The fixed point ({describe_state(modes.state_names, modes.fixed_point)})"
    smallest = values[np.abs(values).argmin()]
    zero = abs(smallest) < zero_level(modes)
    if not zero and not smallest.imag:
        polished = modes_at(modes, smallest)[0][0].eigenvalue
        zero = abs(polished) <= _uncertainty(system, modes, smallest)
    if zero:
        small = np.abs(values) < max(10 * abs(smallest), _DOUBLE_ZERO * modes._rate)
        return (
            f"{place} has a zero eigenvalue (of {listed(np.where(small, 0, values))}), so small "
            "disturbances do not all decay."
        )
    if (values.real < -_PLAIN_DAMPING * np.abs(values)).all():
        return ""
    ratios = values.real / np.abs(values)
    weakest = min(values[ratios > ratios.max() - 1e-11], key=abs)
    growth = modes_at(modes, weakest)[0][0].eigenvalue.real
    noise = _ZERO * abs(weakest) + _uncertainty(system, modes, weakest)
    if growth > noise:
        return f"{place} is unstable, with eigenvalues {listed(values[values.real > 0])}."
    if growth >= -noise:
        pair = describe(1j * weakest.imag)
        return f"{place} is undamped: the eigenvalues {pair} have no real part."
    return ""


def zero_level(modes: LinearModes) -> float:
    """The size below which an eigenvalue counts as zero."""
    double = (np.abs(modes.eigenvalues) < _DOUBLE_ZERO * modes._rate).sum() > 1
    return (_DOUBLE_ZERO if double else _ZERO) * modes._rate


def _uncertainty(system: BaseSystem, modes: LinearModes, value: complex) -> float:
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


def listed(values: Array) -> str:
    return ", ".join(map(describe, values[:6])) + (", ..." if len(values) > 6 else "")
