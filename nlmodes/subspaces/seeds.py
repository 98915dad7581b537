"""Which systems are projected, and the vectors with which a basis starts."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.linalg.spectrum import REPEATED
from nlmodes.solids.solid import Solid
from nlmodes.subspaces.basis import MOST_VECTORS, Basis
from nlmodes.subspaces.elastic import ElasticStructure
from nlmodes.subspaces.probed import ProbedStructure
from nlmodes.subspaces.structure import LargeStructure, times
from nlmodes.systems.base import BaseSystem

#: The most coordinates of a structure, other than a mesh, that is solved directly by default.
MOST_DIRECT = 200
# The most modes that are computed to reach a frequency. Each costs a vector of m numbers.
_MOST_MODES = 512
# Modes computed at first: few of a mesh, whose least damped mode is its lowest, and of any other
# structure as many as `linear_modes` looks at.
_FIRST_MODES = {True: 4, False: 12}
# Two modes whose eigenvalues differ by less than this part are always kept together.
_CLOSE = 1e-5
# An undamped mode starts the basis if it has this share in the damped mode that is sought.
_SHARE = 1e-2

_probed: WeakKeyDictionary[BaseSystem, ProbedStructure] = WeakKeyDictionary()


class TooManyModes(NlmodesError):
    """The lowest few modes are no start for this job, though a direct solution may do it."""


def large_structure(system: BaseSystem, wanted: bool | None) -> LargeStructure | None:
    """The structure to be projected, or None if the system is to be solved directly.

    `wanted` is the user's `projection`: True or False, or None to go by the system's size.
    """
    if wanted not in (None, True, False):
        raise NlmodesError(f"projection must be True, False or None, not {wanted!r}.")
    if wanted is False:
        return None
    if isinstance(system._definition.structure, Solid):
        return ElasticStructure(system._definition.structure, linear=system.is_linear)
    second_order = system._definition.structure is not None
    if second_order and (wanted or system.n_states > 2 * MOST_DIRECT):
        if system not in _probed:
            _probed[system] = ProbedStructure(system)
        if _probed[system].is_definite:
            return _probed[system]
    if wanted:
        raise NlmodesError(
            "Projection needs a structure from System.second_order or System.from_mesh, with a "
            "position of rest at which its mass and stiffness matrices are positive definite. "
            "Support any free body, or leave projection out."
        )
    return None


def required_structure(system: BaseSystem) -> LargeStructure:
    """The same, of a system that has to be projected."""
    structure = large_structure(system, True)
    assert structure is not None
    return structure


def moved_most(system: BaseSystem, shape: Array) -> str:
    """The first linear output that a mode (2 m,) moves, or else its largest displacement."""
    halves = np.abs(shape).reshape(2, -1)
    largest = np.repeat(halves.max(axis=1), halves.shape[1])
    for name in system.output_names:
        vector = system.output(name).vector
        if vector is not None and abs(vector @ shape) > _SHARE * abs(vector) @ largest:
            return name
    return system.state_names[int(halves[0].argmax())]


def nearest_modes(natural: Array, targets: Sequence[float]) -> Array:
    """The indices of the frequencies that are nearest to any target, and of their twins."""
    nearest = natural[np.abs(natural - np.reshape(targets, (-1, 1))).argmin(axis=1)]
    return np.flatnonzero((np.abs(natural - nearest[:, None]) <= _CLOSE * natural).any(axis=0))


def modes_through(structure: LargeStructure, frequency: float) -> tuple[Array, Array]:
    """The lowest undamped frequencies and shapes, up to at least one beyond `frequency`."""
    count, m = _FIRST_MODES[structure.exact], len(structure.rest)
    while True:
        frequencies, shapes = structure.lowest_modes(min(count, m))
        if count >= m or frequencies[-1] > frequency * (1 + _CLOSE):
            return frequencies, shapes
        if count >= _MOST_MODES:
            raise TooManyModes(
                f"The frequency {frequency:g} lies above the lowest {count} modes, which end at "
                f"{frequencies[-1]:.6g}. Frequencies are in rad per unit time; check the units."
            )
        count *= 2


def basis_for_modes(
    system: BaseSystem, structure: LargeStructure, targets: Sequence[float | None]
) -> tuple[Basis, list[float], Array]:
    """A basis for the damped modes nearest `targets` (None: the least damped).

    Also returns their frequencies, and the shapes (k, m) that share the first one's eigenvalue.
    """
    highest = max(target or 0.0 for target in targets)
    while True:
        natural, shapes = modes_through(structure, highest)
        picks = [_damped_mode(structure, natural, shapes, target) for target in targets]
        used = np.flatnonzero(np.any([shares > _SHARE for _, shares, _ in picks], axis=0))
        if natural[used[-1]] <= highest or used[-1] < len(natural) - 1:
            break
        highest = natural[-1]  # the last mode may be the first of a repeated pair
    lead = int(picks[0][1].argmax())
    basis = Basis(system, structure, shapes[lead], natural[lead])
    basis.add(shapes[used])
    # Modes interact through the deflection that any two of them cause together.
    sums = [shapes[i] / natural[i] + shapes[j] / natural[j] for i in used for j in used if i < j]
    basis.add_static_corrections(np.array([*shapes[used], *sums][: MOST_VECTORS // 3]))
    twins = np.argsort(-picks[0][1])[: picks[0][2]]
    return basis, [pick[0] for pick in picks], shapes[twins]


def basis_for_band(
    system: BaseSystem, structure: LargeStructure, band: tuple[float, float], loads: Array
) -> Basis:
    """A basis for the response to `loads` (k, m) between two frequencies."""
    natural, shapes = _modes_in(structure, band)
    drive = np.linalg.norm(shapes @ loads.T, axis=1) / natural
    basis = Basis(system, structure, shapes[drive.argmax()], natural[drive.argmax()])
    basis.add(shapes)
    basis.add_static_corrections(shapes[drive >= _SHARE * drive.max()])
    add_loads(basis, loads)
    return basis


def add_band(basis: Basis, band: tuple[float, float]) -> None:
    """Add the modes between two frequencies."""
    basis.add(_modes_in(basis.structure, band)[1])


def _modes_in(structure: LargeStructure, band: tuple[float, float]) -> tuple[Array, Array]:
    """The frequencies and shapes in a band, or else the nearest to it."""
    natural, shapes = modes_through(structure, band[1])
    distance = np.maximum(np.maximum(band[0] / natural, natural / band[1]), 1.0)
    used = np.flatnonzero(distance <= distance.min() * (1 + _CLOSE))
    if len(used) > MOST_VECTORS // 2:
        raise TooManyModes(
            f"The band from {band[0]:g} to {band[1]:g} holds {len(used)} modes, and a projection "
            f"takes at most {MOST_VECTORS // 2}. Split the band."
        )
    return natural[used], shapes[used]


def add_loads(basis: Basis, loads: Array) -> None:
    """Add the static deflections under `loads` (k, m); of very many, the principal ones."""
    if len(loads := loads[loads.any(axis=1)]):
        deflections = basis.structure.solve(loads)
        if len(loads) > MOST_VECTORS // 4:
            mixtures = np.linalg.eigh(deflections @ times(basis.structure.M, deflections).T)[1]
            deflections = mixtures.T[::-1][: MOST_VECTORS // 4] @ deflections
        basis.add(deflections)


def _damped_mode(
    structure: LargeStructure, natural: Array, shapes: Array, target: float | None
) -> tuple[float, Array, int]:
    """A damped eigenvalue's frequency, each undamped mode's share in it, and its multiplicity."""
    count, damping = len(natural), shapes @ structure.damping(shapes).T
    matrix = np.block([[0 * damping, np.diag(natural)], [-np.diag(natural), -damping]])
    values, vectors = np.linalg.eig(matrix)
    values, vectors = values[values.imag > 0], vectors[:count, values.imag > 0]
    if len(values) == 0:
        raise TooManyModes(
            f"None of the lowest {count} modes oscillates, since all are overdamped. Check the "
            "damping, or give a frequency to look further."
        )
    if target is None:
        slowest = values.real >= values.real.max() - _CLOSE**2 * natural[-1]
        target = values.imag[slowest].min()
    value = values[np.abs(values.imag - target).argmin()]
    twins = np.abs(vectors[:, np.abs(values - value) <= _CLOSE * abs(value)])
    repeats = int((np.abs(values - value) <= REPEATED * abs(value)).sum())
    return float(value.imag), (twins / twins.max(axis=0)).max(axis=1), repeats
