"""The step driver of every continuation: it sizes the steps, always ends, and says why."""

from collections.abc import Callable
from typing import NamedTuple

from nlmodes.core.progress import Progress
from nlmodes.core.stops import INTERRUPTED, NO_CONVERGENCE, Diverged, Reason, Stop


class Step(NamedTuple):
    """What became of one attempt."""

    accepted: bool
    next_size: float
    stop: Stop | None = None  #: if accepted, why to stop here; otherwise why it was refused
    done: float = 0.0  #: for the progress bar: how far the work has come, in units of `total`


class Ending(NamedTuple):
    """How a continuation ended."""

    stop: Stop
    stalled: bool  #: the steps shrank to nothing or ran out; `stop` is then the last refusal

    @property
    def reason(self) -> Reason:
        return self.stop.reason


def march(
    attempt: Callable[[float], Step],
    size: float,
    *,
    smallest: Callable[[], float],
    most_steps: int,
    progress: Progress | None = None,
) -> Ending:
    """Call `attempt(size)` until it gives a reason to stop.

    An attempt keeps its own results, and only once they are whole, so Ctrl-C loses none. It may
    raise `Diverged`, which counts as a refusal and halves the step.
    """
    cautious = False
    try:
        for _ in range(most_steps):
            try:
                step = attempt(size)
            except Diverged as failure:
                step = Step(False, size / 2, failure.stop)
            if step.accepted:
                if progress is not None:
                    progress.show(step.done)
                if step.stop:
                    return Ending(step.stop, stalled=False)
            elif step.next_size < smallest():
                return Ending(step.stop or NO_CONVERGENCE, stalled=True)
            # Growing straight after a refusal would most often earn another.
            size = min(size, step.next_size) if cautious else step.next_size
            cautious = not step.accepted
    except KeyboardInterrupt:
        return Ending(INTERRUPTED, stalled=False)
    return Ending(Stop(Reason.LIMIT, f"the limit of {most_steps} steps was reached"), stalled=True)
