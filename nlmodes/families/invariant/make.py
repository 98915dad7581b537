"""`make_invariant`: correct a family onto the invariant manifold of its mode."""

from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.core.progress import Progress
from nlmodes.core.stops import INTERRUPTED, Reason, Stop, raised
from nlmodes.families import roughness
from nlmodes.families.family import Family, Orbits
from nlmodes.families.invariant import resonance
from nlmodes.families.invariant.disk import DiskSeries
from nlmodes.families.invariant.fibres import Fibres, find_fibres, plain_fibres
from nlmodes.families.invariant.growth import Growth
from nlmodes.families.invariant.linear import LinearPart
from nlmodes.families.invariant.manifold import Invariance
from nlmodes.families.invariant.start import Start
from nlmodes.families.invariant.tables import Layout
from nlmodes.periodic.floquet import FloquetProblem
from nlmodes.systems.stability import why_not_attracting

# The manifold differs a little from the family, so it is taken this much further to cover it.
_MARGIN = 1.02


def make_invariant(
    family: Family, *, tolerance: float = 1e-7, progress: bool | None = None
) -> Family:
    """Correct a family of one mode onto the mode's invariant manifold.

    Free motion stays on the result, with theta' and q' that depend on q alone, so its backbone and
    damping curve are exact. The adjoint is corrected too, onto the manifold's stable fibres.

    Parameters
    ----------
    family : Family
        From `continue_mode`, about a fixed point at which every mode decays. An undamped free
        family is invariant already, and comes back as it is.
    tolerance : float
        The share of x' that may point out of the manifold.
    progress : bool, optional
        Show a progress bar. Default: on long work in a terminal or a notebook.

    Returns
    -------
    Family
        It covers the range of `family`, or as much as meets the tolerance; `stop_reason` says
        which, and names resonances. After Ctrl-C, or where the model fails, it holds the range
        found so far.

    Examples
    --------
    >>> import nlmodes as nm
    >>> family = nm.continue_mode(nm.models.pendulum(), until={"phi": 1.0})
    >>> bool(nm.make_invariant(family).defect.max() < 1e-6)
    True
    """
    _check(family, tolerance)
    system, mode = family.system, family.atlas.modes[0].mode
    if cause := why_not_attracting(system):
        if not family._free_motion[1].any():
            return replace(family, invariant=True)
        raise NlmodesError(
            f"{cause} make_invariant needs every mode to decay. Use the free family as it is; its "
            "frequency_error and decay_error say how good it is."
        )
    part = LinearPart(system, mode)
    start = Start(family.atlas, part)
    problem = FloquetProblem(system.field, part.rest, mode, primary=True)
    rough = roughness.attainable(problem, family.atlas.orbits.coefficients(start.q[-1:]))
    accuracy = max(float(tolerance), 30 * problem.rounding(), rough)
    growth = Growth(Invariance(part), start, _MARGIN * start.r[-1], accuracy)
    with Progress("Solving for the invariant manifold", growth.goal, progress) as bar:
        stop = _guarded(growth, bar)
    if growth.found is None:
        if stop.reason is Reason.INTERRUPTED:
            raise KeyboardInterrupt
        raise NlmodesError(
            f"No invariant manifold could be found near the fixed point: {stop}. Give a larger "
            "tolerance, or use the family as it is."
        )
    manifold, transposed = growth.found, LinearPart(system, mode, transpose=True)
    fibres = None
    try:
        if stop.reason is not Reason.INTERRUPTED:
            with np.errstate(all="ignore"):
                fibres = find_fibres(transposed, manifold, min(100 * accuracy, 1e-3))
    except KeyboardInterrupt:
        stop = INTERRUPTED
    corrected = fibres is not None
    fibres = fibres or Fibres(plain_fibres(transposed, manifold, manifold.mesh), part.rate)
    end = float(np.interp(growth.reach / _MARGIN, start.r, start.q))
    atlas = Layout(part, manifold, fibres, end, accuracy).atlas()

    share = end / family.q[-1]
    # A family with no goal runs to the very edge of its mode, which the manifold need not reach.
    enough = 0.999 if family._stop.reason is Reason.FINISHED and not family.invariant else 0.25
    text, remedy = _explanation(part, manifold, stop, share)
    result = Family(
        system=system,
        atlas=atlas,
        _stop=Stop(stop.reason, text),
        completed=not stop.is_failure and share >= enough,
        invariant=True,
        _drift_removed=family._drift_removed,
    )
    messages = []
    if not result.completed:
        messages.append(f"The invariant family ends early, at q = {end:.6g}: {text}.{remedy}")
    if not corrected:
        messages.append(
            "The stable fibres were not found, so the linear mode's projection is used. Free decay "
            "is not affected; inputs and states off the manifold are handled less well."
        )
    if rough > tolerance:
        messages.append(
            f"The model is not smooth, so the manifold is invariant to about {accuracy:.0e} only. "
            "For more, round off the corner, as in sqrt(v**2 + 1e-4) for abs(v)."
        )
    for message in messages:
        warn(message)
    return result


def _guarded(growth: Growth, bar: Progress) -> Stop:
    """An exception from the user's model ends the range, unless there is nothing to lose."""
    try:
        return growth.run(bar).stop
    except Exception as error:
        if growth.found is None:
            raise
        return raised(error)


def _explanation(
    part: LinearPart, manifold: DiskSeries, stop: Stop, share: float
) -> tuple[str, str]:
    """The stop reason, and what to do about a range that is too short."""
    treated = resonance.at_rest(part)
    text, remedy, culprit = stop.text, "", None
    if stop.reason is Reason.FINISHED and share < 0.999:
        text = "beyond this the linear mode's share of the orbits no longer grows"
    elif stop.reason is not Reason.FINISHED and not stop.is_failure:
        culprit = resonance.at_rim(part, manifold)
        text = f"beyond {share:.0%} of the family's range of q, {stop}"
        text += f", at {culprit.description}" if culprit else ""
        remedy = " A larger tolerance may go further."
    if treated:
        named = " and ".join(each.description for each in treated[:3])
        text += f"; the manifold is not unique, owing to {named}, and a smooth one is taken"
    other = max((each.frequency for each in [*treated[:1], culprit] if each), default=0.0)
    if other and not stop.is_failure:
        own = part.mode.eigenvalue.imag
        remedy = f" Keep both modes, with continue_modes(system, [{own:.4g}, {other:.4g}])."
    return text, remedy


def _check(family: Any, tolerance: Any) -> None:
    if not isinstance(family, Family):
        if isinstance(family, Orbits):
            raise NlmodesError(
                "make_invariant takes a family of one mode, not of several. Correct one mode, and "
                "add the others with reduce(family, floquet=[...])."
            )
        raise NlmodesError(
            f"Expected a family, not {type(family).__name__}. Make one with continue_mode(system)."
        )
    if not 1e-11 <= checks.real_array(tolerance, "tolerance", ()) <= 1e-2:
        raise NlmodesError(f"tolerance must be from 1e-11 to 0.01, not {tolerance!r}.")
