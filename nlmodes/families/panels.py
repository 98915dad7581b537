"""One step of a family: all the orbits of a Chebyshev panel in q, solved together.

The family is the flow x_q = 2 Re g. Collocation in q makes a step of high order, and leaves the
polynomial that later interpolates it. The corrector alternates between integrating g and a
Newton step for the Floquet pair on each orbit.
"""

from dataclasses import dataclass, replace

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NO_CONVERGENCE, Diverged
from nlmodes.families.period import PeriodLaw
from nlmodes.families.settling import settled
from nlmodes.periodic.floquet import NEARLY, FloquetProblem, Pairs
from nlmodes.series import chebyshev, fourier

# A factor on the rate of convergence, and the best rate that is believed: with a better one, the
# last sweep could be one that leaves the adjoint as it is.
_SAFETY, _FASTEST = 3.0, 1 / NEARLY
_MOST_SWEEPS = 30  # a shorter step is cheaper than more


@dataclass(frozen=True, eq=False)
class Panel:
    """Orbits with one Floquet pair each. Every array has a row for each q."""

    q: Array
    orbits: Array  #: (m, 2H + 1, n), less the fixed point
    omega: Array
    pairs: Pairs
    damping: Array
    residual: Array

    @property
    def harmonics(self) -> int:
        return self.orbits.shape[1] // 2

    def resized(self, harmonics: int) -> "Panel":
        if harmonics == self.harmonics:
            return self
        orbits = fourier.resized(self.orbits, harmonics)
        return replace(self, orbits=orbits, pairs=self.pairs.resized(harmonics))

    def at(self, q: Array, degree: int | None = None) -> "Panel":
        """The panel's polynomials, cut to `degree`, at other points. One orbit is just repeated."""
        single = len(self.q) == 1
        matrix = np.ones((len(q), 1)) if single else chebyshev.interpolation(self.q, q, degree)
        orbits, omega, right, left, kappa, damping = (
            chebyshev.combine(matrix, values)
            for values in (
                self.orbits, self.omega, self.pairs.right, self.pairs.left, self.pairs.kappa,
                self.damping,
            )
        )  # fmt: skip
        residual = np.full(len(q), self.residual.max())
        return Panel(q, orbits, omega, Pairs(right, left, kappa), damping, residual)


def at_rest(problem: FloquetProblem, omega: float, harmonics: int) -> Panel:
    """The orbit of zero size, with the linear mode as its pair."""
    pairs = problem.at_rest(omega, harmonics)
    zero = np.zeros(1)
    return Panel(zero, np.zeros_like(pairs.right), np.array([omega]), pairs, zero, zero)


def predict(problem: FloquetProblem, last: Panel, q: Array) -> Panel:
    """A guess for the panel that starts where `last` ends, extrapolated as far as is safe."""
    degree = 0
    if len(last.q) > 1:
        sizes = chebyshev.spectrum(last.pairs.right * problem.weights[0])
        reach = abs((2 * q[-1] - last.q[0] - last.q[-1]) / (last.q[-1] - last.q[0]))
        growth = (reach + np.sqrt(max(reach**2 - 1, 0))) ** np.arange(len(sizes))
        terms = (sizes + sizes[0] * last.residual.max()) * growth
        degree = int(np.argmin(terms[1:-1] + terms[2:])) if len(sizes) > 2 else 0
    guess = last.at(q, degree)
    # Moved as a whole to meet the known end, which takes out most of the error of a low degree.
    for values, known in zip(_unknowns(guess), _unknowns(last), strict=True):
        values += known[-1] - values[0]
        values[0] = known[-1]
    guess.residual[0] = last.residual[-1]
    return guess


def _unknowns(panel: Panel) -> tuple[Array, ...]:
    return panel.orbits, panel.omega, panel.pairs.right, panel.pairs.left, panel.pairs.kappa


def correct(
    problem: FloquetProblem,
    guess: Panel,
    tolerance: float,
    *,
    direction: complex | None = None,
    law: PeriodLaw | None = None,
    origin: int = 0,
) -> tuple[Panel, int]:
    """Solve a panel whose node `origin` is known. Returns it and the number of sweeps.

    The orbits follow x_q = 2 Re(direction * g); without a direction they are given, and only the
    pair is found. Without a `law`, omega stays as given. Raises `Diverged`.
    """
    orbits, omega, right, left, kappa = (values.copy() for values in _unknowns(guess))
    pairs, changes = Pairs(right, left, kappa), np.zeros(len(omega))
    free = np.delete(np.arange(len(omega)), origin)
    integral = chebyshev.integral(guess.q, origin)
    history: list[float] = []
    while True:
        if direction is not None:
            slopes = fourier.real_part(2 * direction * right)
            orbits = guess.orbits[origin] + chebyshev.combine(integral, slopes)
            if problem.is_stiff:
                state = orbits, omega, guess.damping, pairs
                orbits = settled(problem, guess.q, origin, *state, direction, tolerance)
        if history and history[-1] <= tolerance:
            break
        conditions = None if law is None else law.conditions(kappa[free], omega[free])
        found, omega[free], changes[free] = problem.improve(
            orbits[free], omega[free], guess.damping[free], pairs[free], tolerance, conditions
        )
        right[free], left[free], kappa[free] = found.right, found.left, found.kappa
        history.append(changes.max())
        if len(history) > 1 and not problem.is_stiff:
            # What is left is the next change, and the rate of convergence foretells that.
            rate = min(max(_SAFETY * history[-1] / history[-2], _FASTEST), 1.0)
            if rate * history[-1] <= tolerance:
                history[-1], changes = rate * history[-1], rate * changes
        slow = len(history) > 5 and history[-1] > 0.5 * history[-4]
        if slow and history[-1] < 10 * tolerance:
            tolerance = history[-1]  # the floor of rounding; the residual records it
        elif not np.isfinite(history[-1]) or slow or len(history) > _MOST_SWEEPS:
            raise Diverged(NO_CONVERGENCE)
    changes[origin] = guess.residual[origin]
    residual = np.maximum(changes, problem.tail(pairs))
    return Panel(guess.q, orbits, omega, pairs, guess.damping, residual), len(history)


def interpolation_error(problem: FloquetProblem, panel: Panel) -> float:
    """The relative error of the panel's polynomials between its nodes."""
    return max(map(chebyshev.tail, _interpolated(problem, panel)))


def only_rounding(problem: FloquetProblem, panel: Panel) -> bool:
    """Whether a shorter step would do nothing for `interpolation_error`."""
    return chebyshev.on_floor(max(_interpolated(problem, panel), key=chebyshev.tail))


def _interpolated(problem: FloquetProblem, panel: Panel) -> tuple[Array, ...]:
    pairs, (right, left) = panel.pairs, problem.weights
    return pairs.right * right, pairs.left * left, np.column_stack([panel.omega, pairs.kappa])
