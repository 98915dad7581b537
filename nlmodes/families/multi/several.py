"""`continue_modes`: grow one family out of several linear modes."""

import os
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.core.stops import Reason, Stop
from nlmodes.families import roughness
from nlmodes.families.multi import plans
from nlmodes.families.multi import ranges as boxes
from nlmodes.families.multi.building import Builder, Limits, Search
from nlmodes.families.multi.family import MultiFamily
from nlmodes.families.multi.lines import FIRST_HARMONICS
from nlmodes.families.multi.plans import Cost, Job, Plan
from nlmodes.families.single import check_system
from nlmodes.parallel.checkpoints import Checkpoint
from nlmodes.parallel.identity import digest
from nlmodes.parallel.tasks import as_executor
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.series import fourier
from nlmodes.system import System
from nlmodes.systems.drift import without_drift
from nlmodes.systems.modes import Mode, linear_modes
from nlmodes.systems.selection import select_modes

_MOST_MODES = 12  # far past what fits in memory; it only bounds the estimate's work
# A box is widened, this often at most, until it exceeds the motion by this factor.
_LEAST_OVERSIZE, _MOST_WIDENINGS = 1.12, 3
_LEAST_SECONDS = 5e-5  # for a pair on an orbit


def continue_modes(
    system: System,
    frequencies: Sequence[float],
    *,
    cover: Any = None,
    ranges: Any = None,
    tolerance: float = 1e-4,
    damping: float | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    max_seconds: float = 3600.0,
    max_memory: float = 2e9,
    progress: bool | None = None,
) -> MultiFamily:
    """Follow two or more modes together, as one family.

    Parameters
    ----------
    system : System
        The model.
    frequencies : sequence of float
        The modes nearest to these are taken, and the first carries theta. A repeated eigenvalue
        brings all of its modes.
    cover : array_like or dict, optional
        A state, or several. The family is made large enough for the free motion from each.
    ranges : sequence, optional
        Instead, for each mode, the largest size of its amplitude. With neither, each mode goes as
        far as it takes to change the modes' frequencies or coupling by about a third.
    tolerance : float
        The relative error of orbits and eigenfunctions, in theta and in each q.
    damping : float, optional
        What keeps eigenfunctions smooth where exponents cross, in units of the first mode's
        frequency. 0 gives exact eigenfunctions. Default: the least that serves.
    executor : optional
        Any `concurrent.futures` executor or Dask client; see `workers`. Default: none.
    checkpoint : str or path, optional
        A folder for finished work, from which the same call resumes in a new process.
    max_seconds, max_memory : float
        A job is refused if its estimate exceeds these, in processor time over all workers and in
        bytes. See `estimate_cost`.
    progress : bool, optional
        Show a progress bar. Default: on long work in a terminal or a notebook.

    Returns
    -------
    MultiFamily
        If the box of amplitudes cannot be filled, it shrinks, with a warning; `stop_reason` says
        why. After Ctrl-C, the same call resumes.

    Examples
    --------
    >>> import nlmodes as nm
    >>> family = nm.continue_modes(nm.models.ieee9(), [8.69, 13.36], ranges=[0.3, 0.3])
    >>> family.ranges[:, 1]
    array([0.3, 0.3, 0.3])
    """
    check_system(system)
    given, system = system, without_drift(system)
    modes, dampings = _checked(system, frequencies, cover, ranges, tolerance, damping)
    limits = Limits(_limit(max_seconds, "max_seconds"), _limit(max_memory, "max_memory"))
    limits.check(_least_cost(system, len(modes)), least=True)
    executor = as_executor(executor)
    job, wanted, motion = _job(system, modes, cover, ranges, tolerance)
    name = digest(job)
    store = Checkpoint(checkpoint, name)
    builder = Builder(job, name, store, executor, limits, progress)
    atlas, plan, shrunk = builder.settle(wanted, dampings)
    completed, reason = not shrunk, "filled the ranges"
    if motion is not None:
        for widenings in range(_MOST_WIDENINGS + 1):
            needed = boxes.needed_ranges(system, atlas, motion)
            if (
                shrunk
                or widenings == _MOST_WIDENINGS
                or (_LEAST_OVERSIZE * needed < plan.ranges).all()
            ):
                break
            wanted = np.clip(boxes.OVERSIZE * needed, plan.ranges, 2 * plan.ranges)
            atlas, plan, shrunk = builder.settle(wanted, dampings[dampings.index(plan.damping) :])
        completed = bool((needed < plan.ranges).all())
        reason = f"{'covers' if completed else 'does not cover'} the decay that was asked for"
    elif ranges is None:
        completed, reason = True, "filled the default ranges; give cover or ranges for others"
    if shrunk:
        shares = ", ".join(f"{share:.0%}" for share in plan.ranges / wanted)
        cause = f"shrunk to {shares} of the ranges, since beyond that {shrunk}"
        reason = cause if motion is None else f"{reason}: {cause}"
    store.finish()
    stop = Stop(Reason.FINISHED if completed else Reason.LIMIT, reason)
    family = MultiFamily(
        system=system,
        atlas=atlas,
        _stop=stop,
        completed=completed,
        _drift_removed=system is not given,
    )
    if not completed:
        message = f"The family is smaller than was asked for: {reason}."
        warn(message)
    if job.tolerance > max(tolerance, 1e-5):
        warn(
            f"The family has an accuracy of about {family.accuracy:.0e} only, since the model is "
            "not smooth or loses digits to rounding. Round off any corner, as in "
            "sqrt(v**2 + 1e-4) for abs(v)."
        )
    return family


def estimate_cost(
    system: System,
    frequencies: Sequence[float],
    *,
    cover: Any = None,
    ranges: Any = None,
    tolerance: float = 1e-4,
    damping: float | None = None,
) -> Cost:
    """What `continue_modes` would take, from a small sample of its work.

    Parameters
    ----------
    system, frequencies, cover, ranges, tolerance, damping
        As for `continue_modes`.

    Returns
    -------
    Cost
        With the number of `orbits`, the `seconds` of processor time and the bytes of `memory`.

    Examples
    --------
    >>> import nlmodes as nm
    >>> cost = nm.estimate_cost(nm.models.ieee9(), [8.69, 13.36], ranges=[0.3, 0.3])
    >>> cost.memory < 1e8
    True
    """
    check_system(system)
    system = without_drift(system)
    modes, dampings = _checked(system, frequencies, cover, ranges, tolerance, damping)
    job, wanted, _ = _job(system, modes, cover, ranges, tolerance)
    name = digest(job)
    builder = Builder(job, name, Checkpoint(None, name))
    return plans.cost_of(Search(builder, wanted, dampings).next_plan()[0], system.n_states)


def _checked(
    system: Any, frequencies: Any, cover: Any, ranges: Any, tolerance: Any, damping: Any
) -> tuple[tuple[Mode, ...], tuple[float, ...]]:
    """The modes, and the dampings to try."""
    targets = checks.real_array([] if frequencies is None else frequencies, "frequencies")
    advice = (
        f"frequencies must list 2 to {_MOST_MODES} modes, not {frequencies!r:.200}. For one, use "
        "continue_mode; linear_modes(system) lists them."
    )
    if targets.ndim != 1 or len(targets) > _MOST_MODES:
        raise NlmodesError(advice)
    if cover is not None and ranges is not None:
        raise NlmodesError("Give cover or ranges, not both: each sets the size of the family.")
    if not 1e-10 <= checks.real_array(tolerance, "tolerance", ()) <= 1e-2:
        raise NlmodesError(f"tolerance must be from 1e-10 to 0.01, not {tolerance!r}.")
    if damping is not None and not 0 <= checks.real_array(damping, "damping", ()) <= 100:
        raise NlmodesError(f"damping must be from 0 to 100, or None, not {damping!r}.")
    modes = tuple(select_modes(system, targets.tolist()))
    if not 2 <= len(modes) <= _MOST_MODES:
        raise NlmodesError(advice)
    return modes, plans.DAMPINGS if damping is None else (float(damping),)


def _limit(value: Any, what: str) -> float:
    if not isinstance(value, Real) or not float(value) > 0:
        raise NlmodesError(f"{what} must be a positive number, or inf, not {value!r}.")
    return float(value)


def _least_cost(system: System, k: int) -> Cost:
    """Of the coarsest grid: it needs no pilot lines, so that a hopeless job is refused at once."""
    degrees = (plans.LEAST_DEGREES[0], *[plans.LEAST_DEGREES[1]] * (2 * k - 2))
    plan = Plan(np.ones(k), 0.0, 1, degrees, FIRST_HARMONICS, k * _LEAST_SECONDS)
    return plans.cost_of(plan, system.n_states)


def _job(
    system: System, modes: tuple[Mode, ...], cover: Any, ranges: Any, tolerance: float
) -> tuple[Job, Array, Array | None]:
    """The job at a tolerance that the model allows, its ranges, and any motion to be covered."""
    motion = None if cover is None else boxes.decay(system, modes, cover)
    if motion is not None:
        wanted = boxes.covering_ranges(system, modes, motion)
    elif ranges is not None:
        wanted = boxes.given_ranges(ranges, len(modes))
    else:
        wanted = boxes.default_ranges(system, modes)
    rest, floors = linear_modes(system).fixed_point, [float(tolerance)]
    for mode, size in zip(modes, wanted, strict=True):
        problem = FloquetProblem(system.field, rest, mode, primary=True)
        orbit = fourier.real_part(2 * size * problem.at_rest(1.0, 1).right[0])
        floors.append(30 * problem.rounding())
        # If the model is not defined on this orbit, the box will shrink.
        with suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            floors.append(roughness.attainable(problem, orbit))
    return Job(system, rest, modes, max(floors)), wanted, motion
