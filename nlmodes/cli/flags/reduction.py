"""Flags that shape a reduced model, and choose between it and the full one."""

import argparse
from typing import Any

from nlmodes.cli.flags.values import group, number
from nlmodes.reduced.model import FORMS


def add_reduction(command: argparse.ArgumentParser) -> None:
    add = group(command, "the reduced model")
    add("--floquet", "W", "keep these modes as Floquet coordinates: frequencies, or real "
        "eigenvalues", number, many=True)  # fmt: skip
    add("--extra-states", "K", "add at most this many states, chosen for accuracy", int)
    add(
        "--form",
        None,
        "of Floquet coordinates (default: projected; paper is another name for decoupled)",
        choices=FORMS,
    )


def choice_of_model(add: Any) -> None:
    add("--reduced", None, "use the reduced model; a saved family, or any flag of the family or "
        "the reduced model, implies this", bool)  # fmt: skip
    add("--compare", None, "add the full and the linear model", bool)
    add("--no-estimate", None, "skip the error estimate of a reduced model", bool)
