"""The diagnostic figure of a family."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.plots import orbits, solid, style
from nlmodes.plots.several import draw_several_modes
from nlmodes.systems.outputs import Output

if TYPE_CHECKING:
    from nlmodes.families.family import Family, Orbits
    from nlmodes.families.multi.family import MultiFamily

SIZE = (12.0, 7.2)

# Left, bottom, width and height. Matplotlib's own layout would draw everything twice.
_TOP_ROW = [(0.06, 0.5, 0.24, 0.35), (0.41, 0.5, 0.2, 0.35), (0.68, 0.5, 0.21, 0.35)]
_SHAPE = (0.655, 0.5, 0.325, 0.35)  # a solid's, in the place of the multipliers
_BOTTOM_ROW = [(0.06 + 0.245 * j, 0.075, 0.18, 0.265) for j in range(4)]


def plot_family(family: Orbits, *, output: Any = None, figure: Figure | None = None) -> Figure:
    """Draw orbits, backbone and multipliers; and frequency, exponent, decay and defect along q.

    A solid gets its deformed shape in the place of the multipliers.
    A family of several modes gets each mode's orbits, and maps over its box of amplitudes.

    Parameters
    ----------
    family : Family or MultiFamily
        What to draw.
    output : str, int or array_like, optional
        The state or output in which physical amplitude is measured. Default: its `main_output`.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in, best of 12 by 7.2 inches. Default: a new one, from pyplot.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import nlmodes as nm
    >>> from nlmodes.plots import plot_family
    >>> plot_family(nm.continue_mode(nm.models.pendulum(), q_max=0.5)).savefig("mode.png")
    """
    if not style.is_a(family, "Orbits"):
        raise NlmodesError(
            f"plot_family needs a family, not a {type(family).__name__}. For a reduced model, "
            "pass its .family."
        )
    whole, (family, output) = family, family._plotted(output)
    chosen = family.system.output(family.main_output if output is None else output)
    figure = style.figure_of(figure, SIZE)
    if len(family.atlas.modes) == 1:
        _draw_one_mode(figure, cast("Family", family), chosen, cast("Family", whole))
    else:
        draw_several_modes(figure, cast("MultiFamily", family), chosen)
    _write_heading(figure, family)
    return figure


def _write_heading(figure: Figure, family: Orbits) -> None:
    frequencies = [f"{pair.mode.eigenvalue.imag:.5g}" for pair in family.atlas.modes]
    what = "modes at frequencies" if len(frequencies) > 1 else "mode at frequency"
    kind = "invariant" if getattr(family, "invariant", False) else "nonlinear"
    title = f"{style.short(family.system.name)}: the {kind} {what} {', '.join(frequencies)}"
    ends = ", ".join(f"{axis.breaks[-1]:.4g}" for axis in family.atlas.orbits.axes)
    note = f"Ends {'at' if family.completed else 'early, at'} q = {ends}: {family.stop_reason}."
    figure.text(0.06, 0.96, title, fontsize="x-large", weight="bold", **style.LITERAL)
    colour = style.GREY if family.completed else style.RED
    figure.text(0.06, 0.928, textwrap.shorten(note, 160), color=colour, **style.LITERAL)


def _draw_one_mode(figure: Figure, family: Family, output: Output, whole: Family) -> None:
    """`whole` is the family as the user has it, of which `family` may be the projection."""
    plane, backbone, circle, *along_q = (figure.add_axes(box) for box in _TOP_ROW + _BOTTOM_ROW)
    swing, other = family.amplitude(output), orbits.partner(family, output)
    q = orbits.evenly_spread(family, swing)
    lines = orbits.draw_orbits(
        plane, family, (output, other), orbits.loops_at(family, q), q, "Orbits"
    )
    style.colour_bar(plane, lines, "q")

    frequency = family._free_motion[0]
    backbone.axvline(frequency[0], color=style.GREY, linewidth=0.8, linestyle=":")
    backbone.plot(frequency, swing, color=style.BLUE, linewidth=2)
    x, y = (np.interp(q, family.q, values) for values in (frequency, swing))
    backbone.scatter(x, y, c=q, cmap=style.SHADES, vmin=0, vmax=q[-1], s=26, zorder=3)
    _mark_backbone(backbone, family, frequency, swing)
    backbone.set_ylim(bottom=0)
    style.widen(backbone, "x", frequency)
    name = style.short(output.name)
    style.dress(backbone, "effective frequency", f"amplitude of {name}", "Backbone")

    if solid.has_mesh(whole):
        circle.set_position(_SHAPE)
        solid.draw_mode(circle, whole)
    else:
        orbits.draw_multipliers(circle, family)
    _draw_along_q(along_q, family)


def _mark_backbone(ax: Axes, family: Family, frequency: Array, swing: Array) -> None:
    """Unstable orbits, resonances and limit cycles."""

    def place(q: float) -> tuple[float, float]:
        return float(np.interp(q, family.q, frequency)), float(np.interp(q, family.q, swing))

    entries: list[tuple[Any, str]] = []
    if family.free and 2 < family.system.n_states <= orbits.FEW_STATES and not family.stable.all():
        shown = np.where(family.stable, np.nan, swing)
        entries.append((ax.plot(frequency, shown, color=style.RED, linewidth=2.5)[0], "unstable"))
    for q in family.limit_cycles:
        (star,) = ax.plot(*place(q), "*", color=style.ORANGE, ms=13, mec=style.INK, zorder=4)
        entries = [*entries, (star, "limit cycle")] if q == family.limit_cycles[0] else entries
    for j, met in enumerate(family.resonances):
        (ring,) = ax.plot(*place(met.q), "o", mfc="none", mec=style.INK, ms=10, zorder=4)
        shift = (8, -8) if j % 2 == 0 else (-24, 4)
        ax.annotate(f"{met.ratio}:1", place(met.q), shift, textcoords="offset points", size="small")
        entries = [*entries, (ring, "internal resonance")] if j == 0 else entries
    if entries:
        style.legend(ax, entries)


def _draw_along_q(axes: list[Axes], family: Family) -> None:
    frequency, exponent, decay, defect = axes
    q, kappa, (backbone, rate, _) = family.q, family.kappa, family._free_motion
    _pair(frequency, q, {"effective": backbone, "ω" if family.free else "forcing ω": family.omega})
    style.dress(frequency, "q", "rad per unit time", "Frequency")
    if family.free and not rate.any():
        kappa = 0 * kappa  # what is left is rounding
    _pair(exponent, q, {"Re κ": kappa.real, "Im κ": kappa.imag})
    style.dress(exponent, "q", "per unit time", "Floquet exponent")

    decay.plot(q, rate, color=style.BLUE)
    style.widen(decay, "y", rate)
    style.dress(decay, "q", "per unit time", "Decay rate")

    # At q = 0 both are zero by construction.
    errors = {"defect": family.defect[1:], "residual": family.residual[1:]}
    errors = {name: np.maximum(values, 2e-16) for name, values in errors.items()}
    _pair(defect, q[1:], errors, {"color": "#AAAAAA", "linewidth": 0.8})
    style.dress(defect, "q", "relative size", "Invariance defect")
    style.decades(defect, *errors.values())
    for ax in axes:
        ax.set_xlim(0, q[-1])
        ax.locator_params(axis="x", nbins=4)  # a small q has long labels
        for start, stop in family.bridged:
            ax.axvspan(start, stop, color=style.FAINT, zorder=0)


def _pair(ax: Axes, q: Array, curves: dict[str, Array], second: Any = None) -> None:
    looks = {"color": style.BLUE, "zorder": 3}, second or {"color": style.ORANGE, "linestyle": "--"}
    entries = [
        (ax.plot(q, values, **look)[0], name)
        for (name, values), look in zip(curves.items(), looks, strict=True)
    ]
    style.widen(ax, "y", np.concatenate(list(curves.values())))
    style.legend(ax, entries)
