"""Solve the small system, put the result into the full equations, grow the basis, and repeat."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.core.progress import Progress
from nlmodes.projected.embedding import Embedding
from nlmodes.subspaces.basis import MOST_VECTORS, Basis, Residual, Samples

#: The error that a projection meets unless a tolerance is given; see `subspaces.basis`. It is well
#: below that of any mesh, and each further digit costs about three vectors.
TOLERANCE = 1e-4
# One more round mostly gains this factor, so from here on a round is made good enough to keep.
_NEARLY = 10.0
# The basis has stopped helping if this many rounds have not halved the least error so far.
_PATIENCE = 4


class Attempt(NamedTuple):
    """A result of the small system, and the orbits by which it is checked."""

    result: Any
    samples: Samples
    places: Array  #: (orbits, k): where in the result each lies
    interrupted: bool = False
    accuracy: float = 0.0  #: with which it solves the small system
    partial: bool = False  #: it stops short of what was asked, to let the basis catch up


#: From an embedding, and whether the result is meant to be kept.
Solver: TypeAlias = Callable[[Embedding, bool], Attempt]


@dataclass(frozen=True, eq=False)
class Checked:
    """How well some orbits of a result solve the full equations."""

    places: Array  #: (orbits, k)
    errors: Array  #: (orbits,)
    tolerance: float

    @property
    def error(self) -> float:
        return float(self.errors.max())


@dataclass(frozen=True, eq=False)
class Outcome:
    """The last attempt."""

    result: Any
    embedding: Embedding
    checked: Checked
    warned: list[warnings.WarningMessage]  #: by the solver of the small system, in that attempt
    interrupted: bool

    @property
    def shortfall(self) -> str:
        """Why the error is above the tolerance; empty if it is not."""
        error, tolerance = self.checked.error, self.checked.tolerance
        if error <= tolerance:
            return ""
        count = len(self.embedding.subspace.vectors)
        if self.interrupted:
            cause = "The work was interrupted."
        elif count >= MOST_VECTORS:
            cause = (
                "The motion spreads over too many shapes. Ask for a smaller one, or pass "
                "projection=False to solve the full equations."
            )
        else:
            cause = (
                "More vectors did not lower it, which points to rounding errors in the force, or "
                "to a force that is not smooth. Ask for a larger tolerance."
            )
        return (
            f"With {count} basis vectors, the residual in the full equations means an error of "
            f"{error:.1e}, which is above the tolerance of {tolerance:g}. {cause}"
        )

    def warn(self) -> None:
        """Pass on the solver's warnings and the `shortfall`, to the caller of a public solver."""
        for caught in self.warned:
            warnings.warn(caught.message, stacklevel=5)
        if self.shortfall:
            warnings.warn(self.shortfall, NlmodesWarning, stacklevel=5)


def checked_tolerance(given: Any) -> float:
    """The user's `tolerance`, or the default for None."""
    tolerance = TOLERANCE if given is None else float(checks.real_array(given, "tolerance", ()))
    if not 1e-12 <= tolerance <= 1e-2:
        raise NlmodesError(f"tolerance must be from 1e-12 to 0.01, not {tolerance!r}.")
    return tolerance


def converge(
    basis: Basis,
    solve: Solver,
    tolerance: float,
    progress: bool | None,
    *,
    final: bool = False,
    review: Callable[[Outcome, bool], None] | None = None,
) -> Outcome:
    """Grow `basis` until the error is within `tolerance`, or it stops helping.

    `solve` may be coarse and quick until it is told that a round is final, which is once the basis
    has nearly settled. After each round `review` gets its outcome, and whether the next would be
    final. It may add to the basis. After Ctrl-C the outcome is the last one checked.
    """
    outcome: Outcome | None = None
    history: list[float] = []
    try:
        with Progress("Basis vectors:", None, progress) as bar:
            while True:
                bar.show(len(basis))
                attempt, residual, found = _round(basis, solve, final, tolerance)
                if attempt.interrupted:
                    return found if outcome is None else replace(outcome, interrupted=True)
                outcome = found
                if basis.is_fitted and not residual.inside <= basis.onset.noise:
                    basis.call_the_force()  # it was cubic where it was tried, but is not here
                    continue
                if attempt.partial and review is not None:
                    if outcome.checked.error > _NEARLY * tolerance:
                        basis.extend(residual, _NEARLY * tolerance)
                    review(outcome, False)
                    continue
                history.append(error := outcome.checked.error)
                stalled = min(history[-_PATIENCE:]) > min(history[:-_PATIENCE], default=np.inf) / 2
                # After a rough round another is due anyway, so it may as well aim lower.
                aim = outcome.checked.tolerance if final else tolerance / _NEARLY
                grew = error > aim and not stalled and basis.extend(residual, aim) > 0
                count, settled = len(basis), final and not grew
                final = final or not grew or error <= _NEARLY * tolerance
                if review is not None:
                    review(outcome, final)
                if settled and (len(basis) == count or stalled):
                    return outcome
    except KeyboardInterrupt:
        if outcome is None:
            raise
        return replace(outcome, interrupted=True)


def _round(
    basis: Basis, solve: Solver, final: bool, tolerance: float
) -> tuple[Attempt, Residual, Outcome]:
    embedding = Embedding.of(basis)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", NlmodesWarning)
        attempt = solve(embedding, final)
    residual = basis.residual(attempt.samples)
    # No basis need be much better than the series, which for a force with a kink is poor.
    tolerance = max(tolerance, attempt.accuracy / _NEARLY) if final else tolerance
    checked = Checked(attempt.places, residual.errors, tolerance)
    return (
        attempt,
        residual,
        Outcome(attempt.result, embedding, checked, warned, attempt.interrupted),
    )
