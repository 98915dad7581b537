"""What the figures share."""

import numpy as np
from matplotlib.figure import Figure

from nlmodes.plots import style

THETA = np.linspace(0, 2 * np.pi, 241)
FULL = {"color": style.INK, "linestyle": (0, (4, 2.5)), "linewidth": 1.1, "zorder": 4}
REDUCED = {"color": style.SKY, "linewidth": 2.2, "zorder": 3}
LINEAR = {"color": style.RED, "linewidth": 0.9, "zorder": 2}


def panels(layout, size, **options):
    """A figure, and its axes by letter, from a layout such as "AB;AC"."""
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplot_mosaic(layout, **options)


def label(axes, letter, x, y, title=""):
    style.dress(axes[letter], x, y)
    axes[letter].set_title(f"{letter}   {title}", loc="left", fontsize="medium", weight="bold")


def legend(ax, **options):
    ax.legend(fontsize="small", edgecolor="none", **options)


def draw_orbits(ax, family, columns, count=12, **look):
    """Two states of evenly spaced orbits, coloured by q."""
    for q in np.linspace(0, family.q[-1], count + 1)[1:]:
        shade = style.SHADES(q / family.q[-1])
        ax.plot(*family.orbit(THETA, q)[:, columns].T, color=shade, **look)


def q_at(family, name, swing):
    """The amplitude q at which a state has this half-swing."""
    return float(np.interp(swing, family.amplitude(name), family.q))
