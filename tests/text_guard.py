"""Notice if Python compiles, runs or imports anything, or starts a process, inside a block."""

import sys
from contextlib import contextmanager
from functools import cache

from nlmodes.expressions.operations import ELEMENTARY
from nlmodes.system import System

_EVENTS = {"compile", "exec", "import", "os.system", "os.exec", "subprocess.Popen"}
_watching: list[list[str]] = []


def _hook(event, arguments):
    if _watching and event in _EVENTS:
        _watching[-1].append(f"{event}: {arguments[0]!r:.80}")


@contextmanager
def no_code_runs():
    _prepare()
    _watching.append([])
    try:
        yield
    finally:
        events = _watching.pop()
    assert not events, events


@cache
def _prepare():
    # What the library imports on first use is no fault of a model's text.
    calls = [f"{name}({','.join('x' * rule.arity)})" for name, rule in ELEMENTARY.items()]
    System.from_equations({"x": "+".join(calls) + "+erf(1)"})
    sys.addaudithook(_hook)
