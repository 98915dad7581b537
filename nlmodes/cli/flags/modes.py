"""Flags of `nlmodes modes`."""

import argparse

from nlmodes.cli.flags.values import group, number


def add_modes(command: argparse.ArgumentParser) -> None:
    add = group(command, "the modes")
    add("--near", "W", "list the ten nearest to this frequency, in rad per unit time", number)
    add("--near-hz", "F", "the same, in cycles per unit time", number)
    add("--all", None, "for a grid: not only the electromechanical modes", bool)
