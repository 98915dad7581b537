"""Factoring out the drift of a free body, or of a grid in absolute angles."""

import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesWarning
from nlmodes.linalg.factors import DENSE_STATES, LU
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.constraints import listed
from nlmodes.systems.definition import Drift
from nlmodes.systems.equilibrium import Equilibrium, equilibrium_at
from nlmodes.systems.field import VectorField
from nlmodes.systems.outputs import Output
from nlmodes.systems.steady import SteadyState, find_steady_state
from nlmodes.systems.symmetry import pinned

AnySystem = TypeVar("AnySystem", bound=BaseSystem)

# The most that a centre of mass may move when each state moves by its scale. It moves more only
# beside a further zero eigenvalue, where it is not defined.
_LARGEST_WEIGHT = 1e4
# The largest change of an output under a shift, as a share of its motion, that is only an error.
_INVARIANT = 1e-6


def without_drift(system: AnySystem) -> AnySystem:
    """Factor out the motion that a symmetry leaves free, such as that of a body with no support.

    A model that is unchanged when some states are shifted together has a zero eigenvalue, and
    may drift along that shift. The result has an added term that draws it back, and acts along
    the shift alone. So differences of positions or angles, and all else that the shift does not
    change, behave exactly as before. `continue_mode` and `forced_response` do this themselves.

    Parameters
    ----------
    system : System
        Any model.

    Returns
    -------
    System
        With the same states, inputs and outputs; `system` itself if it has no such symmetry.
        Each zero eigenvalue of the symmetry has become a negative one, about as large as the
        slowest frequency. All other eigenvalues are unchanged.

    Raises
    ------
    NlmodesError
        If the drift is unbounded, as that of a free body under a constant force.

    Examples
    --------
    >>> import nlmodes as nm
    >>> angles = {"a": "v", "b": "w", "v": "1 - sin(a - b) - v", "w": "1 + sin(a - b) - w"}
    >>> grid = nm.without_drift(nm.System.from_equations(angles))
    >>> nm.linear_modes(grid).frequencies.round(4)
    array([1.3229])
    """
    if system._definition.drift is not None:
        return system
    if system._without_drift is None:
        with np.errstate(all="ignore"):
            steady = find_steady_state(system)
            system._without_drift = False if steady is None else _held(system, steady)
    return system._without_drift or system


def _held(system: AnySystem, steady: SteadyState) -> AnySystem:
    field, symmetry, count = system.field, steady.symmetry, len(steady.drift)
    # Unequal, and no simple multiple of the frequency, so that no eigenvalue is repeated.
    rates = steady.rate * (0.93 + 0.41 * np.arange(count) / count)
    gains = rates[:, None] * _centre(field, steady, rates)
    held = pinned(field, symmetry, gains, steady.x, steady.drift)

    @cache
    def equilibrium() -> Equilibrium:
        found = steady.found_as
        point = equilibrium_at(replace(held, scales=found.scales), steady.x, found.route)
        return replace(point, doubt=found.doubt)

    definition = replace(
        system._definition,
        field=held,
        guess=steady.x,
        equilibrium=equilibrium,
        rebind=lambda values: without_drift(system.with_parameters(values))._definition,
        structure=None,
        drift=Drift(symmetry.shifts, symmetry.shifts @ steady.drift, rates),
    )
    return system._of(definition)


def _centre(field: VectorField, steady: SteadyState, rates: Array) -> Array:
    """C (k, n) with C V = I: the centre of mass, or its like, which no other linear mode moves.

    Holding it leaves the shapes of those modes as they are. Where it would fill a large Jacobian,
    or is not defined, single states are held instead.
    """
    symmetry, scales = steady.symmetry, field.scales
    gauge = symmetry.gauge(field)
    gains = rates[:, None] * gauge
    held = pinned(field, symmetry, gains, steady.x, steady.drift)
    pencil = held.pencil(held.jacobians(steady.x[None])[0])
    factors, centre = LU(pencil.jacobian, scales), 0 * gauge
    for _ in rates:  # H is nilpotent, so this solves W J = H W E, with C = W E, exactly
        centre = (pencil.mass.T @ factors.solve((symmetry.coupling @ centre - gains).T, True)).T
    weights = np.abs(centre) * scales
    centre = np.where(weights > 1e-12 * weights.max(axis=1, keepdims=True), centre, 0.0)
    pushed = np.count_nonzero((pencil.mass @ symmetry.shifts).any(axis=1))
    affordable = pushed * centre.any(axis=0).sum() <= max(DENSE_STATES**2, len(field.indices))
    return centre if affordable and weights.max() < _LARGEST_WEIGHT else gauge


def warn_if_drifting(system: BaseSystem, outputs: Iterable[Output]) -> None:
    """For a result of `without_drift`: warn of outputs that the shifts change."""
    if (drift := system._definition.drift) is None:
        return
    names = [output.name for output in outputs if not _is_invariant(system, drift, output)]
    if names:
        moved = listed(system.state_names, np.flatnonzero(drift.shifts.any(axis=1)))
        warnings.warn(
            f"The model is free to drift ({moved}), and that drift is factored out. It would "
            f"change {listed(names, np.arange(len(names)))}, so the values given leave out the "
            "common motion. Use a difference of positions or angles, which is exact.",
            NlmodesWarning,
            stacklevel=3,
        )


def _is_invariant(system: BaseSystem, drift: Drift, output: Output) -> bool:
    shifts, scales = drift.shifts, system.field.scales
    if output.vector is not None:
        terms = np.abs(output.vector) @ np.abs(shifts)
        return bool((np.abs(output.vector @ shifts) <= _INVARIANT * terms).all())
    random = np.random.default_rng(0)
    x = system.guess + 0.1 * scales * random.uniform(-1, 1, (4, len(scales)))
    with np.errstate(all="ignore"):
        y, shifted = output(x), output(x + random.normal(size=(4, shifts.shape[1])) @ shifts.T)
    return not (np.abs(shifted - y) > _INVARIANT * np.ptp(y) + 1e-12 * np.abs(y)).any()
