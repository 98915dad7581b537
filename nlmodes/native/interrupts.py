"""Ctrl-C: where it has to wait, how it reaches other threads, and what it carries."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_thread = threading.local()
_NOTE = "The work done so far is this exception's `result`; at a prompt, sys.last_value.result."


@contextmanager
def deferred() -> Iterator[None]:
    """Hold a first Ctrl-C back until the block ends. A second one acts at once.

    LLVM calls back into Python as it compiles, and an exception raised there would be lost.
    """
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed: list[int] = []

    def note(number: int, frame: object) -> None:
        pressed.append(number)
        if len(pressed) > 1:
            raise KeyboardInterrupt

    try:
        signal.signal(signal.SIGINT, note)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if pressed:
            raise KeyboardInterrupt


def listen_to(cancelled: threading.Event) -> None:
    """Make `check` raise in this thread once the event is set. Signals reach only the main one."""
    _thread.cancelled = cancelled


def check() -> None:
    """Raise KeyboardInterrupt if this thread's work has been cancelled."""
    if (cancelled := getattr(_thread, "cancelled", None)) is not None and cancelled.is_set():
        raise KeyboardInterrupt


def keep(error: BaseException, result: Any) -> None:
    """Let an exception carry the work done so far, as its attribute `result`."""
    noted = _NOTE in getattr(error, "__notes__", ())
    if noted or not hasattr(error, "result"):
        with suppress(AttributeError):  # a user's class of exceptions may be frozen
            error.result = result  # type: ignore[attr-defined]
            if not noted:
                error.add_note(_NOTE)
