"""Forced response curves and bifurcation curves, of full, linear and reduced models."""

from nlmodes.response.bifurcations import bifurcation_curves
from nlmodes.response.curve import ResponseCurve
from nlmodes.response.forced import forced_response
from nlmodes.response.locus import BifurcationCurve, BifurcationMap

__all__ = [
    "BifurcationCurve",
    "BifurcationMap",
    "ResponseCurve",
    "bifurcation_curves",
    "forced_response",
]
