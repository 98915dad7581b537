"""What a response curve tells its user: why it ended, what was searched, and what to beware of."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from nlmodes.core.stops import INTERRUPTED, Reason, Stop
from nlmodes.reduced.estimate import LARGE_ERROR
from nlmodes.response.branches import Cut
from nlmodes.response.curve import ResponseCurve
from nlmodes.response.detached import LONGEST
from nlmodes.response.model import ForcedModel
from nlmodes.response.search import MOST_BRANCHES, Search
from nlmodes.systems.probing import try_values

_LISTED = 4  # places in one message


def stop(search: Search, cuts: list[Cut], segments: int) -> Stop:
    """`segments` counts those of the main branch."""
    if search.branches.interrupted:
        return INTERRUPTED
    if cuts:
        places = (
            f"at {search.line.parameter} {cut.value:.6g}, {why(search.forced, cut.stop)}"
            for cut in cuts[:_LISTED]
        )
        return Stop(cuts[0].stop.reason, f"cut short {'; '.join(places)}")
    if search.is_full:
        return Stop(Reason.LIMIT, f"the search ended at its limit of {MOST_BRANCHES} branches")
    if not segments:
        return Stop(Reason.JUMPED, "the branch could not be followed, even in short steps")
    text = "the range was covered"
    if segments > 1:
        text += f", in {segments} segments that end at its edges"
    if search.too_deep and search.depth:
        text += f"; switching ended at its limit, depth={search.depth}"
    return Stop(Reason.FINISHED, text)


def why(forced: ForcedModel, stop: Stop) -> str:
    left = forced.reduced and stop.reason is Reason.OUTSIDE
    return "the orbit left the family" if left else stop.text


def searched(search: Search) -> str:
    """What was and was not looked for."""
    line, branches = search.line, search.branches
    main = [branch for branch in branches.found if branch.main]
    reach = [arc.end.position for branch in main for arc in branch.arcs]
    low, high = math.exp(min(line.low, *reach, math.inf)), math.exp(max([line.high, *reach]))
    parts = [f"The main branch was followed from {line.parameter} {low:.4g} to {high:.4g}."]
    if ends := [math.exp(position) for branch in main for position in branch.open_ends]:
        parts.append(f"It was given up outside the range at {_listed(ends)}, and may come back.")
    if search.forced.slack and not line.omega:
        parts.append("Undamped superharmonic resonances outside the range were not followed.")
    if search.depth:
        parts.append(
            f"Branches were switched at branch points and period doublings to depth {search.depth}."
        )
    for points, reason in ((search.too_deep, "were not traced"), (search.unswitched, "were lost")):
        if points:
            places = _listed(math.exp(point.orbit.position) for point in points)
            parts.append(f"The branches that start at {places} {reason}.")
    if (effort := search.detached) is not None:
        parts.append(
            f"Detached branches of up to {LONGEST} periods were sought from {effort.guesses} "
            f"guesses and {effort.runs} simulations, of which {effort.unsettled} settled on no "
            "such orbit. One that is very small, or of a longer period, may have been missed."
        )
    elif not search.forced.linear:
        parts.append(
            'Detached branches (isolas and subharmonics) were not searched for; branches="all" '
            "does that."
        )
    return " ".join(parts)


def _listed(values: Iterable[float]) -> str:
    words = list(dict.fromkeys(f"{value:.6g}" for value in sorted(values)))
    return ", ".join(words[:_LISTED]) + (", ..." if len(words) > _LISTED else "")


def remedy(forced: ForcedModel, cuts: list[Cut], *, refine: bool = True) -> str:
    """For a curve that was cut short."""
    if forced.reduced:
        other = "pass refine=True" if refine else "use the full model"
        return f"Lower the amplitude, continue the family further, or {other}."
    if jump := _jump(forced):
        return jump
    if not cuts:
        return "Narrow the range, or lower the depth."
    if forced.slack and any(cut.stop.reason is Reason.LIMIT for cut in cuts):
        return "With no damping a resonance has no peak. Add damping, or keep the range off it."
    reached = min((cut.reached for cut in cuts if cut.reached), default=0.0)
    below = f" to below {reached:.4g}" if reached else ""
    return (
        f"Lower the amplitude{below}, and check that the model is defined and smooth at large "
        "motions."
    )


def _jump(forced: ForcedModel) -> str:
    """Advice if f is discontinuous, as seen by halving the steepest step along a few lines."""
    field, rest, random = forced.field, forced.rest, np.random.default_rng(0)
    for size in (0.1, 1.0, 10.0):
        a, b = size * field.scales * random.normal(size=(2, len(rest)))
        x = rest + np.linspace(-a - 0.3 * b, a + 0.1 * b, 200)
        f = try_values(field, x)
        if not np.isfinite(f).all():
            continue
        spans = np.ptp(f, axis=0) + 1e-300
        kinks = np.abs(np.diff(f, 3, axis=0)) / spans
        first, row = np.unravel_index(kinks.argmax(), kinks.shape)
        x = x[first : first + 4]
        for _ in range(12):
            x = np.linspace(x[0], x[-1], 9)
            steps = np.diff(try_values(field, x)[:, row])
            i = int(np.abs(steps - np.median(steps)).argmax())
            x, step = x[i : i + 2], abs(steps[i])
        if step > 1e-6 * spans[row]:
            return (
                f"The equation for {forced.model.state_names[row]} has a jump, of {step:.3g}, as "
                "from sign() in dry friction. A Fourier series cannot follow that well. Smooth "
                "it: write tanh(v/eps) for sign(v), with eps a hundredth of a typical v."
            )
    return ""


def cautions(
    curve: ResponseCurve, search: Search, cuts: list[Cut], culprits: set[complex] | None
) -> Iterator[str]:
    """The warnings. `culprits` is None unless the full system has overruled a reduced label."""
    forced, line = search.forced, search.line
    if not curve.completed:
        advice = "" if curve._interrupted else f" {remedy(forced, cuts)}"
        yield f"The response curve is incomplete: {curve.stop_reason}.{advice}"
    if (accuracy := curve.residual.max()) > 3 * forced.tolerance:
        advice = not forced.reduced and _jump(forced) or (
            "That is usual with a spike in the response, or a kink in the model, as from abs or "
            f"max. Raise max_harmonics (now {forced.most_harmonics}) or the tolerance, or smooth "
            "the kink."
        )  # fmt: skip
        if not forced.forcing.is_smooth:
            advice = (
                "That is usual with a corner or a jump in the waveform, and smooth outputs are far "
                f"more exact. Raise max_harmonics (now {forced.most_harmonics}) or the tolerance."
            )
        yield (
            f"The Fourier series did not converge to the tolerance of {forced.tolerance:g}: the "
            f"accuracy reached is {accuracy:.1e}, at {line.parameter} "
            f"{curve._positions[curve.residual.argmax()]:.6g}. {advice}"
        )
    if curve.error_estimate is not None and curve.error_estimate > LARGE_ERROR:
        yield (
            f"The reduced response curve has an estimated error of {curve.error_estimate:.0%} of "
            f"its peak. {forced.model._advice(curve.frequencies)} For the curve of the full "
            "model, pass refine=True."
        )
    if culprits is not None:
        yield (
            "Some orbits that the reduced model holds to be stable are unstable in the full "
            f"system, and are labelled so. {blame(culprits)}For the motion that takes their "
            'place, pass refine=True and branches="all".'
        )
    if search.unswitched:
        places = _listed(math.exp(point.orbit.position) for point in search.unswitched)
        yield f"No branch could be started from the bifurcations at {line.parameter} {places}."
    if search.dips:
        yield (
            f"The mode at frequency {search.dips[0]:.4g} is damped less at some large amplitude "
            "than at smaller ones. So there may be a detached branch (an isola) of much larger "
            'motion, which was not searched for. Pass branches="all".'
        )


def unchecked(curve: ResponseCurve) -> Iterator[str]:
    if not curve.stability_checked.all() and not curve._interrupted:
        places = curve._positions[~curve.stability_checked]
        yield (
            f"The stability of {len(places)} points, at {curve.parameter} {places.min():.6g} to "
            f"{places.max():.6g}, could not be checked in the full system, which has no orbit "
            "near them. See `stability_checked`, or pass refine=True."
        )


def blame(culprits: set[complex]) -> str:
    """Names the dropped modes that go unstable, and says how to keep them. It may be empty."""
    if not culprits:
        return ""
    keys = ", ".join(f"{value.imag or value.real:.4g}" for value in sorted(culprits, key=abs))
    kind = "at frequency" if all(value.imag for value in culprits) else "with frequency or rate"
    return (
        f"The motion excites the dropped mode {kind} {keys}. Keep it, with continue_modes or "
        f"reduce(family, floquet=[{keys}]). "
    )
