"""Flags for building, saving and plotting a family."""

import argparse

from nlmodes.cli.flags.values import assignment, group, number, swept, weight


def add_family(command: argparse.ArgumentParser) -> None:
    add = group(command, "the family")
    add("--frequency", "W", "the mode nearest to this, in rad per unit time (default: the least "
        "damped); several give one family of several modes", number, many=True)  # fmt: skip
    add("--q-max", "Q", "stop at this amplitude; one number for each mode", number, many=True)
    add("--until", "NAME=SWING", "stop at this half-swing of a state", assignment, many=True)
    add("--cover", "STATE", "several modes: reach far enough for a decay from here", many=True)
    add("--period", None, "default: adaptive if every mode decays, and otherwise free",
        choices=("adaptive", "fixed", "free"))  # fmt: skip
    add("--shape", "NAME=WEIGHT", "pick among repeated modes, as x=1 y=1j", weight, many=True)
    add("--detuning", "D", "the relative offset of the forcing frequency at q = 0", number)
    add("--tolerance", "TOL", "of the family (default: 1e-8; several modes: 1e-4)", number)
    add("--projection", None, "solve a structure on a small basis (default: if it is large or "
        "a mesh)", bool, action=argparse.BooleanOptionalAction)  # fmt: skip
    add("--invariant", None, "correct the family onto the invariant manifold", bool)
    add("--max-seconds", "S", "several modes: refuse a job estimated to take longer", number)
    add("--max-memory", "BYTES", "several modes: refuse a job estimated to need more", number)


def add_run(command: argparse.ArgumentParser) -> None:
    add = group(command, "results")
    add("--out", "DIR", "for family.npz, backbone.csv and diagnostics.png", required=True)
    add("--output", "NAME", "the state or output in which amplitude is plotted")
    add("--sweep", "NAME=A,B,...", "a family for each value of a parameter", swept, many=True)
    add("--separately", None, "a one-mode family for each --frequency", bool)


def add_plot(command: argparse.ArgumentParser) -> None:
    add = group(command, "the picture")
    add(
        "--out", "PATH", "a .png, .pdf or .svg file, or a folder for diagnostics.png", required=True
    )
    add("--output", "NAME", "the state or output in which amplitude is plotted")
