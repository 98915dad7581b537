"""Bifurcation curves in the plane of the input's frequency and amplitude."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from nlmodes.core.errors import NlmodesError
from nlmodes.plots import style
from nlmodes.plots.response import axes_of

if TYPE_CHECKING:
    from nlmodes.response import BifurcationCurve

_COLOURS = {
    "fold": style.BLUE, "period_doubling": style.RED, "torus": style.GREEN,
    "branch_point": style.PURPLE,
}  # fmt: skip
_MARKERS = {"cusp": "v", "isola birth": "o", "isola merger": "X"}
_LINES = {1: "-", 2: (0, (4, 1.5)), 3: (0, (4, 1.5, 1, 1.5))}  # by the period of the orbits


def plot_bifurcations(
    curves: BifurcationCurve | Iterable[BifurcationCurve], *, ax: Axes | None = None
) -> Axes:
    """Draw bifurcation curves, with a colour for each kind and a line style for each period.

    Parameters
    ----------
    curves : BifurcationMap, BifurcationCurve, or a list of those curves
    ax : matplotlib.axes.Axes, optional
        Default: those of a new figure, from pyplot.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import nlmodes as nm
    >>> from nlmodes.plots import plot_bifurcations
    >>> found = nm.bifurcation_curves(nm.models.duffing(), (0, 0.2), (0.8, 2.0))
    >>> plot_bifurcations(found).get_ylabel()
    'forcing amplitude'
    """
    given: Any = curves
    listed = list(given) if np.iterable(given) else [given]
    if not all(style.is_a(curve, "BifurcationCurve") for curve in listed):
        raise NlmodesError("plot_bifurcations needs a result of bifurcation_curves, or its curves.")
    ax, lines, marks = axes_of(ax), {}, {}
    for curve in listed:
        period, x, y = int(curve.period_multiple[0]), curve.frequency, curve.input_amplitude
        name = curve.kind.replace("_", " ") + (f", period {period}" if period > 1 else "")
        look: dict[str, Any] = {"color": _COLOURS[curve.kind], "linestyle": _LINES.get(period, ":")}
        (lines[name],) = ax.plot(x, y, linewidth=1.8, gid=curve.kind, **look)
        for special, marker in _MARKERS.items():
            if (chosen := curve.special == special).any():
                look = {"color": style.INK, "mfc": "white", "ms": 6, "zorder": 3, "gid": special}
                (marks[special],) = ax.plot(x[chosen], y[chosen], marker, **look)
    if style.is_a(given, "BifurcationMap"):
        ax.set(xlim=given.frequencies, ylim=given.amplitudes)
    style.dress(ax, "forcing frequency", "forcing amplitude")
    if listed:
        style.legend(ax, [(artist, name) for name, artist in (lines | marks).items()])
    else:
        ax.text(0.5, 0.5, "no bifurcations", ha="center", color=style.GREY, transform=ax.transAxes)
    return ax
