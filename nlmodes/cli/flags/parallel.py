"""Flags for workers and checkpoints."""

import argparse

from nlmodes.cli.flags.values import group


def add_parallel(command: argparse.ArgumentParser) -> None:
    add = group(command, "families of several modes, and sweeps")
    add("--workers", "N", "use this many processes", int)
    add("--scheduler", "ADDRESS", "use the Dask cluster at this address")
    add("--checkpoint", "DIR", "keep finished work here, and resume from it")
