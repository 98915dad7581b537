"""Why a computation ended: one enumeration for the logic, and a text for the user."""

from enum import IntEnum, auto
from typing import NamedTuple


class Reason(IntEnum):
    """Why a solve, a step or a run ended. Kernels and models return the first few as integers."""

    FINISHED = 0  #: it did what was asked
    RAISED = 1  #: the user's Python code raised an exception
    OUTSIDE = 2  #: the state left the domain of the model, or the range that was asked for
    NOT_FINITE = 3  #: the model gave NaN or an infinity
    UNDERFLOW = 4  #: the time step fell to the rounding error of t
    TOO_SLOW = 5  #: the time steps are too short for the run ever to end
    INTERRUPTED = 6  #: Ctrl-C
    SINGULAR = auto()  #: a matrix that defines the motion is singular
    NO_CONVERGENCE = auto()  #: an iteration did not converge
    UNRESOLVED = auto()  #: the solution needs more harmonics, or a finer basis, than is allowed
    TOO_SHARP = auto()  #: the solution changes faster with the parameter than a step can follow
    LIMIT = auto()  #: a limit on steps, depth or cost was reached
    JUMPED = auto()  #: a step landed on another branch
    CLOSED = auto()  #: a branch came back to its start, or met one that is known
    DIED_AWAY = auto()  #: a branch is leaving for good, with an ever smaller response
    FAR = auto()  #: work without a goal has gone as far as is useful
    CROSSING = auto()  #: another Floquet exponent crosses the one that is followed
    COLLISION = auto()  #: the mode's own two multipliers meet
    FOLDED = auto()  #: phase and amplitude stop being coordinates
    OVERTAKEN = auto()  #: the mode's own frequency has crossed the one at which it is forced


class Stop(NamedTuple):
    """A reason, and how it is put to the user. Logic reads `reason`, and never `text`."""

    reason: Reason
    text: str = ""

    def __str__(self) -> str:
        return self.text

    @property
    def is_failure(self) -> bool:
        """Whether work was cut off, as opposed to ending at a goal or at a limit of the method."""
        return self.reason in (Reason.INTERRUPTED, Reason.NOT_FINITE, Reason.RAISED)


FINISHED = Stop(Reason.FINISHED)
INTERRUPTED = Stop(Reason.INTERRUPTED, "interrupted by the user")
NOT_FINITE = Stop(Reason.NOT_FINITE, "the model gave NaN or infinity")
NO_CONVERGENCE = Stop(Reason.NO_CONVERGENCE, "Newton's method did not converge")


def raised(error: BaseException) -> Stop:
    """For an exception from the user's model."""
    return Stop(Reason.RAISED, f"the model raised {type(error).__name__}: {error}")


class Diverged(Exception):
    """An iteration failed. Continuation answers with a smaller step."""

    def __init__(self, stop: Stop) -> None:
        super().__init__(stop)
        self.stop = stop
