"""The search for a fixed point: Newton's method, following the flow, a homotopy, other starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.linalg.factors import DENSE_STATES
from nlmodes.linalg.pencil import Pencil
from nlmodes.linalg.spectrum import eigenvalues
from nlmodes.systems.field import VectorField
from nlmodes.systems.homotopy import pencil_at, slacken
from nlmodes.systems.plausible import is_balanced, is_far, pole_between, term_sizes
from nlmodes.systems.probing import try_values
from nlmodes.systems.scaling import find_scales

_NEWTON_STEPS = 60  # steps may triple, so this reaches any distance that floats can resolve
_FLOW_STEPS = 120  # implicit steps; they lengthen by half, so a flow that settles needs about 40
_TOLERANCE = 1e-9  # how far a fixed point may move in a radian of its slowest mode, in scales
_SANE = 1e5  # the farthest from the guess, in scales, that a failed search reports having come
_MOST_LEFT = 4  # unstable points from which the flow is followed


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The linear model at a state."""

    pencil: Pencil
    rate: float  #: see `Pencil.rate`
    values: Array  #: see `spectrum.eigenvalues`

    @classmethod
    def at(cls, field: VectorField, x: Array) -> "Spectrum | None":
        """None where the Jacobian is not finite."""
        if (pencil := pencil_at(field, x)) is None:
            return None
        rate = (pencil.explicit or pencil).rate()
        return cls(pencil, rate, _without_rounding(eigenvalues(pencil, rate), rate))

    @property
    def decays(self) -> bool:
        """Whether every mode clearly decays."""
        return bool((self.values.real < -1e-9 * np.maximum(np.abs(self.values), self.rate)).all())

    @property
    def growth(self) -> float:
        """The fastest rate of growth; 0 if nothing clearly grows."""
        clear = self.values.real > 1e-6 * np.maximum(np.abs(self.values), self.rate)
        return float(self.values.real[clear].max(initial=0))


def _without_rounding(values: Array, rate: float) -> Array:
    """Eigenvalues with Im >= 0, in which what is only rounding error has been set to zero."""
    sizes = np.abs(values)
    values = np.where(
        np.abs(values.real) < 1e-12 * np.maximum(sizes, 0.1 * rate), 1j * values.imag, values
    )
    # A double zero, as of a free body, splits by the root of the error, but its sum stays zero.
    small, counts = sizes < 1e-5 * rate, 1 + (values.imag > 0)
    if abs(counts[small] @ values.real[small]) <= 1e-3 * (counts[small] @ sizes[small]):
        values = np.r_[np.zeros(counts[small].sum()), values[~small]]
    return values


class Doubt(NamedTuple):
    """Why a fixed point may not be the one meant, with the pole or the guess concerned."""

    kind: Literal["pole", "far", "unstable guess"]
    x: Array


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A fixed point or, if not `found`, the state that came nearest to being one."""

    x: Array
    scales: Array  #: at x if it was found, and otherwise at the guess
    found: bool
    residual: float  #: the largest entry of |f(x, 0)|
    route: str  #: how the search got there, in words
    spectrum: Spectrum | None
    doubt: Doubt | None = None  #: why it may not be the one that the user meant


def find_equilibrium(field: VectorField, guess: Array) -> Equilibrium:
    """The guess if it is a fixed point other than zero, or else the best one that is found.

    One on the guess's side of any pole is best; then one at which all motion decays, and then one
    at which none grows.
    """
    with np.errstate(all="ignore"):
        field = replace(field, scales=find_scales(field, guess))
        terms = term_sizes(field, guess, field.scales)
        best: tuple[float, Array] = (np.inf, guess)
        unstable: list[tuple[Equilibrium, float]] = []
        neutral: list[Equilibrium] = []
        beyond: list[Equilibrium] = []
        left_guess = False
        for start, route in _starts(field, guess, unstable):
            there, (x, misfit) = field, _newton(field, start)
            if not misfit < _TOLERANCE and start is guess and _is_still(field, guess):
                x, misfit = guess, 0.0
            if any(_same(x, old.x, old.scales) for old in [*dict(unstable), *neutral, *beyond]):
                continue
            if misfit < best[0] and (np.abs(x - guess) < _SANE * field.scales).all():
                best = misfit, x
            if at_guess := _same(x, guess, field.scales):
                route = "at the guess"
            elif misfit < 1.01:
                # Far from the guess the scales may be others, and differences and tolerances too.
                there = replace(field, scales=find_scales(field, x))
                x, misfit = _newton(there, x)
            if not (misfit < _TOLERANCE and is_balanced(there, x, terms)):
                continue
            point = equilibrium_at(there, x, route)
            if not at_guess and (pole := pole_between(there, guess, x)) is not None:
                beyond.append(replace(point, doubt=Doubt("pole", pole)))
                continue
            if left_guess:
                point = replace(point, doubt=Doubt("unstable guess", guess))
            elif is_far(field, guess, x, there.scales):
                point = replace(point, doubt=Doubt("far", guess))
            growth = point.spectrum.growth if point.spectrum else 0.0
            decays = point.spectrum is not None and point.spectrum.decays
            if decays or not (growth or unstable) or (at_guess and guess.any()):
                return point
            if growth:
                unstable.append((point, growth))
                left_guess = left_guess or at_guess
            elif point.spectrum is not None:
                neutral.append(point)
        found = [*neutral, *dict(unstable), *beyond]
        return found[0] if found else equilibrium_at(field, best[1], "")


def equilibrium_at(field: VectorField, x: Array, route: str) -> Equilibrium:
    """The record for a known fixed point; or, with no `route`, for a state that is none."""
    x = x + 0.0  # a copy, with no negative zeros
    x.flags.writeable = False
    residual = float(np.abs(try_values(field, x[None])).max())
    spectrum = Spectrum.at(field, x) if route else None
    return Equilibrium(x, field.scales, bool(route), residual, route, spectrum)


def _is_still(field: VectorField, x: Array) -> bool:
    """Whether x rests but for rounding, which can send Newton's method along a line of such."""
    if (pencil := pencil_at(field, x)) is None:
        return False
    move = pencil.solver(1.618 * pencil.rate())(try_values(field, x[None])[0])
    return _size(move, x, field) < _TOLERANCE


def _same(x: Array, other: Array, scales: Array) -> bool:
    return bool((np.abs(x - other) < 1e-6 * scales).all())


def _starts(
    field: VectorField, guess: Array, unstable: list[tuple[Equilibrium, float]]
) -> Iterator[tuple[Array, str]]:
    """Places to start Newton's method, best first. `unstable` grows while they are tried."""
    yield guess, "by Newton's method from the guess"
    fastest = max((growth for _, growth in unstable), default=0.0)
    yield _follow_flow(field, guess, fastest), "by following the flow from the guess"
    left = 0
    for other in _other_starts(field, guess):
        while left < min(len(unstable), _MOST_LEFT):
            (point, growth), left = unstable[left], left + 1
            there = replace(field, scales=point.scales)
            for side in 0.1, -0.1:
                start = _follow_flow(there, point.x + side * point.scales, growth)
                yield start, "by following the flow away from an unstable one"
        yield other


def _other_starts(field: VectorField, guess: Array) -> Iterator[tuple[Array, str]]:
    yield slacken(field, guess), "by a homotopy from the guess"
    rng, n = np.random.default_rng(0), len(guess)
    # Where f is not defined at the guess, as log(x) is not at 0, positive values are the best bet.
    offsets = [field.scales, np.ones(n)]
    if n <= DENSE_STATES:
        offsets += [size * field.scales * rng.normal(size=n) for size in (1, 3, 10, 100)]
    for offset in offsets:
        for start in guess + offset, guess - offset:
            yield start, "by Newton's method from another start"
    if n <= DENSE_STATES:
        for size in 5, -5, 50, -50:
            yield slacken(field, guess + size * field.scales), "by a homotopy from another start"


def _size(step: Array, x: Array, field: VectorField) -> float:
    size = np.abs(step / np.maximum(field.scales, 1e-5 * np.abs(x))).max()
    return float(size) if np.isfinite(size) else np.inf


def _newton(field: VectorField, x: Array) -> tuple[Array, float]:
    """Damped steps while they help. Returns x, and how far it moves in a unit of time, scaled.

    A step must shorten the next Newton step, a test that no change of units affects. Steps grow
    only gradually, since a leap may land by another of many fixed points, as of a pendulum.
    """
    f = try_values(field, x[None])[0]
    if not f.any():
        return x, 0.0
    if not np.isfinite(f).all() or (pencil := pencil_at(field, x)) is None:
        return x, np.inf
    rate, reach = pencil.rate(), 0.5
    for _ in range(_NEWTON_STEPS):
        # The slight shift lets it converge to one of a line of fixed points.
        solve = pencil.solver(1e-11 * rate)
        step = -solve(f)
        length = _size(step, x, field)
        if not 1e-16 < length < np.inf:
            break
        for part in min(1, reach / length) * 0.5 ** np.arange(12 if length > 1e-3 else 1):
            trial = try_values(field, (x + part * step)[None])[0]
            if _size(solve(trial), x, field) < (1 - part / 4) * length:
                break
        else:
            break
        x, f, reach = x + part * step, trial, max(3 * part * length, 0.5)
        if (pencil := pencil_at(field, x)) is None:
            return x, np.inf
    # At a multiple root, as of a spring with no linear part, Newton's method only creeps.
    rounded = np.where(np.abs(x) < 1e-3 * field.scales, 0.0, x)
    if f.any() and not try_values(field, rounded[None]).any():
        return rounded, 0.0
    if length > 0.1:  # however slowly the state moves here, it has far to go
        return x, 1 + _size(pencil.solver(1.618 * rate)(f), x, field)
    solve = pencil.solver(1.618 * rate)
    misfit, rounded = _size(solve(f), x, field), np.where(np.abs(x) < 1e-13 * field.scales, 0.0, x)
    if _size(solve(try_values(field, rounded[None])[0]), x, field) <= max(misfit, 1e-15):
        return rounded, misfit
    return x, misfit


def _follow_flow(field: VectorField, x: Array, growth: float) -> Array:
    """Implicit Euler steps, which damp oscillations, too short to be drawn to a saddle."""
    f, pencil = try_values(field, x[None])[0], pencil_at(field, x)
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
        if error < 0.3 * length < np.inf and (moved := pencil_at(field, x + step)) is not None:
            x, f, pencil = x + step, trial, moved
            shift = max(shift / (1.5 if error < 0.1 * length else 1.0), 2 * growth)
        else:
            shift *= 3
    return x
