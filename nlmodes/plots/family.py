"""The diagnostic figure of a family."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmodes.arrays import Array
from nlmodes.continuation.family import Family, Orbits
from nlmodes.errors import NlmodesError
from nlmodes.plots import orbits, style
from nlmodes.systems.outputs import Output

SIZE = (12.0, 7.2)

# Left, bottom, width and height. Matplotlib's own layout would draw everything twice.
_TOP_ROW = [(0.06, 0.5, 0.25, 0.35), (0.435, 0.5, 0.25, 0.35), (0.765, 0.5, 0.21, 0.35)]
_COLOUR_BAR = (0.318, 0.5, 0.008, 0.35)
_BOTTOM_ROW = [(0.06 + 0.245 * j, 0.075, 0.18, 0.265) for j in range(4)]


def plot_family(family: Orbits, *, output: Any = None, figure: Figure | None = None) -> Figure:
    """Orbits, backbone and multipliers; and frequency, exponent, decay rate and defect along q.

    output: the state or output in which physical amplitude is measured, as a name, an index or a
        vector. Default: `family.main_output`.
    figure: an empty figure to draw in, best of 12 by 7.2 inches. Default: a new one, from pyplot.
    """
    if not isinstance(family, Orbits):
        raise NlmodesError(
            f"plot_family needs a family, not a {type(family).__name__}. For a reduced model, "
            "pass its .family."
        )
    chosen = family.system.output(family.main_output if output is None else output)  # type: ignore[attr-defined]
    figure = style.figure_of(figure, SIZE)
    if isinstance(family, Family):
        _draw_one_mode(figure, family, chosen)
    else:
        from nlmodes.plots.several import draw_several_modes

        draw_several_modes(figure, family, chosen)
    _write_heading(figure, family)
    return figure


def _write_heading(figure: Figure, family: Orbits) -> None:
    frequencies = [f"{pair.mode.eigenvalue.imag:.5g}" for pair in family.atlas.modes]
    what = "modes at frequencies" if len(frequencies) > 1 else "mode at frequency"
    kind = "invariant" if getattr(family, "invariant", False) else "nonlinear"
    title = f"{style.short(family.system.name)}: the {kind} {what} {', '.join(frequencies)}"
    ending = "Ends" if family.completed else "Ends early"
    note = f"{ending} at q = {family.atlas.axis.breaks[-1]:.4g}: {family.stop_reason}."
    figure.text(0.06, 0.96, title, fontsize="x-large", weight="bold", **style.LITERAL)
    colour = style.GREY if family.completed else style.RED
    figure.text(0.06, 0.928, textwrap.shorten(note, 160), color=colour, **style.LITERAL)


def _draw_one_mode(figure: Figure, family: Family, output: Output) -> None:
    plane, backbone, circle, *along_q = (figure.add_axes(box) for box in _TOP_ROW + _BOTTOM_ROW)
    swing, other = family.amplitude(output), orbits.partner(family, output)
    q = orbits.evenly_spread(family, swing)
    lines = orbits.draw_orbits(plane, family, (output, other), q, q)
    style.dress(plane, style.short(output.name), style.short(other.name), "Orbits")
    bar = figure.colorbar(lines, cax=figure.add_axes(_COLOUR_BAR))
    bar.outline.set_visible(False)  # type: ignore[operator]
    bar.ax.tick_params(labelsize="small", length=2)
    bar.ax.set_title("q", y=1.0, fontsize="medium")

    frequency = family.effective_frequency
    backbone.axvline(frequency[0], color=style.GREY, linewidth=0.8, linestyle=":")
    backbone.plot(frequency, swing, color=style.BLUE, linewidth=2)
    at_orbits = (np.interp(q, family.q, values) for values in (frequency, swing))
    backbone.scatter(*at_orbits, c=q, cmap=style.SHADES, norm=lines.norm, s=26, zorder=3)
    backbone.set_ylim(bottom=0)
    style.widen(backbone, "x", frequency)
    name = style.short(output.name)
    style.dress(backbone, "effective frequency", f"amplitude of {name}", "Backbone")

    orbits.draw_multipliers(circle, family)
    _draw_along_q(along_q, family)


def _draw_along_q(axes: list[Axes], family: Family) -> None:
    frequency, exponent, decay, defect = axes
    q, kappa = family.q, family.kappa
    _pair(frequency, q, {"effective": family.effective_frequency, "forcing ω": family.omega})
    style.dress(frequency, "q", "rad per unit time", "Frequency")
    _pair(exponent, q, {"Re κ": kappa.real, "Im κ": kappa.imag})
    style.dress(exponent, "q", "per unit time", "Floquet exponent")

    decay.plot(q, family.decay_rate, color=style.BLUE)
    style.widen(decay, "y", family.decay_rate)
    style.dress(decay, "q", "mean of −q′/q", "Decay rate")

    # At q = 0 both are zero by construction.
    errors = {"defect": family.defect[1:], "residual": family.residual[1:]}
    errors = {name: np.maximum(values, 2e-16) for name, values in errors.items()}
    _pair(defect, q[1:], errors)
    style.dress(defect, "q", "relative size", "Invariance defect")
    style.decades(defect, *errors.values())
    for ax in axes:
        ax.set_xlim(0, q[-1])
        for start, stop in family.bridged:
            ax.axvspan(start, stop, color=style.FAINT, zorder=0)


def _pair(ax: Axes, q: Array, curves: dict[str, Array]) -> None:
    looks = {"color": style.BLUE}, {"color": style.ORANGE, "linestyle": "--"}
    entries = [
        (ax.plot(q, values, **look)[0], name)  # type: ignore[arg-type]
        for (name, values), look in zip(curves.items(), looks, strict=True)
    ]
    style.widen(ax, "y", np.concatenate(list(curves.values())))
    style.legend(ax, entries)
