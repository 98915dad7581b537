"""The commands, and the groups of flags that each takes."""

import argparse
from collections.abc import Sequence
from typing import Any

from nlmodes.cli.flags.family import add_family, add_plot, add_run
from nlmodes.cli.flags.model import add_model
from nlmodes.cli.flags.modes import add_modes
from nlmodes.cli.flags.parallel import add_parallel
from nlmodes.cli.flags.reduction import add_reduction
from nlmodes.cli.flags.response import add_bifurcations, add_response
from nlmodes.cli.flags.simulate import add_simulate
from nlmodes.cli.flags.values import text
from nlmodes.models import BUILTIN

_MODEL = (
    f"a built-in model ({', '.join(BUILTIN)}), a .toml or .ode file, file.py:name, a mesh or "
    "deck, a grid's case file, or a saved family or reduced model"
)


def parse(arguments: Sequence[str]) -> argparse.Namespace:
    # argparse takes -1e-3 and -sin(t) for flags, unless a space comes first.
    shielded = [
        f" {word}" if word.startswith("-") and word != "-h" and not word.startswith("--") else word
        for word in arguments
    ]
    return build().parse_args(shielded)


def build() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nlmodes",
        description="Nonlinear modes of a differential equation, and reduced models.",
        epilog="Start with: nlmodes run pendulum --out results. Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    reduced = (add_family, add_reduction, add_parallel)
    for name, summary, *groups in (
        ("modes", "print the fixed point and a table of the linear modes", add_modes),
        ("run", "continue a mode; save and plot its family", add_run, *reduced),
        ("simulate", "integrate in time", add_simulate, *reduced),
        ("response", "trace a forced response curve", add_response, *reduced),
        ("bifurcations", "map where the response jumps or is unstable", add_bifurcations, *reduced),
        ("plot", "draw the diagnostic plots of a family", add_plot, add_family, add_parallel),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("source", metavar="MODEL", type=text, help=_MODEL)
        command.add_argument("--traceback", action="store_true", help="show one on a failure")
        for add in (*groups[:1], add_model, *groups[1:]):
            add(command)
    return parser


class _Version(argparse.Action):
    """argparse's own action needs the version at once, and finding it slows every start."""

    def __call__(self, parser: argparse.ArgumentParser, *details: Any, **more: Any) -> None:
        from importlib import metadata

        try:
            print(f"nlmodes {metadata.version('nlmodes')}")
        except metadata.PackageNotFoundError:
            print("nlmodes, not installed")
        parser.exit()
