"""The step driver of every continuation: it sizes the steps, always ends, and says why."""

import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from nlmodes.periodic.floquet import NOT_FINITE, Diverged

INTERRUPTED = "interrupted by the user"
_RAISED = "the model raised "
_QUIET_SECONDS = 1.5


class Step(NamedTuple):
    """What became of one attempt."""

    accepted: bool
    next_size: float
    note: str = ""  #: if accepted, a reason to stop here; otherwise why the attempt was refused
    done: float = 0.0  #: for the progress bar: how far the work has come, in units of `total`


class Ending(NamedTuple):
    reason: str
    stalled: bool  #: the steps shrank to nothing or ran out; `reason` is the last refusal


def raised(error: BaseException) -> str:
    """The reason to give when the user's model has raised an exception."""
    return f"{_RAISED}{type(error).__name__}: {error}"


def is_failure(reason: str) -> bool:
    """Whether work was cut off, as opposed to ending at a goal or at a limit of the method."""
    return reason in (INTERRUPTED, NOT_FINITE) or reason.startswith(_RAISED)


def march(
    attempt: Callable[[float], Step],
    size: float,
    *,
    smallest: Callable[[], float],
    most_steps: int,
    progress: "Progress | None" = None,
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
                step = Step(False, size / 2, str(failure))
            if step.accepted:
                if progress is not None:
                    progress.show(step.done)
                if step.note:
                    return Ending(step.note, stalled=False)
            elif step.next_size < smallest():
                return Ending(step.note, stalled=True)
            # Growing straight after a refusal would most often earn another.
            size = min(size, step.next_size) if cautious else step.next_size
            cautious = not step.accepted
    except KeyboardInterrupt:
        return Ending(INTERRUPTED, stalled=False)
    return Ending(f"the limit of {most_steps} steps was reached", stalled=True)


class Progress:
    """A bar that appears only on long work. `shown=None` means: when stderr is a terminal."""

    def __init__(self, label: str, total: float | None, shown: bool | None) -> None:
        self.label, self.total, self._bar = label, total, None
        watched = (
            hasattr(sys.stderr, "isatty") and sys.stderr.isatty() or "ipykernel" in sys.modules
        )
        self._shown = watched if shown is None else shown
        self._due = time.monotonic() + (_QUIET_SECONDS if shown is None else 0)

    def show(self, done: float) -> None:
        if self._bar is None and self._shown and time.monotonic() >= self._due:
            from tqdm import tqdm

            layout = "{l_bar}{bar}| {elapsed}<{remaining}" if self.total else "{desc} {n:.4g}"
            self._bar = tqdm(desc=self.label, total=self.total, bar_format=layout, leave=False)
        if self._bar is not None:
            self._bar.update(min(done, self.total or done) - self._bar.n)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *details: Any) -> None:
        if self._bar is not None:
            self._bar.close()
