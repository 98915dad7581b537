"""What is said when a fixed point is missing, or may not be the one meant."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.equilibrium import Doubt, Spectrum
from nlmodes.systems.steady import find_steady_state


def describe_state(names: tuple[str, ...], x: Array) -> str:
    """A state as text; of a long one, only the start."""
    if len(x) > 12 and not x.any():
        return f"all {len(x)} states are 0"
    text = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names[:12], x, strict=False))
    return text + (f", ... ({len(x)} states)" if len(x) > 12 else "")


def no_linear_model(system: BaseSystem) -> NlmodesError:
    point, field, names = system._equilibrium, system.field, system.state_names
    place = describe_state(names, point.x)
    # An exception from the user's own code says more than we can.
    (field.jacobians if point.found else field.values)(point.x[None])
    if point.found:
        return NlmodesError(
            f"The Jacobian holds NaN or an infinity at the fixed point ({place}), so it has no "
            "linear modes. Smooth any root, logarithm or division whose argument is zero there."
        )
    if not np.isfinite(point.residual):
        return NlmodesError(
            f"No fixed point was found: the model gives NaN or an infinity at the guess ({place}). "
            "Give a guess at which it is defined."
        )
    with np.errstate(all="ignore"):
        steady = find_steady_state(system)
        nearby = Spectrum.at(field, point.x + 0.1 * point.scales * np.cos(np.arange(len(names))))
    if steady is not None and steady.drift.any():
        return NlmodesError(
            f"No fixed point was found: the Jacobian has a zero eigenvalue, and "
            f"{steady.describe(names)}. Use angle differences as states, or factor the drift out "
            "with nlmodes.without_drift(system), as continue_mode and forced_response do."
        )
    remedy = "Give a better guess, and check that the model can rest with all inputs at zero."
    if nearby is not None and np.abs(nearby.values).min() < 1e-8 * nearby.rate:
        remedy = (
            "The Jacobian has a zero eigenvalue there and nearby, and the model has an unbounded "
            "drift. Check that its constant forces, or its powers, can balance."
        )
    return NlmodesError(
        f"No fixed point was found. The search came nearest at {place}, where the residual, the "
        f"largest |dx/dt|, is {point.residual:.3g}. {remedy}"
    )


def describe_doubt(system: BaseSystem, doubt: Doubt) -> str:
    names, point = system.state_names, system._equilibrium
    place = describe_state(names, point.x)
    if doubt.kind == "unstable guess":
        return (
            f"The origin is an unstable fixed point, so the one at {place} is used. Give a guess "
            "to choose; a tiny one, such as 1e-12, keeps the origin."
        )
    if doubt.kind == "pole":
        return (
            f"The fixed point ({place}) lies across a pole of the model from the guess: f is "
            f"unbounded near {describe_state(names, doubt.x)}. None was found on the guess's side, "
            "as happens past pull-in. If this one is meant, give it as the guess."
        )
    j = int((np.abs(point.x - doubt.x) / point.scales).argmax())
    return (
        f"The fixed point ({place}) is far from the guess, in which {names[j]} = {doubt.x[j]:.6g}. "
        "Check that it is the one meant, and if so give it as the guess."
    )
