"""The state of rest under a preload, followed up from no load."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.progress import Progress
from nlmodes.linalg.definite import Definite
from nlmodes.solids.body import Body
from nlmodes.solids.loads import Preload

# Of a Newton correction, next to the whole displacement. It converges quadratically, so far less
# is left after it.
_TOLERANCE = 1e-7
_ITERATIONS = 12
# Stability is lost if a step fails that adds this part of the load so far, or this part of all.
_SMALLEST_STEP, _SMALLEST_LOAD = 1 / 256, 1e-9
# A step that ends this many times further than its tangent said has jumped to another branch.
_JUMP = 2.0


def settle(
    body: Body, preload: Preload, free: Array, factor: Callable[[Body], Definite]
) -> tuple[Body, Definite]:
    """The body at rest under the preload, and the factors of its tangent stiffness.

    `free` (nodes, 3) marks the unknowns, and `factor` factors a body's tangent stiffness.
    """
    done, step, lucky = 0.0, 1.0, False
    factors: Definite | None = factor(replace(body))  # only one set is held at a time
    body = replace(body, rest=np.zeros(free.shape))
    with Progress("Preload", 1.0, None) as bar:
        while True:
            level = min(done + step, 1.0)
            motion = _predict(body, preload, level, free, factors or factor(body))
            factors = None
            if motion is not None:
                trial, factors = _correct(body, motion, preload, level, free, factor)
            if factors is not None:
                if level == 1:
                    return trial, factors
                body, done, step, lucky = trial, level, step * (2 if lucky else 1), True
                bar.show(done)
            elif level - done > max(_SMALLEST_STEP * done, _SMALLEST_LOAD):
                step, lucky = (level - done) / 2, False
            else:
                raise NlmodesError(
                    f"The structure buckles or snaps through under the preload, at about "
                    f"{100 * level:.3g}% of it: it has no stable rest nearby beyond that. "
                    "Lower the preload, or mesh the buckled shape."
                )


def _stressed(body: Body, preload: Preload, level: float) -> Body:
    return replace(body, initial_stress=None if preload.stress is None else level * preload.stress)


def _predict(
    body: Body, preload: Preload, level: float, free: Array, factors: Definite
) -> Array | None:
    """The linear step to this level of the load; None if it may pass a limit point."""
    motion = np.where(preload.held, level * preload.displacement - np.asarray(body.rest), 0.0)
    residual = level * preload.force - _stressed(body, preload, level).rest_force()

    def along(motion: Array) -> tuple[Array, Array]:
        """The linear and quadratic forces of a motion."""
        both = np.stack([motion, -motion], axis=2)
        ahead, behind = np.moveaxis(body.added_force(both, linear=False), 2, 0)
        whole = body.added_force(both[:, :, :1], linear=True)[:, :, 0]
        return whole - ahead, (ahead + behind) / 2

    if motion.any():
        residual -= along(motion)[0]
    motion[free] = factors.solve(residual[free])
    # The cubic force is left out: along a straight line it is far stiffer than along the path.
    linear, quadratic = (np.vdot(motion, force) for force in along(motion))
    return None if linear + 4 * quadratic < 0 else motion


def _correct(
    start: Body,
    motion: Array,
    preload: Preload,
    level: float,
    free: Array,
    factor: Callable[[Body], Definite],
) -> tuple[Body, Definite | None]:
    """Newton's method. The factors are None if it fails, or passes a state that is unstable."""
    body, moved, converged = _stressed(start, preload, level), motion.copy(), False
    for _ in range(_ITERATIONS):
        body = replace(body, rest=start.rest + moved)
        if (factors := factor(body)).singular:
            break
        if converged:
            return body, factors
        correction = factors.solve((level * preload.force - body.rest_force())[free])
        del factors
        moved[free] += correction
        # Where an initial stress is in balance as it stands, only rounding error moves the body.
        floor = np.finfo(float).eps * np.ptp(body.points, axis=0).max()
        size = abs(start.rest + moved).max() + floor / _TOLERANCE
        converged = abs(correction).max() <= _TOLERANCE * size
        if converged and np.vdot(moved, motion) > _JUMP * np.vdot(motion, motion) + floor**2:
            break
    return body, None
