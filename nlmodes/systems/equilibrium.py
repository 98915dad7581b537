"""The search for a fixed point: Newton's method, then following the flow, then other starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nlmodes.arrays import Array
from nlmodes.systems.field import VectorField
from nlmodes.systems.pencil import Pencil
from nlmodes.systems.probing import try_jacobians, try_values
from nlmodes.systems.scaling import find_scales
from nlmodes.systems.spectrum import eigenvalues

_NEWTON_STEPS = 60
_FLOW_STEPS = 120
_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A fixed point or, if not `found`, the state that came nearest to being one."""

    x: Array
    scales: Array  #: at x if it was found, and otherwise at the guess
    found: bool
    residual: float  #: the largest entry of |f(x, 0)|
    route: str  #: how the search got there, in words


def find_equilibrium(field: VectorField, guess: Array) -> Equilibrium:
    """A guess that is a fixed point is kept. Otherwise a stable one is preferred."""
    with np.errstate(all="ignore"):
        field = replace(field, scales=find_scales(field, guess))
        best: tuple[float, Array] = (np.inf, guess)
        unstable: list[tuple[Equilibrium, float]] = []
        for start, route in _starts(field, guess, unstable):
            x, misfit = _newton(field, start)
            best = min(best, (misfit, x), key=lambda pair: pair[0])
            if not misfit < _TOLERANCE or any(_same(x, old.x, old.scales) for old, _ in unstable):
                continue
            if _same(x, guess, field.scales):
                return _result(field, x, True, "at the guess")
            # Far from the guess the scales may be others, and with them differences and tolerances.
            there = replace(field, scales=find_scales(field, x))
            x, misfit = _newton(there, x)
            if not misfit < _TOLERANCE:
                continue
            if (growth := _growth(there, x)) <= 0:
                return _result(there, x, True, route)
            unstable.append((_result(there, x, True, route), growth))
        return unstable[0][0] if unstable else _result(field, best[1], False, "nowhere")


def _result(field: VectorField, x: Array, found: bool, route: str) -> Equilibrium:
    x = x + 0.0  # a copy, with no negative zeros
    x.flags.writeable = False
    return Equilibrium(x, field.scales, found, np.abs(try_values(field, x[None])).max(), route)


def _same(x: Array, other: Array, scales: Array) -> bool:
    return bool((np.abs(x - other) < 1e-6 * scales).all())


def _starts(
    field: VectorField, guess: Array, unstable: list[tuple[Equilibrium, float]]
) -> Iterator[tuple[Array, str]]:
    """Places to start Newton's method, best first. `unstable` grows while they are tried."""
    yield guess, "by Newton's method from the guess"
    fastest = max((growth for _, growth in unstable), default=0.0)
    yield _follow_flow(field, guess, fastest), "by following the flow from the guess"
    rng = np.random.default_rng(0)
    # Where f is not defined at the guess, as log(x) is not at 0, positive values are the best bet.
    tries = [
        field.scales,
        *(size * field.scales * rng.normal(size=len(guess)) for size in (1, 3, 10, 100)),
    ]
    for offset in tries if len(guess) <= 200 else tries[:1]:
        for start in guess + offset, guess - offset:
            yield start, "from another start, since none was found from the guess"
    if unstable:
        point, growth = unstable[0]
        for side in 0.1, -0.1:
            start = _follow_flow(field, point.x + side * point.scales, growth)
            yield start, "by following the flow away from an unstable one"


def _pencil(field: VectorField, x: Array) -> Pencil | None:
    entries = try_jacobians(field, x[None])[0]
    return Pencil.of(field, entries) if np.isfinite(entries).all() else None


def _size(step: Array, x: Array, field: VectorField) -> float:
    size = np.abs(step / np.maximum(field.scales, 1e-3 * np.abs(x))).max()
    return float(size) if np.isfinite(size) else np.inf


def _newton(field: VectorField, x: Array) -> tuple[Array, float]:
    """Damped steps while they help. Returns x, and how far it moves in a unit of time, scaled.

    A step must shorten the next Newton step, a test that no change of units affects.
    """
    f = try_values(field, x[None])[0]
    if not f.any():
        return x, 0.0
    if not np.isfinite(f).all() or (pencil := _pencil(field, x)) is None:
        return x, np.inf
    rate, length = pencil.rate(), np.inf
    for _ in range(_NEWTON_STEPS):
        # The slight shift lets it converge to one of a line of fixed points.
        solve = pencil.solver(1e-11 * rate)
        step = -solve(f)
        length = _size(step, x, field)
        if not 1e-16 < length < np.inf:
            break
        for part in 0.5 ** np.arange(30 if length > 1e-3 else 1):
            trial = try_values(field, (x + part * step)[None])[0]
            if _size(solve(trial), x, field) < (1 - part / 4) * length:
                break
        else:
            break
        x, f = x + part * step, trial
        if (pencil := _pencil(field, x)) is None:
            return x, np.inf
    if length > 1e-3:
        # Rounding moves a step along a line of fixed points, but the step's own length is no test
        # of that: only a rate of change at the level of rounding is.
        return x, 1e4 * _size(pencil.solver(1.618 * rate)(f), x, field) + (length > 1e-1)
    rounded = np.where(np.abs(x) < 1e-14 * field.scales, 0.0, x)
    if not try_values(field, rounded[None]).any():
        return rounded, 0.0
    return x, _size(pencil.solver(1.618 * rate)(f), x, field)


def _follow_flow(field: VectorField, x: Array, growth: float) -> Array:
    """Implicit Euler steps, which damp oscillations, too short to be drawn to a saddle."""
    f, pencil = try_values(field, x[None])[0], _pencil(field, x)
    if pencil is None or not np.isfinite(f).all():
        return x
    shift = 2 * max(pencil.rate(), growth)
    for _ in range(_FLOW_STEPS):
        solve = pencil.solver(shift)
        step = -solve(f)
        length = _size(step, x, field)
        if length < 1e-6:
            break
        trial = try_values(field, (x + step)[None])[0]
        error = _size(solve(trial - f - pencil.jacobian @ step), x, field)
        if error < 0.3 * length < np.inf and (moved := _pencil(field, x + step)) is not None:
            x, f, pencil = x + step, trial, moved
            shift = max(shift / (1.5 if error < 0.1 * length else 1.0), 2 * growth)
        else:
            shift *= 3
    return x


def _growth(field: VectorField, x: Array) -> float:
    """The fastest rate of growth at a fixed point; 0 if nothing clearly grows."""
    if (pencil := _pencil(field, x)) is None:
        return 0.0
    rate = pencil.rate()
    values = eigenvalues(pencil, rate)
    return float(values.real[values.real > 1e-6 * np.maximum(np.abs(values), rate)].max(initial=0))
