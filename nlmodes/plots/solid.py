"""The deformed shape of a solid, over a shadow of its shape without load."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from nlmodes.core.arrays import Array
from nlmodes.plots import style

if TYPE_CHECKING:
    from nlmodes.families.family import Family
    from nlmodes.solids.solid import Solid

# A motion below this part of the body's size is magnified to between a half and all of it.
_VISIBLE = 0.12
_TURN, _TILT = np.radians([25.0, 22.0])  # of the view, so that three sides show
_VECTOR_FACETS = 5_000  # more triangles than this go into a PDF or SVG as an image
_PHASES = 12  # at which an orbit is searched for its largest displacement


def has_mesh(family: Any) -> bool:
    """Whether the family is that of a solid whose mesh is at hand."""
    return style.is_a(family.system._definition.structure, "Solid")


def draw_mode(ax: Axes, family: Family) -> None:
    """Draw the solid where the family's largest orbit takes it furthest from rest."""
    solid, theta = family.system._definition.structure, 2 * np.pi * np.arange(_PHASES) / _PHASES
    displacements = family.orbit(theta, family.q[-1])[:, : solid.size]
    furthest = np.linalg.norm(displacements - solid.rest, axis=1).argmax()
    draw_shape(ax, solid, displacements[furthest])


def draw_shape(ax: Axes, solid: Solid, displacement: Array, title: str = "Deformed shape") -> None:
    """Draw the solid at a displacement (m,), coloured by how far that is from rest."""
    points, facets = solid.body.points, solid.facets
    shown = np.unique(facets)
    motion = solid.nodal((displacement - solid.rest)[None])[:, :, 0]
    rest = points if solid.body.rest is None else points + solid.body.rest
    lengths = np.linalg.norm(motion, axis=1)
    size, most = np.linalg.norm(np.ptp(rest[shown], axis=0)), lengths.max()
    factor = _round_down(_VISIBLE * size / most) if 0 < most < _VISIBLE * size else 1.0
    view = _view(rest[shown], motion[shown])
    raster = len(facets) > _VECTOR_FACETS

    shadow: Any = (rest @ view.T)[facets][:, :, :2]
    ax.add_collection(PolyCollection(shadow, color=style.FAINT, linewidth=0.3, rasterized=raster))
    corners: Any = ((rest + factor * motion) @ view.T)[facets]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.flatnonzero(normals[:, 2] > 0)
    facing = facing[np.argsort(corners[facing, :, 2].mean(axis=1))]  # the nearest are drawn last
    normals = normals[facing] / np.linalg.norm(normals[facing], axis=1, keepdims=True)
    colours = style.SHADES(lengths[facets[facing]].mean(axis=1) / (most or 1.0))[:, :3]
    colours *= 0.72 + 0.28 * (normals @ [0.0, 0.8, 0.6])[:, None]
    ax.add_collection(
        PolyCollection(corners[facing, :, :2], color=colours, linewidth=0.3, rasterized=raster)
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    ax.set_title(title, loc="left", y=1.0, pad=13, size="medium", weight="bold", **style.LITERAL)
    scale = "to scale" if factor == 1 else f"magnified {factor:g} times"
    note = f"largest displacement {most:.3g}, {scale}"
    ax.text(0, 0, note, transform=ax.transAxes, va="top", size="small", color=style.GREY)


def _round_down(value: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** np.floor(np.log10(value))
    return float(power * max(step for step in (1, 2, 5) if step == 1 or step * power <= value))


def _view(points: Array, motion: Array) -> Array:
    """Rows: right, up, and towards the eye. The body's length lies across, and its motion up."""
    centred = points - points.mean(axis=0)
    spread = centred.T @ centred
    # The weights break a tie, as in a square plate, in favour of the coordinate axes.
    axes = np.linalg.eigh(spread + 1e-3 * np.trace(spread) * np.diag([3, 2, 1]))[1].T
    axes *= np.sign(axes[range(3), abs(axes).argmax(axis=1)])[:, None]
    right, up = axes[2], max(axes[:2], key=lambda axis: np.linalg.norm(motion @ axis))
    eye = np.cross(right, up)
    right, eye = (
        np.cos(_TURN) * right - np.sin(_TURN) * eye,
        np.sin(_TURN) * right + np.cos(_TURN) * eye,
    )
    up = np.cos(_TILT) * up - np.sin(_TILT) * eye
    return np.array([right, up, np.cross(right, up)])
