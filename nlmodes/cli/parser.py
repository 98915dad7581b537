"""The commands and their flags. Each flag is a promise, so none may be abbreviated."""

import argparse
import math
from collections.abc import Sequence
from typing import Any

from nlmodes.models import BUILTIN

_MODEL = (
    f"a built-in model ({', '.join(BUILTIN)}), a .toml or .ode file, file.py:name, or a saved "
    "family or reduced model"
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
        description="Nonlinear modes of an ODE with a stable fixed point, and reduced models.",
        epilog="Start with: nlmodes run pendulum --out results. Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary, *groups in (
        ("modes", "print the fixed point and a table of the linear modes"),
        ("run", "continue a mode; save and plot its family", _run, _family, _reduction, _parallel),
        ("simulate", "integrate in time", _simulate, _family, _reduction, _parallel),
        ("response", "trace a forced response curve", _response, _family, _reduction, _parallel),
        ("plot", "draw the diagnostic plots of a family", _plot, _family, _parallel),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.add_argument("source", metavar="MODEL", type=_text, help=_MODEL)
        command.add_argument("--traceback", action="store_true", help="show one on a failure")
        for add in (*groups[:1], _model, *groups[1:]):
            add(command)
    return parser


def _model(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "the model")
    add("--set", "NAME=VALUE", "change a parameter", _assignment, many=True)
    add("--inputs", "NAME", "parameters of a model file to treat as inputs", many=True)
    add("--model", "FILE.py:NAME", "for a saved result of a Python model: that model")


def _family(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "the family")
    add("--frequency", "W", "the mode nearest to this, in rad per unit time (default: the least "
        "damped); several give one family of several modes", _number, many=True)  # fmt: skip
    add("--q-max", "Q", "stop at this amplitude; one number for each mode", _number, many=True)
    add("--until", "NAME=SWING", "stop at this half-swing of a state", _assignment, many=True)
    add("--cover", "STATE", "several modes: reach far enough for a decay from here", many=True)
    add("--period", None, "default: adaptive", choices=("adaptive", "fixed"))
    add("--detuning", "D", "the relative offset of the forcing frequency at q = 0", _number)
    add("--tolerance", "TOL", "of the family (default: 1e-8; several modes: 1e-4)", _number)
    add("--invariant", None, "correct the family onto the invariant manifold", bool)
    add("--max-seconds", "S", "several modes: refuse a job estimated to take longer", _number)
    add("--max-memory", "BYTES", "several modes: refuse a job estimated to need more", _number)


def _reduction(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "the reduced model")
    add("--floquet", "W", "keep these modes as Floquet coordinates: frequencies, or real "
        "eigenvalues", _number, many=True)  # fmt: skip
    add("--extra-states", "K", "add at most this many states, chosen for accuracy", int)
    add(
        "--form",
        None,
        "of Floquet coordinates (default: projected)",
        choices=("projected", "paper"),
    )


def _parallel(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "families of several modes, and sweeps")
    add("--workers", "N", "use this many processes", int)
    add("--scheduler", "ADDRESS", "use the Dask cluster at this address")
    add("--checkpoint", "DIR", "keep finished work here, and resume from it")


def _run(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "results")
    add("--out", "DIR", "for family.npz, backbone.csv and diagnostics.png", required=True)
    add("--output", "NAME", "the state or output in which amplitude is plotted")
    add("--sweep", "NAME=A,B,...", "a family for each value of a parameter", _sweep, many=True)
    add("--separately", None, "a one-mode family for each --frequency", bool)


def _simulate(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "the run")
    add("--out", "DIR", "for simulation.csv and simulation.png", required=True)
    add(
        "--time", "T", "the end, or the start and end (default: those of a CSV)", _number, many=True
    )
    add("--samples", "N", "the number of output times (default: enough for the slowest mode)", int)
    add("--signal", "U", 'the input: an expression in t, as "0.1*sin(t)", or a CSV of samples')
    add("--channel", "NAME", "the one input that the signal drives (default: all, split by ';')")
    add("--decimal", "MARK", "the decimal mark of the CSV, if it is in doubt", choices=(".", ","))
    add("--x0", "STATE", "the start: NAME=VALUE ..., or every state (default: rest)", many=True)
    add("--output", "NAME", "the states or outputs to write and plot", many=True)
    add("--rtol", "TOL", "of the integration (default: 1e-8)", _number)
    _choice_of_model(add)


def _response(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "the curve")
    add("--out", "DIR", "for response.csv and response.png", required=True)
    add(
        "--amplitude", "A", "of u = A sin(w t); a curve for each", _number, many=True, required=True
    )
    add("--band", ("LOW", "HIGH"), "of w (default: half to twice the mode's)", _number, nargs=2)
    add("--channel", "NAME", "the input that is forced (default: the first)")
    add("--output", "NAME", "the state or output that is measured (default: the first)")
    add("--refine", None, "correct the reduced curve on the full model", bool)
    add("--points", "N", "the least number of points (default: 100)", int)
    add("--max-harmonics", "N", "the most harmonics of an orbit (default: 100)", int)
    add("--sweep", "NAME=A,B,...", "a full curve for each value of a parameter", _sweep, many=True)
    _choice_of_model(add)


def _plot(command: argparse.ArgumentParser) -> None:
    add = _adder(command, "the picture")
    add(
        "--out", "PATH", "a .png, .pdf or .svg file, or a folder for diagnostics.png", required=True
    )
    add("--output", "NAME", "the state or output in which amplitude is plotted")


def _choice_of_model(add: Any) -> None:
    add("--reduced", None, "use the reduced model; a saved family, or any flag of the family or "
        "the reduced model, implies this", bool)  # fmt: skip
    add("--compare", None, "add the full and the linear model", bool)
    add("--no-estimate", None, "skip the error estimate of a reduced model", bool)


def _adder(command: argparse.ArgumentParser, title: str) -> Any:
    """Every flag that is not given is None, so that the library's defaults are the only ones."""
    group = command.add_argument_group(title)

    def add(
        flag: str, metavar: Any, help: str, kind: Any = _text, *, many: bool = False, **more: Any
    ) -> None:
        if kind is bool:
            group.add_argument(flag, action="store_true", default=None, help=help)
            return
        more |= {"nargs": "+", "action": "extend"} if many else {}
        group.add_argument(flag, metavar=metavar, type=kind, help=help, **more)

    return add


def _text(word: str) -> str:
    if not word.strip():
        raise argparse.ArgumentTypeError("it is empty")
    return word[1:] if word.startswith(" -") else word


def _number(word: str) -> float:
    try:
        if math.isfinite(value := float(word)):
            return value
    except ValueError:
        pass
    hint = "; write a decimal point, and put spaces between values" if "," in word else ""
    raise argparse.ArgumentTypeError(f"{word.strip()!r} is not a finite number{hint}")


def _named(word: str) -> tuple[str, str]:
    name, _, value = word.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(
            f"{word.strip()!r} is not of the form NAME=VALUE (and MODEL goes before the flags)"
        )
    return name.strip(), value


def _assignment(word: str) -> tuple[str, float]:
    name, value = _named(word)
    return name, _number(value)


def _sweep(word: str) -> tuple[str, list[float]]:
    name, values = _named(word)
    return name, [_number(value) for value in values.split(",")]


class _Version(argparse.Action):
    """argparse's own action needs the version at once, and finding it slows every start."""

    def __call__(self, parser: argparse.ArgumentParser, *details: Any, **more: Any) -> None:
        from importlib import metadata

        try:
            print(f"nlmodes {metadata.version('nlmodes')}")
        except metadata.PackageNotFoundError:
            print("nlmodes, not installed")
        parser.exit()
