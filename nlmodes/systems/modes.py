"""The fixed point of a system and its linear modes."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError, NlmodesWarning
from nlmodes.linalg import spectrum
from nlmodes.linalg.pencil import Pencil, oscillatory
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.constraints import require_index_one
from nlmodes.systems.diagnosis import describe_doubt, no_linear_model
from nlmodes.systems.diagnosis import describe_state as describe_state
from nlmodes.systems.modal import ModalStructure, is_modal, modal_eigenvalues, modal_vectors

NEAREST = 10  #: the modes that are listed near a frequency
_ROWS_SHOWN = 30  # modes in the printed table, which then fits a screen
_MODAL_COUNT = 10  # the modes of a solid that are found unasked
_MOST_MODAL = 320  # and the most that a frequency may ask for, each a vector of the whole mesh


@dataclass(frozen=True, eq=False)
class Mode:
    """J v = eigenvalue E v and J^T w = eigenvalue E^T w, with w^T E v = 1 and |v| = 1."""

    eigenvalue: complex  #: with Im >= 0
    right: Array  #: v
    left: Array  #: w
    anchor: int  #: the first state that the mode moves appreciably; v[anchor] is negative


@dataclass(frozen=True, eq=False, repr=False)
class LinearModes:
    """The fixed point and the eigenvalues there, from `linear_modes`. Print it for a table.

    Attributes
    ----------
    fixed_point : ndarray, shape (n_states,)
        The state at which the model rests without input.
    eigenvalues : ndarray of complex, shape (n_found,)
        Slowest decay first, then lowest frequency. A complex one is followed by its conjugate.
    complete : bool
        False for a large model, of which only the slowest eigenvalues are found.
    residual : float
        The largest entry of ``abs(f)`` at the fixed point.
    route : str
        How the fixed point was found.
    state_names : tuple of str
        Those of the system.

    Examples
    --------
    >>> import nlmodes as nm
    >>> modes = nm.linear_modes(nm.models.pendulum())
    >>> modes.stable, modes.frequencies.round(4)
    (True, array([0.9987]))
    """

    fixed_point: Array
    eigenvalues: Array
    complete: bool
    residual: float
    route: str
    state_names: tuple[str, ...]
    _system: BaseSystem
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
            table(self, values[:_ROWS_SHOWN]),
        ]
        if len(values) > _ROWS_SHOWN:
            lines.append(f"  ... and {len(values) - _ROWS_SHOWN} more")
        if not self.complete:
            lines.append("The model is large, so only its slowest modes were sought.")
        return "\n".join(lines)

    def near(self, frequency: float) -> Array:
        """The oscillatory modes nearest to a frequency. In a large model they are sought there.

        Parameters
        ----------
        frequency : float
            In radians per unit time.

        Returns
        -------
        ndarray of complex, shape (n,)
            At most ten eigenvalues, one of each conjugate pair, nearest first.
        """
        target = float(checks.real_array(frequency, "The frequency", ()))
        if target <= 0:
            raise NlmodesError(f"The frequency must be positive, not {target:g}.")
        values = eigenvalues_near(self, 1j * target)
        values = values[values.imag > 0]
        return values[np.argsort(np.abs(values - 1j * target), kind="stable")[:NEAREST]]

    @cached_property
    def _pencil(self) -> Pencil:
        if (found := self._system._equilibrium.spectrum) is not None:
            return found.pencil
        return self._system.field.pencil(self._system.field.jacobians(self.fixed_point[None])[0])

    @cached_property
    def _vectors(self) -> dict[complex, tuple[list[Mode], bool]]:
        return {}


def linear_modes(system: BaseSystem) -> LinearModes:
    """Find the fixed point of a system, stable or not, and the eigenvalues there.

    Parameters
    ----------
    system : System
        The search starts from its guess, and prefers a stable fixed point.

    Returns
    -------
    LinearModes
        The fixed point and the eigenvalues. They are computed once for each system.

    Raises
    ------
    NlmodesError
        If no fixed point is found, or the model has no linearisation there.

    Warns
    -----
    NlmodesWarning
        If the fixed point may not be the one meant: it lies across a pole of the model, or far
        from the guess, or the origin is an unstable one that was passed over.

    Examples
    --------
    >>> import nlmodes as nm
    >>> system = nm.System.from_equations({"x": "v", "v": "8 - 4*x - 0.4*v"})
    >>> modes = nm.linear_modes(system)
    >>> modes.fixed_point, modes.eigenvalues.round(2)
    (array([2., 0.]), array([-0.2+1.99j, -0.2-1.99j]))
    """
    if system._modes is None:
        point, structure = system._equilibrium, system._definition.structure
        if is_modal(structure):
            values, complete = modal_eigenvalues(structure, _MODAL_COUNT)[0], False
            rate = float(np.abs(values[values.imag > 0]).min(initial=np.abs(values).max()))
        else:
            if point.found:
                require_index_one(system.field, system.state_names, point.x, "the fixed point")
            if point.spectrum is None:
                raise no_linear_model(system)
            values, rate = point.spectrum.values, point.spectrum.rate
            complete = point.spectrum.pencil.complete
        pairs = [(v, v.conjugate()) if v.imag else (v,) for v in by_decay(values)]
        both = np.array([value for pair in pairs for value in pair])
        both.flags.writeable = False
        system._modes = LinearModes(
            point.x, both, complete, point.residual, point.route, system.state_names, system, rate
        )
        if point.doubt:
            warnings.warn(describe_doubt(system, point.doubt), NlmodesWarning, stacklevel=2)
    return system._modes


def leading_modes(system: BaseSystem, count: int) -> list[Mode]:
    """The `count` modes of smallest |eigenvalue|, one of each conjugate pair; fewer if all.

    Where a repeated eigenvalue lacks eigenvectors, as under critical damping, its modes are a
    biorthogonal basis of its invariant subspace.
    """
    modes = linear_modes(system)
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0]
    if is_modal(structure := system._definition.structure):
        values = modal_eigenvalues(structure, max(count, _MODAL_COUNT))[0]
    elif not modes.complete and count > 12:
        values = spectrum.eigenvalues(modes._pencil, modes._rate, count)
    values = values[np.argsort(np.abs(values), kind="stable")]
    return list(islice(each_mode(modes, values), count))


def each_mode(modes: LinearModes, values: Array) -> Iterator[Mode]:
    """The modes of these eigenvalues in turn, however often a repeated one is listed."""
    while len(values):
        yield from modes_at(modes, values[0])[0]
        values = values[~_coincide(modes, values, values[0])]


def eigenvalues_near(modes: LinearModes, *targets: complex) -> Array:
    """The eigenvalues of `modes` with Im >= 0 and, for a large model, those near `targets`."""
    if is_modal(structure := modes._system._definition.structure):
        return modal_eigenvalues(structure, _modal_count(structure, max(map(abs, targets))))[0]
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0]
    for target in () if modes.complete else targets:
        values = spectrum.eigenvalues_near(modes._pencil, target, values)
    return values


def modes_at(modes: LinearModes, value: complex) -> tuple[list[Mode], bool]:
    """The modes that share an eigenvalue, and whether their vectors are all eigenvectors."""
    if value not in modes._vectors:
        structure = modes._system._definition.structure
        find = _modal_modes_at if is_modal(structure) else _pencil_modes_at
        modes._vectors[value] = find(modes, value)
    return modes._vectors[value]


def _pencil_modes_at(modes: LinearModes, value: complex) -> tuple[list[Mode], bool]:
    pencil = modes._pencil
    repeats = int(_coincide(modes, modes.eigenvalues, value).sum()) if modes.complete else None
    block, right, left = spectrum.eigenvectors(pencil, complex(value), modes._rate, repeats)
    values = block.diagonal()
    whole = np.abs(block - np.diag(values)).max() <= 1e-8 * max(abs(value), 1e-3 * modes._rate)
    found = [_mode(*parts, pencil.scales) for parts in zip(values, right.T, left.T, strict=True)]
    if not whole:
        found = [replace(mode, eigenvalue=complex(values.mean())) for mode in found]
    return found, whole


def _modal_modes_at(modes: LinearModes, value: complex) -> tuple[list[Mode], bool]:
    structure = modes._system._definition.structure
    count = _modal_count(structure, abs(value) if value.imag else 0.0)
    (values, index), (omega, shapes) = (
        modal_eigenvalues(structure, count),
        structure.lowest_modes(count),
    )
    chosen = _coincide(modes, values, values[np.abs(values - value).argmin()])
    if len(set(index[chosen])) < chosen.sum():
        raise NlmodesError(
            f"The eigenvalue {describe(value)} is a double one of a rigid or critically damped "
            "motion, and has no mode of its own. Add supports, or change the damping."
        )
    return [
        _mode(v, *modal_vectors(structure, v, omega[j], shapes[j]), structure.scales)
        for v, j in zip(values[chosen], index[chosen], strict=True)
    ], True


def _modal_count(structure: ModalStructure, frequency: float) -> int:
    """How many of the lowest modes it takes to pass a frequency."""
    count = _MODAL_COUNT
    while len(omega := structure.lowest_modes(count)[0]) == count and omega[-1] <= frequency * (
        1 + 10 * spectrum.REPEATED
    ):
        if count >= _MOST_MODAL:
            raise NlmodesError(
                f"The frequency {frequency:.6g} lies above the lowest {count} modes, which end at "
                f"{omega[-1]:.6g}. Check its unit: it is in radians per unit time."
            )
        count *= 2
    return count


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


def growing_modes(modes: LinearModes, values: Array | None = None) -> Array:
    """Those of `values`, by default all with Im >= 0, whose growth is more than rounding."""
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0] if values is None else values
    return values[values.real > 1e-9 * np.maximum(np.abs(values), modes._rate)]


def table(modes: LinearModes, values: Array) -> str:
    """Some eigenvalues as text, with their frequencies and damping ratios."""
    lines = [f"  {'eigenvalue':>28}  {'damped frequency':>16}  {'damping ratio':>13}"]
    for value in values:
        frequency = f"{value.imag:.7g}" if value.imag else "-"
        ratio = f"{-value.real / abs(value) + 0.0:.4g}" if value.imag else "-"
        note = "  unstable" if value in growing_modes(modes, values) else ""
        lines.append(f"  {describe(value):>28}  {frequency:>16}  {ratio:>13}{note}")
    return "\n".join(lines)


def describe(value: Any) -> str:
    """An eigenvalue, with its conjugate, as text."""
    real = f"{value.real + 0.0:.6g}"
    return f"{real} +- {abs(value.imag):.6g}i" if oscillatory(value) else real
