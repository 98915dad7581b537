"""What the orbits of one mode say of it: limit cycles, stability, and trust in its curves."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.families.atlas import Atlas
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.stability import why_not_attracting

# A multiplier must be this far outside the circle to count. One of a double pair at 1, as a
# symmetry brings, strays by the root of the error of the orbit.
_OUTSIDE, _STRAY = 1e-6, 1e-3
#: The relative errors of frequency and of decay rate past which reading the curve warns.
LARGE_ERRORS = (2e-3, 0.05)


def _signs(atlas: Atlas, rate: Array) -> Array:
    """Of a decay rate at the nodes, with what is within the family's accuracy of zero as zero."""
    pair = atlas.modes[0]
    noise = np.maximum(pair.residual, atlas.tolerance) * abs(pair.mode.eigenvalue)
    return np.sign(rate) * (np.abs(rate) > noise)


def with_exact_zeros(motion: Array, atlas: Atlas, *, free: bool) -> Array:
    """The rows of `free_motion`, with no decay at all in a free family that is conservative."""
    if free and not _signs(atlas, atlas.modes[0].kappa.real).any():
        motion[0], motion[1] = atlas.omega, 0.0
    return motion


def sign_changes(atlas: Atlas, rate: Array) -> Array:
    """The values of q at which a decay rate passes through zero."""
    axis, signs = atlas.axis, _signs(atlas, rate)
    q, signs = axis.nodes[signs != 0], signs[signs != 0]

    def value(at: float) -> float:
        return float(axis.interpolate(rate, np.array([at]))[0])

    changes = np.flatnonzero(signs[1:] != signs[:-1])
    if not len(changes):
        return np.zeros(0)
    from scipy.optimize import brentq  # slow to import

    return np.array([brentq(value, q[i], q[i + 1], xtol=1e-14 * q[i + 1]) for i in changes])


def own_multipliers(atlas: Atlas, *, free: bool) -> Array:
    """Roughly the two multipliers of the mode itself, a row for each orbit."""
    q, kappa = atlas.axis.nodes, atlas.modes[0].kappa
    second = kappa.real + q * np.gradient(kappa.real, q) if free else kappa.conj()
    return np.exp(2 * np.pi * np.column_stack([kappa, second]) / atlas.omega[:, None])


def others_decay(values: Array, own: Array) -> bool:
    """Whether no multiplier but the two nearest to `own` lies outside the unit circle."""
    for value in own:
        values = np.delete(values, np.abs(values - value).argmin())
    return bool(((np.abs(values) <= 1 + _OUTSIDE) | (np.abs(values - 1) < _STRAY)).all())


def doubt(curve: int, errors: Array, motion: Array, accuracy: float) -> str:
    """A warning for the backbone (0) or the damping curve (1), if its errors are large."""
    name, attribute = (("backbone", "frequency_error"), ("damping curve", "decay_error"))[curve]
    if np.isnan(errors).any():
        return (
            f"The {name} could not be checked everywhere, and may be far off where {attribute} is "
            "NaN."
        )
    size = np.abs(motion[curve]).max()
    if errors.max() <= max(LARGE_ERRORS[curve] * size, 10 * accuracy * np.abs(motion[0]).max()):
        return ""
    return (
        f"The {name} is off by about {errors.max():.2g}, where its largest value is {size:.3g}; "
        f"see {attribute}."
    )


def remedy(system: BaseSystem, atlas: Atlas, *, free: bool) -> str:
    """What would give better curves."""
    if not free:
        return 'For a better one, use period="free" or make_invariant(family).'
    if atlas.modes[0].bridges:
        return "It is least sure in the ranges of `bridged`."
    if why_not_attracting(system):
        return "It is exact where the decay rate is zero; elsewhere, check it by simulation."
    return "For a better one, use make_invariant(family)."
