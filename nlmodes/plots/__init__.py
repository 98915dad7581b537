"""Plots of families, response curves and runs. Importing this package imports Matplotlib."""

from nlmodes.plots.bifurcations import plot_bifurcations
from nlmodes.plots.family import plot_family
from nlmodes.plots.response import plot_response
from nlmodes.plots.runs import plot_runs

__all__ = ["plot_bifurcations", "plot_family", "plot_response", "plot_runs"]
