"""Forced response curves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from nlmodes.core.errors import NlmodesError
from nlmodes.plots import style

if TYPE_CHECKING:
    from nlmodes.families.family import Family
    from nlmodes.response import ResponseCurve

SIZE, BOX = (7.5, 5.0), (0.11, 0.11, 0.86, 0.85)

_MARKERS = {"peak": "*", "fold": "o", "period doubling": "s", "torus": "D", "branch point": "^"}
_MEASURES = {"amplitude": "amplitude", "peak_to_peak": "peak-to-peak swing", "phase": "phase (rad)"}
_CURVE = "nlmodes curve"
_DASHES = (0, (3, 2))
_AXES = {"frequency": "forcing frequency", "amplitude": "forcing amplitude"}


def plot_response(
    curves: ResponseCurve | Sequence[ResponseCurve],
    *,
    ax: Axes | None = None,
    labels: str | Sequence[str] | None = None,
    backbone: Family | bool = True,
    measure: str = "amplitude",
) -> Axes:
    """Draw response curves, dashed where unstable and with their special points marked.

    Branches of each period have a colour of their own.

    Parameters
    ----------
    curves : ResponseCurve, or a list of them
    ax : matplotlib.axes.Axes, optional
        They may hold curves already. Default: those of a new figure, from pyplot.
    labels : str or list of str, optional
        One for each curve. Default: the kind of model, and the parameter that is fixed.
    backbone : bool or Family
        A one-mode family to lay over the curves. True takes that of a reduced model.
    measure : {"amplitude", "peak_to_peak", "phase"}
        What is drawn upwards.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import nlmodes as nm
    >>> from nlmodes.plots import plot_response
    >>> curves = [nm.forced_response(nm.models.duffing(), a, (0.5, 2)) for a in (0.05, 0.1)]
    >>> plot_response(curves).get_xlabel()
    'forcing frequency'
    """
    curves, names = _checked(
        [curves] if style.is_a(curves, "ResponseCurve") else curves, labels, measure
    )
    ax = axes_of(ax)
    for curve, name in zip(curves, names, strict=True):
        _draw_curve(ax, curve, name, measure)
    if measure != "phase":
        top, at_rest = 1.06 * ax.dataLim.y1, any(not c.amplitude[1:].all() for c in curves)
        ax.set_ylim(-0.02 * top * at_rest, top or None)  # a branch at rest must show
    leans = backbone is not False and measure != "phase" and curves[0].parameter == "frequency"
    for curve in curves if leans else ():
        family: Any = curve.family if backbone is True else backbone
        if style.is_a(family, "Family"):
            _draw_backbone(ax, family, curve, measure)
        elif backbone is not True:
            raise NlmodesError("backbone must be True, False or a family of one mode.")
    outputs = ", ".join(dict.fromkeys(curve.output_name for curve in curves))
    style.dress(ax, _AXES[curves[0].parameter], f"{_MEASURES[measure]} of {style.short(outputs)}")
    style.legend(ax, _legend_entries(ax))
    return ax


def axes_of(ax: Any) -> Axes:
    """Those given, or else those of a new figure."""
    if ax is None:
        return style.figure_of(None, SIZE).add_axes(BOX)
    if not isinstance(ax, Axes):
        raise NlmodesError(f"ax must be a Matplotlib Axes, not a {type(ax).__name__}.")
    return ax


def _checked(curves: Any, labels: Any, measure: Any) -> tuple[list[ResponseCurve], list[str]]:
    curves = list(curves) if np.iterable(curves) else []
    if not curves or not all(style.is_a(curve, "ResponseCurve") for curve in curves):
        raise NlmodesError("plot_response needs a result of forced_response, or a list of them.")
    if measure not in tuple(_MEASURES):
        raise NlmodesError(
            f'measure must be "amplitude", "peak_to_peak" or "phase", not {measure!r}.'
        )
    if len({curve.parameter for curve in curves}) > 1:
        raise NlmodesError("Curves along frequency and along amplitude need a plot each.")
    if labels is None:
        labels = list(map(_label, curves))
    names = [labels] if isinstance(labels, str) else list(map(str, labels))
    if len(names) != len(curves):
        raise NlmodesError(f"There are {len(curves)} curves but {len(names)} labels.")
    return curves, names


def _label(curve: ResponseCurve) -> str:
    if curve.parameter == "amplitude":
        return f"{curve.label}, ω = {curve.frequencies[0]:g}"
    sign = "=" if np.ptp(curve.input_amplitude) == 0 else "≤"
    return f"{curve.label}, a {sign} {curve.forcing_amplitude:g}"


def _stretches(curve: ResponseCurve, measure: str) -> Iterator[tuple[slice, bool]]:
    """Runs of joined points, and whether each is stable. A bifurcation belongs to both sides."""
    stable = curve.stable[:-1] | curve.stable[1:]
    joined = curve.segment[:-1] == curve.segment[1:]
    if measure == "phase":  # which wraps round
        joined &= np.abs(np.diff(curve.phase)) < np.pi
    state = np.where(joined, stable, -1)
    edges = np.flatnonzero(np.diff(state, prepend=-2, append=-2))
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        if joined[start]:
            yield slice(start, stop + 1), bool(stable[start])


def _draw_curve(ax: Axes, curve: ResponseCurve, name: str, measure: str) -> None:
    place, height = curve._positions, getattr(curve, measure)
    name += "" if curve.completed else " (cut short)"
    for period in np.unique(curve.period_multiple).tolist():
        drawn = sum(line.get_gid() == _CURVE for line in ax.lines)
        colour, own = style.COLOURS[drawn % len(style.COLOURS)], curve.period_multiple == period
        label = name if period == 1 else f"{name}, period {period}"
        ax.plot([], [], color=colour, linewidth=1.8, label=label, gid=_CURVE)
        for part, stable in _stretches(curve, measure):
            look: dict[str, Any] = {} if stable else {"linestyle": _DASHES, "gid": "unstable"}
            if own[part.start]:
                ax.plot(place[part], height[part], color=colour, linewidth=1.8, **look)
        for kind in _MARKERS:
            if (chosen := own & (curve.kind == kind)).any():
                ax.plot(place[chosen], height[chosen], gid=kind, **_mark(kind, colour))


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
    output = curve.output or system.output(curve.output_name)
    least, most = family._output_range(output)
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
