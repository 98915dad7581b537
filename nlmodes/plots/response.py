"""Forced response curves."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nlmodes.continuation.family import Family
from nlmodes.continuation.swings import output_range
from nlmodes.errors import NlmodesError
from nlmodes.periodic import fourier
from nlmodes.plots import style
from nlmodes.response import ResponseCurve

SIZE, BOX = (7.5, 5.0), (0.11, 0.11, 0.86, 0.85)

_MARKERS = {"peak": "*", "fold": "o", "period doubling": "s", "torus": "D", "branch point": "^"}
_MEASURES = {"amplitude": "amplitude", "peak_to_peak": "peak-to-peak swing"}
_CURVE = "nlmodes curve"
_DASHES = (0, (3, 2))


def plot_response(
    curves: ResponseCurve | Sequence[ResponseCurve],
    *,
    ax: Axes | None = None,
    labels: str | Sequence[str] | None = None,
    backbone: Family | bool = True,
    measure: str = "amplitude",
) -> Axes:
    """Draw curves, dashed where unstable and with their special points marked. Returns the axes.

    ax: axes to draw on, which may hold curves already. Default: a new figure, from pyplot.
    labels: one for each curve. Default: the kind of model and the forcing amplitude.
    backbone: a one-mode family to lay over the curves. True takes that of a reduced model.
    measure: "amplitude" or "peak_to_peak".
    """
    curves = [curves] if isinstance(curves, ResponseCurve) else curves
    curves, names = _checked(curves, labels, measure)
    if ax is None:
        ax = style.figure_of(None, SIZE).add_axes(BOX)
    elif not isinstance(ax, Axes):
        raise NlmodesError(f"ax must be a Matplotlib Axes, not a {type(ax).__name__}.")
    for curve, name in zip(curves, names, strict=True):
        _draw_curve(ax, curve, name, measure)
    ax.set_ylim(0, 1.06 * ax.dataLim.y1 or None)
    for curve in curves if backbone is not False else ():
        family = curve.family if backbone is True else backbone
        if isinstance(family, Family):
            _draw_backbone(ax, family, curve, measure)
        elif backbone is not True:
            raise NlmodesError("backbone must be True, False or a family of one mode.")
    outputs = ", ".join(dict.fromkeys(curve.output_name for curve in curves))
    style.dress(ax, "forcing frequency", f"{_MEASURES[measure]} of {style.short(outputs)}")
    style.legend(ax, _legend_entries(ax))
    return ax


def _checked(curves: Any, labels: Any, measure: Any) -> tuple[list[ResponseCurve], list[str]]:
    curves = list(curves) if np.iterable(curves) else []
    if not curves or not all(isinstance(curve, ResponseCurve) for curve in curves):
        raise NlmodesError("plot_response needs a result of forced_response, or a list of them.")
    if measure not in tuple(_MEASURES):
        raise NlmodesError(f'measure must be "amplitude" or "peak_to_peak", not {measure!r}.')
    if labels is None:
        labels = [f"{curve.label}, a = {curve.forcing_amplitude:g}" for curve in curves]
    names = [labels] if isinstance(labels, str) else list(map(str, labels))
    if len(names) != len(curves):
        raise NlmodesError(f"There are {len(curves)} curves but {len(names)} labels.")
    return curves, names


def _stretches(curve: ResponseCurve) -> Iterator[tuple[slice, bool]]:
    """Runs of joined points, and whether each is stable. A bifurcation belongs to both sides."""
    stable = curve.stable[:-1] | curve.stable[1:]
    joined = curve.segment[:-1] == curve.segment[1:]
    state = np.where(joined, stable, -1)
    edges = np.flatnonzero(np.diff(state, prepend=-2, append=-2))
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        if joined[start]:
            yield slice(start, stop + 1), bool(stable[start])


def _draw_curve(ax: Axes, curve: ResponseCurve, name: str, measure: str) -> None:
    drawn = sum(line.get_gid() == _CURVE for line in ax.lines)
    colour, height = style.COLOURS[drawn % len(style.COLOURS)], getattr(curve, measure)
    name += "" if curve.completed else " (cut short)"
    ax.plot([], [], color=colour, linewidth=1.8, label=name, gid=_CURVE)
    for part, stable in _stretches(curve):
        look: dict[str, Any] = {} if stable else {"linestyle": _DASHES, "gid": "unstable"}
        ax.plot(curve.frequency[part], height[part], color=colour, linewidth=1.8, **look)
    for kind in _MARKERS:
        if (chosen := curve.kind == kind).any():
            ax.plot(curve.frequency[chosen], height[chosen], gid=kind, **_mark(kind, colour))


def _mark(kind: str, colour: str) -> dict[str, Any]:
    look = {"marker": _MARKERS[kind], "color": colour, "linestyle": "none", "zorder": 3}
    return look | ({"ms": 14, "mew": 0} if kind == "peak" else {"ms": 5.5, "mfc": "white"})


def _draw_backbone(ax: Axes, family: Family, curve: ResponseCurve, measure: str) -> None:
    """In the curve's own measure. It leaves the limits as the curves have set them."""
    system = family.system
    if curve.output is None and curve.output_name not in system.output_names + system.state_names:
        raise NlmodesError(
            f"The family's model has no output {curve.output_name!r}, so its backbone does not "
            "fit this curve. Compute the curve for a named state or output of that model."
        )
    orbits = fourier.from_rows(family.atlas.orbits.values)
    output = curve.output or system.output(curve.output_name)
    least, most = output_range(output, family.atlas.rest, orbits)
    height = most - least if measure == "peak_to_peak" else np.maximum(most, -least)
    if not any(np.array_equal(line.get_ydata(), height) for line in ax.lines):
        look: dict[str, Any] = {"color": style.GREY, "linewidth": 1, "linestyle": "-."}
        ax.add_artist(Line2D(family.effective_frequency, height, gid="backbone", **look))


def _legend_entries(ax: Axes) -> list[tuple[Any, str]]:
    """Everything on the axes, since earlier calls and the user may have drawn there too."""
    entries: list[tuple[Any, str]] = [
        (line, str(line.get_label()))
        for line in ax.lines
        if line.get_gid() == _CURVE or str(line.get_label())[:1] not in ("", "_")
    ]
    shown = {line.get_gid(): line for line in ax.lines}
    if "unstable" in shown:
        entries.append((Line2D([], [], color=style.INK, linestyle=_DASHES), "unstable"))
    if "backbone" in shown:
        entries.append((shown["backbone"], "backbone"))
    marks = [kind for kind in _MARKERS if kind in shown]
    return entries + [(Line2D([], [], **_mark(kind, style.INK)), kind) for kind in marks]
