"""A progress bar that stays out of the way of short jobs and of logs."""

import sys
import time
from typing import Any

_QUIET_SECONDS = 1.5  # work shorter than this shows no bar unless one was asked for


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
