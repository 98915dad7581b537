"""A way to a fixed point that neither a limit cycle nor a dip in the residual can trap.

A spring of rate s ties the state to a start, f(x) = s E (x - start), and is slackened. The
solutions form a curve that may fold, but that ends at a fixed point if f points inwards far out.
"""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg.pencil import Pencil
from nlmodes.systems.field import VectorField
from nlmodes.systems.probing import try_jacobians, try_values

_STEPS = 150  # along the curve; without folds, about 15 slacken the spring by its 7 decades
_CORRECTIONS = 4  # Newton steps back to the curve; if more are needed the step was too long


def slacken(field: VectorField, start: Array) -> Array:
    """A state near a fixed point, or else as far as the curve could be followed."""
    if (pencil := pencil_at(field, start)) is None:
        return start
    rate = pencil.rate()
    speed = np.abs(pencil.solver(1.618 * rate)(try_values(field, start[None])[0]) / field.scales)
    # A point of the curve is (x - start) / scales, and then log(s).
    point = np.append(0 * start, np.log(100 * rate * (1 + speed.max())))
    tangent, step = np.append(0 * start, -1.0), 0.5
    for _ in range(_STEPS):
        if (found := _corrected(field, start, point + step * tangent, step)) is None:
            step /= 3
        else:
            point, tangent, step = found[0], found[1] * np.sign(found[1] @ tangent), 1.5 * step
        if step < 1e-5 or not point[-1] > np.log(1e-5 * rate):
            break
    return start + field.scales * point[:-1]


def pencil_at(field: VectorField, x: Array) -> Pencil | None:
    """None where the Jacobian is not finite."""
    entries = try_jacobians(field, x[None])[0]
    return field.pencil(entries) if np.isfinite(entries).all() else None


def _corrected(
    field: VectorField, start: Array, point: Array, step: float
) -> tuple[Array, Array] | None:
    """The nearest point of the curve and its unit tangent; None unless that is close by."""
    allowed = 0.3 * step
    for _ in range(_CORRECTIONS):
        move, spring = field.scales * point[:-1], np.exp(point[-1])
        if (pencil := pencil_at(field, start + move)) is None:
            return None
        solve, pull = pencil.solver(spring), spring * (pencil.mass @ move)
        tangent = np.append(solve(pull) / field.scales, 1.0)
        tangent /= np.linalg.norm(tangent)
        residual = try_values(field, (start + move)[None])[0] - pull
        change = np.append(-solve(residual) / field.scales, 0.0)
        change -= (change @ tangent) * tangent
        size = float(np.linalg.norm(change))
        if not size < allowed:
            return None
        point, allowed = point + change, size / 2
        if size < 1e-3 * min(step, 1.0):
            return point, tangent
    return None
