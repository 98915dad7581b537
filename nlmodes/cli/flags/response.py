"""Flags of `nlmodes response` and `nlmodes bifurcations`."""

import argparse
import cmath
from typing import Any

from nlmodes.cli.flags.reduction import choice_of_model
from nlmodes.cli.flags.values import group, number, swept

_ENDS = "LOW", "HIGH"
_KINDS = "fold", "period_doubling", "torus", "branch_point"


def add_response(command: argparse.ArgumentParser) -> None:
    add = group(command, "the curve")
    add("--out", "DIR", "for response.csv, response.npz and response.png", required=True)
    add("--amplitude", "A", "of u = A sin(w t); a curve for each", number, many=True, required=True)
    add("--exponent", "P", "make the amplitude A w^P; 2 for unbalance", number)
    add("--at", "W", "hold w, and vary A from 0 to --amplitude, or between two values", number)
    _add_common(add)
    add("--depth", "N", "with --branches all: the most switches in a row (default: 2)", int)
    add("--refine", None, "correct the reduced curve on the full model", bool)
    add("--no-stability-check", None, "do not check a reduced curve against dropped modes", bool)
    choice_of_model(add)


def add_bifurcations(command: argparse.ArgumentParser) -> None:
    add = group(command, "the map")
    add("--out", "DIR", "for bifurcations.csv, .npz and .png", required=True)
    add("--amplitude", _ENDS, "of A in u = A sin(w t)", number, nargs=2, required=True)
    add("--kinds", "KIND", f"among {', '.join(_KINDS)} (default: all)", many=True, choices=_KINDS)
    _add_common(add)
    choice_of_model(add)


def _add_common(add: Any) -> None:
    add("--band", _ENDS, "of w (default: half to twice the mode's)", number, nargs=2)
    add("--channel", "NAME", "the input that is forced (default: the first)")
    add("--weights", "C", "one for each input: 1 is a sine, 1j a cosine", _weight, many=True)
    add("--waveform", "TEXT", "in place of sin(t), of period 2*pi; put ; between inputs")
    add("--output", "NAME", "the state or output that is measured (default: the first)")
    add("--branches", "main|all", "all: switch, and search for others", choices=("main", "all"))
    add("--points", "N", "the least number of points (default: 100)", int)
    add("--max-harmonics", "N", "the most harmonics of an orbit (default: 100)", int)
    add("--sweep", "NAME=A,B,...", "a result for each value of a parameter", swept, many=True)


def _weight(word: str) -> complex:
    try:
        if cmath.isfinite(value := complex(word.strip().replace("i", "j"))):
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{word.strip()!r} is not a number such as 1, 1j or 0.5-2j")
