"""The panels that show orbits themselves: a projection of them, and their multipliers."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.patches import Circle

from nlmodes.core.arrays import Array
from nlmodes.plots import style
from nlmodes.systems.outputs import Output

if TYPE_CHECKING:
    from nlmodes.families.family import Family, Orbits

PHASES = np.linspace(0, 2 * np.pi, 241)

ORBITS = 14  #: more would crowd the panel
FEW_STATES = 40  #: up to which the multipliers of many orbits cost less than drawing them
_MULTIPLIER_ROWS = 25  # enough dots to read as a curve
_MULTIPLIER_TOLERANCE = 1e-3  # under a pixel


def partner(family: Orbits, output: Output, mode: int = 0) -> Output:
    """The state that opens the orbits widest when drawn against `output`."""
    system, vector = family.system, family.atlas.modes[mode].mode.right
    if output.vector is None:
        return system.output(family.main_output)
    areas = np.abs((vector * np.conj(output.vector @ vector)).imag)
    # Among the states that open them well, a velocity of the output itself is the usual choice.
    own = np.roll(output.vector, system.n_states // 2) != 0
    weights = np.where(own & (areas > 0.2 * areas.max()), 10, 1)
    half = system.n_states // 2
    if system._definition.structure is not None and not output.vector[half:].any():
        return Output(f"{output.name}_dot", np.roll(output.vector, half))
    return system.output(int(np.argmax(areas * weights)))


def draw_orbits(
    ax: Axes, family: Orbits, plane: tuple[Output, Output], loops: Array, shade: Array, title: str
) -> LineCollection:
    """A curve for each of `loops` (curves, points, states), coloured by `shade`."""
    curves = list(np.stack([output(loops) for output in plane], axis=-1))
    scale = Normalize(min(0, shade.min()), shade.max())
    lines = LineCollection(curves, array=shade, cmap=style.SHADES, norm=scale, linewidths=1.3)
    ax.add_collection(lines)
    ax.plot(*(output(family.atlas.rest) for output in plane), ".", color=style.INK)
    style.dress(ax, style.short(plane[0].name), style.short(plane[1].name), title)
    return lines


def loops_at(family: Orbits, amplitudes: Array) -> Array:
    return np.array([family.orbit(PHASES, q) for q in amplitudes])


def evenly_spread(family: Family, swing: Array, count: int = ORBITS) -> Array:
    """Amplitudes q whose orbits lie evenly in `swing`: near a separatrix, even q would crowd."""
    travel = np.concatenate([[0], np.cumsum(np.abs(np.diff(swing)))])
    travel = travel / (travel[-1] or 1) + 0.15 * family.q / family.q[-1]
    return np.interp(np.linspace(0, travel[-1], count + 1)[1:], travel, family.q)


def draw_multipliers(ax: Axes, family: Family) -> None:
    """The mode's own pair is coloured by q, with the period at three places; the rest are grey."""
    q, period = family.q, family.period
    own = np.exp(family.kappa * period)
    ax.add_patch(Circle((0, 0), 1, fill=False, color=style.GREY, linewidth=0.8))
    shades = {"cmap": style.SHADES, "vmin": 0, "vmax": q[-1], "zorder": 3}
    ax.scatter(*_with_conjugates(own), s=9, c=np.tile(q, 2), linewidths=0, **shades)
    moved = np.ptp(period) > 1e-3 * period[0]
    marked = np.searchsorted(q, [0, q[-1] / 2, q[-1]] if moved else [0])
    entries: list[tuple[Artist, str]] = []
    for i, marker in zip(marked, "osD", strict=False):
        look = {"mfc": style.SHADES(q[i] / q[-1]), "mec": style.INK, "mew": 0.7, "zorder": 4}
        (dots,) = ax.plot(*_with_conjugates(own[[i]]), marker, **look)
        entries.append((dots, f"T = {period[i]:.4g}" + ("" if moved else ", fixed")))
    if family.system.n_states > 2:
        rows = np.linspace(
            [0], q[-1:], _MULTIPLIER_ROWS if family.system.n_states <= FEW_STATES else 3
        )
        rest = family._multipliers(rows, _MULTIPLIER_TOLERANCE).values
        entries.append(
            (ax.scatter(rest.real, rest.imag, s=6, c="#AAAAAA", linewidths=0), "other modes")
        )
    place = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    style.legend(ax, entries, handletextpad=0.3, handlelength=1, borderpad=0.1, **place)
    reach = max(1.0, min(np.abs(own).max(), 3.0)) * 1.08
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    style.dress(ax, "real part", "imaginary part", "Multipliers, and the period T")


def _with_conjugates(values: Array) -> tuple[Array, Array]:
    return np.tile(values.real, 2), np.concatenate([values.imag, -values.imag])
