"""The diagnostic figure of a family of several modes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nlmodes.core.arrays import Array
from nlmodes.plots import orbits, style
from nlmodes.systems.outputs import Output

if TYPE_CHECKING:
    from nlmodes.families.multi.family import MultiFamily

_TOP_ROW = [(0.06 + 0.325 * j, 0.5, 0.215, 0.35) for j in range(3)]
_BOTTOM_ROW = [(0.06 + 0.242 * j, 0.075, 0.143, 0.265) for j in range(4)]


def draw_several_modes(figure: Figure, family: MultiFamily, output: Output) -> None:
    """Above, each of the first three modes alone. Below, maps over the first two amplitudes."""
    top = [figure.add_axes(box) for box in _TOP_ROW]
    for mode, ax in zip(range(len(family.frequencies)), top, strict=False):
        _draw_mode(ax, family, output, mode)
    if len(family.frequencies) == 2:
        _draw_both(top[2], family, output)

    # The middle node of each further amplitude is zero.
    plane: Any = (slice(None), slice(None), *(len(nodes) // 2 for nodes in family.q[2:]))
    others = tuple(range(2, len(family.q)))
    exponents = family.kappa[plane].imag
    maps = {
        "Im κ₁ + ω": exponents[..., 0] + family.omega[:, None],
        "Im κ₂": exponents[..., 1],
        "Least margin to a fold": family.margin.min(axis=others),
        "Largest defect, log₁₀": np.log10(np.maximum(family.defect.max(axis=others), 1e-16)),
    }
    for box, (title, values) in zip(_BOTTOM_ROW, maps.items(), strict=True):
        ax = figure.add_axes(box)
        low, high = np.quantile(values[np.isfinite(values)], [0.02, 1.0])
        shades = {"cmap": "cividis", "vmin": min(low, high - 1e-3 * abs(high)), "vmax": high}
        mesh = ax.pcolormesh(*family.q[:2], values.T, shading="gouraud", **shades)
        style.dress(ax, "q₁", "q₂", title).grid(False)
        style.colour_bar(ax, mesh)


def _draw_mode(ax: Axes, family: MultiFamily, output: Output, mode: int) -> None:
    """A further mode goes round as the phase of its own two amplitudes does."""
    count, own = len(family.q), slice(2 * mode - 1, 2 * mode + 1)
    reach = np.abs(family.ranges[own]).min() if mode else family.ranges[0, 1]
    sizes = np.linspace(0, reach, orbits.ORBITS // 2 + 2)[1:]
    loops: Array
    if mode == 0:
        loops = orbits.loops_at(family, np.outer(sizes, np.eye(1, count)))
    else:
        ring = np.zeros((len(orbits.PHASES), count))
        ring[:, own] = np.column_stack([np.cos(orbits.PHASES), np.sin(orbits.PHASES)])
        loops = np.array([family.orbit(0 * orbits.PHASES, size * ring) for size in sizes])
    plane = output, orbits.partner(family, output, mode)
    lines = orbits.draw_orbits(ax, family, plane, loops, sizes, f"Mode {mode + 1} alone")
    style.colour_bar(ax, lines, "|q|")


def _draw_both(ax: Axes, family: MultiFamily, output: Output) -> None:
    second = family.ranges[1, 1] * np.linspace(-1, 1, orbits.ORBITS // 2)
    first = 0.75 * family.ranges[0, 1]
    loops = orbits.loops_at(family, np.array([[first, q, 0.0] for q in second]))
    plane = output, orbits.partner(family, output)
    lines = orbits.draw_orbits(ax, family, plane, loops, second, f"Both, at q₁ = {first:.3g}")
    style.colour_bar(ax, lines, "q₂")
