"""The fixed point of a system and its linear modes."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.systems import spectrum
from nlmodes.systems.equilibrium import Spectrum
from nlmodes.systems.pencil import Pencil, oscillatory

if TYPE_CHECKING:
    from nlmodes.systems.system import System

_ROWS_SHOWN = 30


@dataclass(frozen=True, eq=False)
class Mode:
    """J v = eigenvalue E v and J^T w = eigenvalue E^T w, with w^T E v = 1 and |v| = 1."""

    eigenvalue: complex  #: with Im >= 0
    right: Array  #: v
    left: Array  #: w
    anchor: int  #: the first state that the mode moves appreciably; v[anchor] is negative


@dataclass(frozen=True, eq=False, repr=False)
class LinearModes:
    """The fixed point and the eigenvalues there. Print it for a table."""

    fixed_point: Array
    #: Slowest decay first, then lowest frequency; each complex one is followed by its conjugate.
    eigenvalues: Array
    complete: bool  #: False for a large model, of which only the slowest eigenvalues are found
    residual: float  #: the largest entry of |f| at the fixed point
    route: str  #: how the fixed point was found
    state_names: tuple[str, ...]
    _pencil: Pencil
    _rate: float

    @property
    def stable(self) -> bool:
        """Whether every eigenvalue found has a negative real part."""
        return bool((self.eigenvalues.real < 0).all())

    @property
    def frequencies(self) -> Array:
        """The damped frequency of each oscillatory mode, in the order of `eigenvalues`."""
        return self.eigenvalues.imag[self.eigenvalues.imag > 0]

    def __repr__(self) -> str:
        values = self.eigenvalues[self.eigenvalues.imag >= 0]
        lines = [
            f"Fixed point, found {self.route} (residual {self.residual:.1e}):",
            f"  {describe_state(self.state_names, self.fixed_point)}",
            "Linear modes, slowest decay first (frequencies in rad per unit time):",
            f"  {'eigenvalue':>28}  {'damped frequency':>16}  {'damping ratio':>13}",
        ]
        for value in values[:_ROWS_SHOWN]:
            frequency = f"{value.imag:.7g}" if value.imag else "-"
            ratio = f"{-value.real / abs(value) + 0.0:.4g}" if value.imag else "-"
            note = "  unstable" if value.real > 1e-9 * max(abs(value), self._rate) else ""
            lines.append(f"  {describe(value):>28}  {frequency:>16}  {ratio:>13}{note}")
        if len(values) > _ROWS_SHOWN:
            lines.append(f"  ... and {len(values) - _ROWS_SHOWN} more")
        if not self.complete:
            lines.append("The model is large, so only its slowest modes were sought.")
        return "\n".join(lines)

    @cached_property
    def _vectors(self) -> dict[complex, tuple[list[Mode], bool]]:
        return {}


def linear_modes(system: "System") -> LinearModes:
    """The fixed point of `system`, stable or not, and the eigenvalues of its Jacobian there."""
    if system._modes is None:
        point = system._equilibrium
        if point.spectrum is None:
            raise _no_linear_model(system)
        pencil, rate, values = (
            point.spectrum.pencil,
            point.spectrum.rate,
            by_decay(point.spectrum.values),
        )
        both = np.array([z for v in values for z in ((v, v.conjugate()) if v.imag else (v,))])
        both.flags.writeable = False
        system._modes = LinearModes(
            point.x,
            both,
            pencil.dense,
            point.residual,
            point.route,
            system.state_names,
            pencil,
            rate,
        )
        if point.left_guess:
            warnings.warn(
                "The origin is an unstable fixed point, so the stable one at "
                f"{describe_state(system.state_names, point.x)} is used. Give a guess to choose.",
                NlmodesWarning,
                stacklevel=2,
            )
    return system._modes


def select_mode(system: "System", frequency: float | None = None) -> Mode:
    """The oscillatory mode nearest `frequency`; by default the one that decays most slowly.

    Raises an NlmodesError unless the fixed point is stable and the mode is simple.
    """
    from nlmodes.systems.selection import select

    return select(system, frequency)


def nearest_mode(system: "System", target: complex) -> Mode:
    """The mode nearest a frequency (a positive `target`) or an eigenvalue (negative or complex)."""
    from nlmodes.systems.selection import nearest

    return nearest(system, target)


def leading_modes(system: "System", count: int) -> list[Mode]:
    """The `count` modes of smallest |eigenvalue|, one of each conjugate pair; fewer if all.

    Where a repeated eigenvalue lacks eigenvectors, as under critical damping, its modes are a
    biorthogonal basis of its invariant subspace.
    """
    modes = linear_modes(system)
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0]
    if not modes.complete and count > 12:
        values = spectrum.eigenvalues(modes._pencil, modes._rate, count)
    values = values[np.argsort(np.abs(values), kind="stable")]
    found: list[Mode] = []
    while len(found) < count and len(values):
        found += modes_at(modes, values[0])[0]
        values = values[~_coincide(modes, values, values[0])]
    return found[:count]


def modes_at(modes: LinearModes, value: complex) -> tuple[list[Mode], bool]:
    """The modes that share an eigenvalue, and whether their vectors are all eigenvectors."""
    if value not in modes._vectors:
        pencil = modes._pencil
        repeats = int(_coincide(modes, modes.eigenvalues, value).sum()) if modes.complete else None
        block, right, left = spectrum.eigenvectors(pencil, complex(value), modes._rate, repeats)
        values = block.diagonal()
        whole = np.abs(block - np.diag(values)).max() <= 1e-8 * max(abs(value), 1e-3 * modes._rate)
        found = [
            _mode(*parts, pencil.scales) for parts in zip(values, right.T, left.T, strict=True)
        ]
        if not whole:
            found = [replace(mode, eigenvalue=complex(values.mean())) for mode in found]
        modes._vectors[value] = found, whole
    return modes._vectors[value]


def _coincide(modes: LinearModes, values: Array, value: complex) -> Array:
    return np.abs(values - value) <= spectrum.REPEATED * max(abs(value), 1e-3 * modes._rate)


def _mode(value: complex, right: Array, left: Array, scales: Array) -> Mode:
    sizes = np.abs(right) / scales
    anchor = int((sizes > 0.1 * sizes.max()).argmax())
    factor = -abs(right[anchor]) / (right[anchor] * np.linalg.norm(right))
    right, left = right * factor + 0j, left / factor + 0j
    right[anchor] = right[anchor].real
    right.flags.writeable = left.flags.writeable = False
    return Mode(complex(value), right, left, anchor)


def by_decay(values: Array) -> Array:
    """Slowest decay first. Decay rates that are equal but for rounding go by frequency."""
    values = values[np.argsort(-values.real, kind="stable")]
    slack = 1e-8 * np.minimum(np.abs(values[1:]), np.abs(values[:-1]))
    ranks = np.concatenate([[0], np.cumsum(-np.diff(values.real) > slack)])
    return values[np.lexsort((values.imag, ranks))]


def describe(value: Any) -> str:
    """An eigenvalue, with its conjugate, as text."""
    real = f"{value.real + 0.0:.6g}"
    return f"{real} +- {abs(value.imag):.6g}i" if oscillatory(value) else real


def describe_state(names: tuple[str, ...], x: Array) -> str:
    """A state as text; of a long one, only the start."""
    if len(x) > 12 and not x.any():
        return f"all {len(x)} states are 0"
    text = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names[:12], x, strict=False))
    return text + (f", ... ({len(x)} states)" if len(x) > 12 else "")


def _no_linear_model(system: "System") -> NlmodesError:
    point, field, names = system._equilibrium, system.field, system.state_names
    place = describe_state(names, point.x)
    # An exception from the user's own code says more than we can.
    (field.jacobians if point.found else field.values)(point.x[None])
    if point.found:
        return NlmodesError(
            f"The Jacobian holds NaN or an infinity at the fixed point ({place}), so it has no "
            "linear modes. Smooth any root, logarithm or division whose argument is zero there."
        )
    if not np.isfinite(point.residual):
        return NlmodesError(
            f"No fixed point was found: the model gives NaN or an infinity at the guess ({place}). "
            "Give a guess at which it is defined."
        )
    remedy = "Give a better guess, and check that the model can rest with all inputs at zero."
    with np.errstate(all="ignore"):
        nearby = Spectrum.at(field, point.x + 0.1 * point.scales * np.cos(np.arange(len(names))))
    if nearby is not None and np.abs(nearby.values).min() < 1e-8 * nearby.rate:
        remedy = (
            "The Jacobian has a zero eigenvalue there and nearby, so the state drifts for ever. "
            "For a grid in absolute angles, use angle differences as states."
        )
    return NlmodesError(
        f"No fixed point was found. The search came nearest at {place}, where the residual, the "
        f"largest |dx/dt|, is {point.residual:.3g}. {remedy}"
    )
