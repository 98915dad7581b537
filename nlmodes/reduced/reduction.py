"""`reduce`: choose what a reduced model keeps."""

import warnings
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from nlmodes.continuation.atlas import Coordinate
from nlmodes.continuation.family import Orbits
from nlmodes.errors import NlmodesError, NlmodesWarning
from nlmodes.reduced.model import ReducedModel
from nlmodes.systems.modes import nearest_mode


def reduce(
    family: Orbits,
    *,
    floquet: Sequence[complex] = (),
    form: str = "projected",
) -> ReducedModel:
    """The reduced model of a family: two states for each of its modes, and any that are added.

    floquet: further modes to keep as Floquet coordinates, which treat them as linear about the
        family. Each is named by its frequency, or by its eigenvalue if that is real.
    form: "projected" keeps the terms of size psi times the input that "paper" drops.
    """
    if not isinstance(family, Orbits):
        raise NlmodesError(
            f"Expected a family, not {type(family).__name__}. Make one with continue_mode(system)."
        )
    if form not in ("projected", "paper"):
        raise NlmodesError(f'form must be "projected" or "paper", not {form!r}.')
    model = ReducedModel(family, _coordinates(family, floquet), None, form)
    model._warn_of_resonance()
    return model


def _coordinates(family: Orbits, targets: Any) -> tuple[Coordinate, ...]:
    targets = [targets] if isinstance(targets, Number) else [] if targets is None else targets
    if not np.iterable(targets) or not all(isinstance(target, Number) for target in targets):
        raise NlmodesError(
            f"floquet must be a list of frequencies or eigenvalues, not {targets!r}."
        )
    kept, modes = [pair.mode.eigenvalue for pair in family.atlas.modes], []
    for target in targets:
        mode = nearest_mode(family.system, target)
        if np.isclose(mode.eigenvalue, kept, 1e-7, 0).any():
            raise NlmodesError(
                f"The mode nearest to {target} in floquet has the eigenvalue {mode.eigenvalue:.6g}, "
                "and is kept already. Name another one; linear_modes(system) lists them."
            )
        kept.append(mode.eigenvalue)
        modes.append(mode)
    coordinates, end = [], family.atlas.axis.breaks[-1]
    for mode in modes:
        pair, reason = family._follow(mode)
        coordinates.append(pair)
        if reason:
            warnings.warn(
                f"The Floquet coordinate with eigenvalue {mode.eigenvalue:.6g} ends at q = "
                f"{pair.right.axes[0].breaks[-1]:.6g} of {end:.6g}, and so does the reduced model: "
                f"{reason}. For the whole range, use extra_states in its place.",
                NlmodesWarning,
                stacklevel=3,
            )
    return tuple(coordinates)
