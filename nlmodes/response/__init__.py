"""Forced response curves of full, linear and reduced models."""

from nlmodes.response.curve import ResponseCurve
from nlmodes.response.forced import forced_response

__all__ = ["ResponseCurve", "forced_response"]
