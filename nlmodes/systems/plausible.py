"""Whether a state at which a search ended is a fixed point, and the one that the user meant."""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.systems.field import VectorField
from nlmodes.systems.homotopy import pencil_at
from nlmodes.systems.probing import try_values

# The largest residual of an equation, as a share of its terms. Newton's method leaves far less,
# unless the model itself is computed roughly.
_CANCELLED = 1e-7
_PROBES = 6  # states at which the size of the terms is sampled
_FAR = 20  # the farthest from the guess, in scales, that a fixed point lies without a warning
_SAMPLES = 33  # on the way from the guess; each closer look is 16 times as fine
_LOOKS = 7
# The least growth of f over those looks that shows a pole. A simple one gives 2e8, a root 1e4.
_POLE_GROWTH = 3e3


def term_sizes(field: VectorField, x: Array, reach: Array) -> Array:
    """The largest |f| of each equation within `reach` of x; infinite where f is never defined."""
    moves = np.random.default_rng(0).uniform(-1, 1, (_PROBES // 2, len(x))) * reach
    values = np.abs(try_values(field, x + np.vstack([moves, -moves])))
    return np.nan_to_num(np.fmax.reduce(values, axis=0), nan=np.inf, posinf=np.inf)


def is_balanced(field: VectorField, x: Array, terms_at_guess: Array) -> bool:
    """Whether the terms of each equation cancel. They do not where the state runs off for ever."""
    f = np.abs(try_values(field, x[None])[0])
    if not f.any():
        return True
    if (pencil := pencil_at(field, x)) is None:
        return False
    # A bounded term, as a sine, is far smaller than its slope times a large state.
    reach = np.maximum(field.scales, np.abs(x))
    terms = np.minimum(abs(pencil.jacobian) @ reach, term_sizes(field, x, reach))
    if not (f <= _CANCELLED * terms).all():
        return False
    if (f <= _CANCELLED * terms_at_guess).all():
        return True
    # The residual is small only beside the terms of a huge state. That is right if a move as
    # small would remove it, and wrong if no move would, as along a drift.
    return bool((np.abs(pencil.solver(0.0)(f)) <= 1e-3 * _CANCELLED * reach).all())


def is_far(field: VectorField, guess: Array, x: Array, scales: Array) -> bool:
    """Whether x, with these `scales`, is far from the guess, at which `field` is scaled."""
    sizes, distance = np.maximum(field.scales, np.abs(guess)), np.abs(x - guess)
    if (distance > _FAR * np.maximum(sizes, scales)).any():
        return True
    # Far out the model may be linear, and its scales as large as x. Then it counts whether the
    # linear model at the guess points that far.
    if (distance / sizes).max() < _FAR**1.5 or (pencil := pencil_at(field, guess)) is None:
        return False
    step = pencil.solver(0.0)(try_values(field, guess[None])[0])
    return bool((distance / sizes).max() > _FAR * np.abs(step / sizes).max())


def pole_between(field: VectorField, guess: Array, x: Array) -> Array | None:
    """A state on the straight way from the guess to x at which f is unbounded, if there is one."""

    def along(places: Array) -> Array:
        return np.nan_to_num(try_values(field, guess + np.outer(places, x - guess)))

    if not np.isfinite(try_values(field, guess[None])).all():
        return None  # such a guess lies on no side
    places = np.linspace(0, 1, _SAMPLES)
    values = along(places)
    sizes = np.abs(values).max(axis=0) + 1e-300
    # High differences remove the smooth terms, behind which a weak pole would hide.
    bumps = np.abs(np.diff(values, 4, axis=0)) / sizes
    for start in np.argsort(-bumps.max(axis=1))[:3]:
        row, ends = int(bumps[start].argmax()), places[[start, start + 4]]
        for _ in range(_LOOKS + 1):
            closer = np.linspace(ends[0], ends[1], _SAMPLES)
            f = along(closer)[:, row]
            middle = int(np.abs(np.diff(f, 2)).argmax()) + 1
            ends = closer[[middle - 1, middle + 1]]
        terms = term_sizes(field, x, field.scales)[row]
        if np.abs(f).max() > _POLE_GROWTH * max(sizes[row], 1e-9 * terms):
            return guess + ends.mean() * (x - guess)
    return None
