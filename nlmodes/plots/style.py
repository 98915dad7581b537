"""What all plots share. Styles are set on each object, so that the user's rcParams stay theirs.

Labels use Unicode and never mathtext: a model's names may hold `$`, and the parser of mathtext
takes longer to start than a small family takes to compute.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError

# Okabe and Ito's colours, which stay apart in colour-blind eyes.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9",
)  # fmt: skip
INK, GREY, FAINT = "#222222", "#777777", "#E6E6E6"

#: For amplitudes. The palest end of viridis is left off, since thin lines vanish in it.
SHADES = ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256)))

#: Keywords that keep a text as it is written.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LONGEST_NAME = 40


def figure_of(figure: Figure | None, size: tuple[float, float]) -> Figure:
    """The figure given, or else a new one that `plt.show()` and notebooks know of."""
    if figure is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size)
    if not isinstance(figure, Figure):
        raise NlmodesError(f"figure must be a Matplotlib Figure, not a {type(figure).__name__}.")
    return figure


def dress(ax: Axes, x: str, y: str, title: str = "") -> Axes:
    """Label the axes, and give them the common look."""
    ax.set_xlabel(x, **LITERAL)
    ax.set_ylabel(y, **LITERAL)
    if title:
        # With y given, Matplotlib does not measure the whole axes to place the title.
        ax.set_title(title, loc="left", y=1.0, pad=13, size="medium", weight="bold", **LITERAL)
    for side in "top", "right":
        ax.spines[side].set_visible(False)
    ax.set_axisbelow(True)
    ax.grid(color=FAINT, linewidth=0.6)
    ax.tick_params(labelsize="small", length=3)
    for axis in ax.xaxis, ax.yaxis:
        if type(axis.get_major_locator()) is ticker.AutoLocator:
            axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3))
            axis.get_major_formatter().set_powerlimits((-3, 4))  # type: ignore[attr-defined]
    return ax


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], **options: Any) -> None:
    """A legend of (artist, text). Matplotlib would drop a text that starts with an underscore."""
    options = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none", **options}
    box = ax.legend([artist for artist, _ in entries], ["?"] * len(entries), **options)
    for text, (_, words) in zip(box.get_texts(), entries, strict=True):
        text.set(text=words, **LITERAL)


def colour_bar(ax: Axes, shaded: Any, title: str = "") -> Colorbar:
    """A thin bar to the right of the axes, which keep their size."""
    box, figure = ax.get_position(), ax.figure
    place = figure.add_axes((box.x1 + 0.007, box.y0, 0.008, box.height))
    bar = figure.colorbar(shaded, cax=place, ticks=ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    place.spines["outline"].set_visible(False)
    place.tick_params(labelsize="small", length=2)
    place.set_title(title, y=1.0, fontsize="medium")
    return bar


def short(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 1]}…"


def decades(ax: Axes, *series: Array, floor: float = 1e-16) -> None:
    """Make the y axis logarithmic, with whole decades around the values above `floor`."""
    values = np.concatenate([np.ravel(values) for values in series])
    values = values[np.isfinite(values) & (values > floor)]
    low, high = np.log10([values.min(), values.max()] if values.size else [floor, floor])
    low, high = int(np.floor(low)), int(np.floor(high)) + 1
    ax.set_ylim(10.0**low, 10.0**high)
    ax.set_yscale("log")
    powers = range(high, low - 1, -((high - low) // 5 + 1))
    ax.set_yticks([10.0**p for p in powers], [f"10{_raised(p)}" for p in powers])
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def _raised(power: int) -> str:
    return str(power).translate(_SUPERSCRIPTS)


def widen(ax: Axes, axis: str, values: Array) -> None:
    """Keep a constant from being drawn as its rounding noise, magnified."""
    middle = float(np.median(values))
    if np.ptp(values) < 1e-5 * abs(middle):
        ax.set(**{f"{axis}lim": sorted([0.99 * middle, 1.01 * middle])})


def is_a(value: Any, kind: str) -> bool:
    """`isinstance` by the name of a result's class, which imports this package to draw itself."""
    return any(base.__name__ == kind for base in type(value).__mro__)
