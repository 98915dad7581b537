"""An atlas and Floquet coordinates, to and from the entries of a file."""

from typing import Any

import numpy as np

from nlmodes.core.archive import Section
from nlmodes.core.arrays import Array
from nlmodes.core.stops import Reason, Stop
from nlmodes.families.atlas import Atlas, Coordinate, Resonance
from nlmodes.series.fourier import MAX_HARMONICS
from nlmodes.series.piecewise import MAX_DEGREE, Axis, Series
from nlmodes.systems.modes import Mode


def describe_atlas(atlas: Atlas) -> dict[str, Any]:
    return {
        "accuracy": float(atlas.tolerance),
        "rest": atlas.rest,
        "axes": [_describe_axis(axis) for axis in atlas.orbits.axes],
        "orbits": atlas.orbits.values,
        "omega": np.asarray(atlas.omega, float),
        "modes": [_describe_pair(pair) for pair in atlas.modes],
    }


def describe_coordinate(pair: Coordinate) -> dict[str, Any]:
    """A Floquet coordinate has its own first axis, which may be finer and end sooner."""
    return {"axis": _describe_axis(pair.right.axes[0])} | _describe_pair(pair)


def read_atlas(family: Section, n: int) -> Atlas:
    modes, listed = family.sections("modes"), family.sections("axes")
    if len(listed) != 2 * len(modes) - 1:
        raise family.wrong("axes")
    axes = tuple(_read_axis(axis, polar=j == 0) for j, axis in enumerate(listed))
    omega = family.array("omega", "f", _grid(axes[:1]))
    if not (omega > 0).all():
        raise family.wrong("omega")
    pairs = tuple(_read_pair(mode, axes, n) for mode in modes)
    if any(pair.is_real for pair in pairs):
        raise family.wrong("modes")
    return Atlas(
        family.array("rest", "f", (n,)),
        _read_series(family, "orbits", axes, n),
        omega,
        pairs,
        family.value("accuracy", float),
    )


def read_coordinate(coordinate: Section, atlas: Atlas) -> Coordinate:
    axis = _read_axis(coordinate.section("axis"), polar=True)
    if axis.breaks[-1] > atlas.axis.breaks[-1] * (1 + 1e-12):
        raise coordinate.wrong("axis")
    if axis.degree == atlas.axis.degree and np.array_equal(axis.breaks, atlas.axis.breaks):
        axis = atlas.axis  # series on the very same axis are not interpolated again
    return _read_pair(coordinate, (axis, *atlas.orbits.axes[1:]), len(atlas.rest))


def _describe_axis(axis: Axis) -> dict[str, Any]:
    return {"degree": int(axis.degree), "breaks": np.asarray(axis.breaks, float)}


def _describe_pair(pair: Coordinate) -> dict[str, Any]:
    mode = pair.mode
    return {
        "anchor": int(mode.anchor),
        "eigenvalue": np.array(mode.eigenvalue, complex),
        "right_vector": np.asarray(mode.right, complex),
        "left_vector": np.asarray(mode.left, complex),
        "right": pair.right.values,
        "left": pair.left.values,
        "kappa": np.asarray(pair.kappa, complex),
        "damping": np.asarray(pair.damping),
        "residual": np.asarray(pair.residual, float),
    }


def _read_axis(axis: Section, *, polar: bool) -> Axis:
    breaks = axis.array("breaks", "f", (None,))
    if len(breaks) < 2 or not (np.diff(breaks) > 0).all():
        raise axis.wrong("breaks")
    if not (breaks[0] == 0 if polar else breaks[0] <= 0 <= breaks[-1]):
        raise axis.wrong("breaks")
    return Axis(breaks, axis.integer("degree", 1, MAX_DEGREE))


def _grid(axes: tuple[Axis, ...]) -> tuple[int, ...]:
    return tuple((len(axis.breaks) - 1) * axis.degree + 1 for axis in axes)


def _read_series(owner: Section, key: str, axes: tuple[Axis, ...], columns: int) -> Series:
    values = owner.array(key, "f", (*_grid(axes), None, columns))
    if values.shape[-2] % 2 == 0:
        raise owner.wrong(key)
    return Series(axes, values)


def _read_pair(pair: Section, axes: tuple[Axis, ...], n: int) -> Coordinate:
    vectors: list[Array] = [pair.array(key, "c", (n,)) for key in ("right_vector", "left_vector")]
    eigenvalue = complex(pair.array("eigenvalue", "c", ()))
    if eigenvalue.imag < 0:
        raise pair.wrong("eigenvalue")
    return Coordinate(
        Mode(eigenvalue, vectors[0], vectors[1], pair.integer("anchor", 0, n - 1)),
        _read_series(pair, "right", axes, 2 * n),
        _read_series(pair, "left", axes, 2 * n),
        pair.array("kappa", "c", _grid(axes)),
        pair.array("damping", "fc", _grid(axes)),
        pair.array("residual", "f", _grid(axes), finite=False),
    )


def read_kind(family: Section) -> dict[str, Any]:
    """The fields that a family of one mode adds. Format 1 had no free families."""
    free = "free" in family and family.value("free", bool)
    resonances = tuple(
        Resonance(
            r.value("q", float), r.integer("ratio", 1, MAX_HARMONICS), r.value("frequency", float)
        )
        for r in (family.sections("resonances") if free else ())
    )
    return {"invariant": family.value("invariant", bool), "free": free, "resonances": resonances}


def describe_stop(stop: Stop) -> dict[str, Any]:
    return {"stop_reason": stop.text, "stop_kind": stop.reason.name}


def read_stop(result: Section) -> Stop:
    """Version 0.1.0 wrote only the text, of which it is enough to know whether a goal was met."""
    text = result.value("stop_reason", str)
    reason = Reason.FINISHED if text.startswith("reached") else Reason.LIMIT
    return Stop(Reason.__members__.get(str(result.entries.get("stop_kind")), reason), text)
