"""The `nlmodes` command. docs/command.md is its manual."""

from nlmodes.cli.entry import main

__all__ = ["main"]
