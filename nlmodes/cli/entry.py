"""`main`: run a command, and turn whatever happens into plain lines and an exit status."""

import gc
import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from nlmodes.cli.parser import parse
from nlmodes.core.errors import NlmodesError, NlmodesWarning

FAILED, INTERRUPTED = 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's own. Returns its status."""
    if argv is None:
        _own_the_process()
    try:
        options = parse(sys.argv[1:] if argv is None else argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", NlmodesWarning)
            warnings.showwarning = _show_warning
            import_module(f"nlmodes.cli.{options.command}").perform(options)
    except KeyboardInterrupt as stop:
        print(f"nlmodes: interrupted. {stop}".strip(), file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if options.traceback:
            traceback.print_exc()
        print(f"nlmodes: error: {_cause(error)}", file=sys.stderr)
        return FAILED
    finally:
        if argv is None:
            gc.freeze()  # or the interpreter would search every object for cycles as it exits
    return 0


def _own_the_process() -> None:
    # Importing numba and Matplotlib makes a million objects that live to the end. At the usual
    # threshold the collector walks through them again and again.
    gc.freeze()
    gc.set_threshold(100_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a state may be called θ


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _cause(error: Exception) -> str:
    if isinstance(error, NlmodesError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Ask for less: fewer samples, a smaller range or a looser tolerance."
    last = traceback.extract_tb(error.__traceback__)[-1]
    return (
        f"{type(error).__name__} in {last.filename}, line {last.lineno}: {error}. "
        "--traceback shows the calls that led there."
    )
