"""Flags of `nlmodes simulate`."""

import argparse

from nlmodes.cli.flags.reduction import choice_of_model
from nlmodes.cli.flags.values import group, number


def add_simulate(command: argparse.ArgumentParser) -> None:
    add = group(command, "the run")
    add("--out", "DIR", "for simulation.csv and simulation.png", required=True)
    add("--time", "T", "the end, or the start and end (default: those of a CSV)", number, many=True)
    add("--samples", "N", "the number of output times (default: enough for the slowest mode)", int)
    add("--signal", "U", 'the input: an expression in t, as "0.1*sin(t)", or a CSV of samples')
    add("--channel", "NAME", "the one input that the signal drives (default: all, split by ';')")
    add("--columns", "COLUMN", "of the CSV: that of the time, then of each input", many=True)
    add("--decimal", "MARK", "the decimal mark of the CSV, if it is in doubt", choices=(".", ","))
    add("--x0", "STATE", "the start: NAME=VALUE ..., or every state (default: rest)", many=True)
    add("--output", "NAME", "the states or outputs to write and plot", many=True)
    add("--rtol", "TOL", "of the integration (default: 1e-8)", number)
    choice_of_model(add)
    add("--max-error", "E", "use the smallest reduced model found with this relative error", number)
    add = group(command, "a grid's start after a fault")
    add("--fault", "BUS", "start when a three-phase fault at this bus has been cleared")
    add("--fault-duration", "T", "in seconds (default: 0.1)", number)
    add("--fault-reactance", "X", "in per unit (default: 1e-4)", number)
    add("--fault-wait", "T", "seconds to go on for, with limiters acting (default: 0)", number)
