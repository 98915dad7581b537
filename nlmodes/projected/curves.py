"""Response curves and bifurcation curves of a large structure, or of its reduced model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.stops import INTERRUPTED, Reason
from nlmodes.projected.embedding import Embedding
from nlmodes.projected.models import ProjectedModel
from nlmodes.projected.rounds import Attempt, Outcome, checked_tolerance, converge
from nlmodes.response import BifurcationMap, ResponseCurve, arguments, forced_response
from nlmodes.subspaces import seeds, stability
from nlmodes.subspaces.basis import Basis, Samples
from nlmodes.subspaces.structure import LargeStructure
from nlmodes.system import System

#: `forced_response` or `bifurcation_curves`, for a system that is solved directly.
Tracer = Callable[..., Any]

# While the basis grows: the small system's tolerance, and the least number of points. A basis
# that is too small locks, and would ask for harmonics that the structure does not need.
_ROUGH = {"tolerance": 1e-4, "points": 20, "max_harmonics": 13, "progress": False}
# The orbits that are checked, and the phases on each, in a rough and in a final round.
_ORBITS, _PHASES = {False: 4, True: 8}, {False: 5, True: 7}
# Orbits are told apart by the energy in each coordinate, down to this part of the whole.
_FAINT = 1e-6


def of_structure(
    trace: Tracer, system: System, structure: LargeStructure, options: Mapping[str, Any]
) -> Outcome:
    """The curves of the small system, on a basis that has grown until they solve the full one."""
    band = _band(options["frequencies"])
    arguments.chosen_output(system, options.get("output"))
    forcing = arguments.forcing_of(system, options.get("input", 0), options.get("waveform"))
    driven = np.abs(forcing.harmonics).any(axis=0)
    basis = seeds.basis_for_band(system, structure, band, structure.loads[driven])
    return _grown(trace, basis, options, band)


def of_reduced(trace: Tracer, model: ProjectedModel, options: Mapping[str, Any]) -> Any:
    """The curves of a reduced model. Its subspace is that of its family, and does not grow."""
    found = trace(model.small, **_translated(model._embedding, options))
    own = {
        "family": model.family,
        "output": arguments.chosen_output(model.system, options.get("output")),
    }
    if isinstance(found, ResponseCurve):
        found = replace(found, **own)
    return _lifted(found, model._embedding, model.projection_error)


def refined(model: ProjectedModel, options: Mapping[str, Any]) -> Outcome:
    """The curve of the full equations, started from the reduced model's if its basis will do."""
    lead, band = model.small.family.atlas.modes[0].mode.right, _band(options["frequencies"])
    basis = model._embedding.growing(lead)
    seeds.add_band(basis, band)

    def trace(small: System, **given: Any) -> ResponseCurve:
        if small is model.small.system:
            return forced_response(model.small, **given)
        given["refine"] = False
        return replace(forced_response(small, **given), label="refined")

    outcome = _grown(trace, basis, options, band, final=True)
    output = arguments.chosen_output(model.system, options.get("output"))
    return replace(outcome, result=replace(outcome.result, family=model.family, output=output))


def finished(outcome: Outcome) -> Any:
    """The curve or the map of the large structure."""
    changes: dict[str, Any] = {}
    if outcome.interrupted:
        changes = {
            "completed": False,
            "stop_reason": INTERRUPTED.text,
            "_reason": int(Reason.INTERRUPTED),
        }
    found = _lifted(outcome.result, outcome.embedding, outcome.checked.error, **changes)
    return (
        replace(found, _cautions=(*found._cautions, outcome.shortfall))
        if outcome.shortfall
        else found
    )


def _grown(
    trace: Tracer,
    basis: Basis,
    options: Mapping[str, Any],
    band: tuple[float, float],
    *,
    final: bool = False,
) -> Outcome:
    tolerance = checked_tolerance(options.get("tolerance"))

    def solve(embedding: Embedding, final: bool) -> Attempt:
        given = _translated(embedding, options) | {"tolerance": tolerance}
        if final:
            result = trace(embedding.small, **given)
            # With no bifurcation to check, the claim that there is none rests on the curve.
            curves = _listed(result) or [forced_response(embedding.small, **_strongest(given))]
        else:
            result = forced_response(embedding.small, **_strongest(given))
            curves = [result]
        samples = _samples(curves, embedding, final)
        interrupted = any(curve._interrupted for curve in curves)
        accuracy = max(float(curve.residual.max()) for curve in curves)
        return Attempt(result, samples, np.zeros((len(samples.states), 0)), interrupted, accuracy)

    def widen(outcome: Outcome, final: bool) -> None:
        if final and not basis.cutoff:
            samples = _samples(_listed(outcome.result), outcome.embedding, final=False)
            stability.widen(basis, outcome.embedding.subspace.lift(samples.states[0]), band[1])

    outcome = converge(basis, solve, tolerance, options.get("progress"), final=final, review=widen)
    if (
        outcome.interrupted
        and trace is not forced_response
        and not final
        and isinstance(outcome.result, ResponseCurve)
    ):
        raise KeyboardInterrupt  # no bifurcation curve has been traced yet
    return outcome


def _strongest(options: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments of `forced_response` for a quick curve through the largest motions asked for."""
    given = {k: v for k, v in options.items() if k not in ("kinds", "refine")} | _ROUGH
    if np.size(given["frequencies"]) == 2 and np.size(given["amplitude"]) == 2:
        given["amplitude"] = arguments.amplitude_range(given["amplitude"])[1]
    return given


def _band(frequencies: Any) -> tuple[float, float]:
    if checks.real_array(frequencies, "frequencies").size != 1:
        return arguments.frequency_range(frequencies)
    frequency = arguments.positive(np.ravel(frequencies)[0], "frequencies")
    return frequency, frequency


def _translated(embedding: Embedding, options: Mapping[str, Any]) -> dict[str, Any]:
    output = arguments.chosen_output(embedding.system, options.get("output"))
    return {**options, "output": embedding.subspace.output(output)}


def _listed(result: Any) -> list[Any]:
    return list(result) if isinstance(result, BifurcationMap) else [result]


def _lifted(result: Any, embedding: Embedding, error: float, **changes: Any) -> Any:
    changes |= {"_basis": embedding.subspace.vectors, "projection_error": error}
    curves = [replace(curve, **changes) for curve in _listed(result)]
    return (
        replace(result, curves=tuple(curves)) if isinstance(result, BifurcationMap) else curves[0]
    )


def _samples(curves: list[Any], embedding: Embedding, final: bool) -> Samples:
    """The orbit with the most energy, and then those that differ most from the ones taken."""
    every = [curve._samples(np.arange(len(curve.frequency)), _PHASES[final]) for curve in curves]
    states, inputs = map(np.concatenate, zip(*every, strict=True))
    equations = embedding.equations
    moves = states[..., : len(equations.rest)] - equations.rest
    energies = (moves**2).mean(axis=1) * equations.K.diagonal()
    total = energies.sum(axis=1, keepdims=True)
    features = np.log(energies / np.where(total > 0, total, 1.0) + _FAINT)
    features = np.hstack([features, np.log(_FAINT) * total / (total.max() or 1.0)])
    rows, distance = [int(total.argmax())], np.where(total[:, 0] > 0, np.inf, 0.0)
    while len(rows) < min(_ORBITS[final], len(states)):
        distance = np.minimum(distance, np.linalg.norm(features - features[rows[-1]], axis=1))
        rows.append(int(distance.argmax()))
    return Samples(states[rows], inputs[rows])
