"""Warnings that point at the user's own line."""

import sys
import warnings

from nlmodes.core.errors import NlmodesWarning


def warn(message: str) -> None:
    """A warning at the line that called the library, however many of its functions lie between."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("nlmodes."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, NlmodesWarning, stacklevel=level)
