"""Families of a large structure: how any is checked, and how those of several modes are found."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.stops import INTERRUPTED, Reason
from nlmodes.families.invariant import make_invariant
from nlmodes.families.multi.several import continue_modes
from nlmodes.families.orbits import Orbits
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.families import ProjectedFamily, wrapped
from nlmodes.projected.rounds import Attempt, Outcome, checked_tolerance, converge
from nlmodes.subspaces import seeds
from nlmodes.subspaces.basis import Basis, Samples
from nlmodes.subspaces.structure import LargeStructure
from nlmodes.system import System

_ROUGH = 1e-2  # the tolerance for several modes of the small system, while the basis grows
# The orbits that are checked, as parts of the largest amplitude, in a rough and in a final round.
_SHARES = {False: (0.6, 1.0), True: (0.25, 0.55, 0.8, 1.0)}
# Phases on each. An odd number, off the turning points, samples a symmetric orbit twice as densely.
_PHASES = {False: 5, True: 9}


def first_basis(system: System, structure: LargeStructure, frequencies: Any) -> Basis:
    """For the modes that these `frequencies` of `continue_modes` name."""
    targets = checks.real_array(frequencies, "frequencies")
    if targets.ndim != 1 or not len(targets) or not (targets > 0).all():
        raise NlmodesError(
            f"frequencies must list positive numbers, not {frequencies!r:.200}. For one mode, use "
            "continue_mode; linear_modes(system) lists them."
        )
    basis = seeds.basis_for_modes(system, structure, targets.tolist())[0]
    basis.unit_vectors = True
    return basis


def several_modes(system: System, structure: LargeStructure, options: Mapping[str, Any]) -> Outcome:
    """The small family for these arguments of `continue_modes`."""
    tolerance = checked_tolerance(options.get("tolerance"))
    basis = first_basis(system, structure, options["frequencies"])

    def solve(embedding: Embedding, final: bool) -> Attempt:
        given = embedding.translated(options)
        if not final:  # a rough round is not worth a bar, a pool of workers or a checkpoint
            given |= {"executor": None, "checkpoint": None, "progress": False}
            given["tolerance"] = _ROUGH
        return attempt_of(continue_modes(embedding.small, **given), final)

    return converge(basis, solve, tolerance, options.get("progress"))


def invariant(family: ProjectedFamily, options: Mapping[str, Any]) -> Outcome:
    """The small family for these arguments of `make_invariant`."""

    def solve(embedding: Embedding, final: bool) -> Attempt:
        return attempt_of(make_invariant(family._on(embedding).small, **options), final)

    tolerance = family._checked.tolerance
    return converge(family._wide_basis(), solve, tolerance, options.get("progress"), final=True)


def finished(outcome: Outcome) -> Any:
    """The family of the large structure."""
    small = outcome.result
    if outcome.interrupted:
        small = replace(small, _stop=INTERRUPTED, completed=False)
    return wrapped(small, outcome.embedding, outcome.checked)


def attempt_of(family: Orbits, final: bool) -> Attempt:
    """A family of the small system, with the orbits by which it is checked."""
    places, count = _checked_amplitudes(family, final), _PHASES[final]
    theta = 2 * np.pi * (np.arange(count) + 0.25) / count
    states = np.array([family.orbit(theta, q) for q in places])
    samples = Samples(states, np.zeros((*states.shape[:2], family.system.n_inputs)))
    return Attempt(
        family, samples, places, family._stop.reason is Reason.INTERRUPTED, family.accuracy
    )


def _checked_amplitudes(family: Any, final: bool) -> Array:
    low, high = np.array([axis.breaks[[0, -1]] for axis in family.atlas.orbits.axes]).T
    if len(low) == 1:
        q = np.array(_SHARES[final]) * high
        # The orbits of a bridge across a resonance are interpolated, and solve no equations.
        for start, stop in family.bridged if family.free else ():
            if start > 0:
                inside = (start < q) & (q <= stop)
                before = (q - start < stop - q) | (stop == high)
                q = np.where(inside, np.where(before, start, stop), q)
        return np.unique(q)[:, None]
    # Each further mode at the edge of its range, in a random phase, with the first at any size.
    count = len(_SHARES[final]) * len(family.atlas.modes)
    turns = np.random.default_rng(0).uniform(0, 2 * np.pi, (count, len(low) // 2))
    units = np.stack([np.cos(turns), np.sin(turns)], axis=-1).reshape(count, -1)
    further = np.abs(units) * np.where(units > 0, high[1:], low[1:])
    return np.column_stack([np.resize(_SHARES[final], count) * high[0], further])
