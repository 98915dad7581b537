"""Checks of what `forced_response` is given."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.periodic.forcing import Forcing
from nlmodes.reduced.model import ReducedModel
from nlmodes.response.line import Line
from nlmodes.response.model import ForcedModel
from nlmodes.response.start import is_parametric
from nlmodes.response.waveforms import harmonics_of
from nlmodes.series import fourier
from nlmodes.system import System
from nlmodes.systems.drift import warn_if_drifting, without_drift
from nlmodes.systems.modes import linear_modes
from nlmodes.systems.outputs import Output

# Amplitudes are followed by their logarithm, so a range from 0 is traced from this part of its end.
_NEARLY_ZERO = 1e-4
#: On an orbit's residual. A reduced model's states have more harmonics than its outputs, and a
#: linear model's accuracy costs nothing.
TOLERANCE, _REDUCED_TOLERANCE, _LINEAR_TOLERANCE = 1e-6, 1e-5, 1e-10


def full_system(model: Any) -> System:
    """The model itself, or the system that it was reduced from."""
    if isinstance(model, System):
        return model
    if isinstance(model, ReducedModel):
        return model.system
    raise NlmodesError(
        f"A forced response needs a System or a reduced model, not a {type(model).__name__}. "
        "For a family, pass reduce(family)."
    )


def chosen_output(system: System, spec: Any) -> Output:
    """By default the model's first named output, or else its first state."""
    return system.output((*system.output_names, 0)[0] if spec is None else spec)


def positive(value: Any, what: str) -> float:
    number = float(checks.real_array(value, what, ()))
    if number <= 0:
        raise NlmodesError(f"{what} must be positive, not {number:g}.")
    return number


def frequency_range(frequencies: Any) -> tuple[float, float]:
    values = checks.real_array(frequencies, "frequencies")
    if values.shape != (2,):
        raise NlmodesError(
            f"frequencies has shape {values.shape}; give the two ends of a range, such as "
            "(1.0, 2.0). The points between are chosen to fit the curve."
        )
    low, high = sorted(values.tolist())
    if low <= 0 or high <= low * (1 + 1e-9):
        raise NlmodesError(
            f"frequencies must be two different positive numbers, not {low:g} and {high:g}. "
            "A period is infinite at zero frequency, so start a little above it."
        )
    return low, high


def input_direction(system: System, spec: Any) -> Array:
    """The weight of each input channel, from a name, an index or a vector."""
    count = system.n_inputs
    if count == 0:
        raise NlmodesError(
            "The model has no inputs, so it cannot be forced. Declare one with inputs=[...] or "
            "n_inputs=1."
        )
    if isinstance(spec, str):
        if spec not in system.input_names:
            raise checks.unknown_name("input", spec, system.input_names)
        spec = system.input_names.index(spec)
    if np.ndim(spec) == 0:
        return np.eye(
            1, count, checks.count(spec, "The index of an input", -count, count - 1) % count
        )[0]
    return checks.real_array(spec, "input", (count,))


def amplitude_range(amplitude: Any) -> tuple[float, float]:
    """Two ends, of which the lower may be 0."""
    values = checks.real_array(amplitude, "amplitude") if not callable(amplitude) else np.zeros(0)
    if values.shape != (2,) or values.min() < 0 or values.max() <= values.min() * (1 + 1e-9):
        raise NlmodesError(
            "A range of amplitude must be two different numbers that are not negative, such as "
            f"(0, 0.3), not {amplitude!r:.80}."
        )
    return float(values.min()), float(values.max())


def traced_range(amplitudes: tuple[float, float]) -> tuple[float, float]:
    return amplitudes[0] or _NEARLY_ZERO * amplitudes[1], amplitudes[1]


def line_of(amplitude: Any, frequencies: Any) -> tuple[Line, Callable[[float], float] | None]:
    """The line of a response curve, and the gain if the amplitude depends on the frequency."""
    if callable(amplitude):
        band = frequency_range(frequencies)
        return Line(band, amplitude=1.0), _gain(amplitude, band)
    if checks.real_array(amplitude, "amplitude").size == 1:
        size = positive(np.ravel(amplitude)[0], "amplitude")
        return Line(frequency_range(frequencies), amplitude=size), None
    if checks.real_array(frequencies, "frequencies").size != 1:
        raise NlmodesError(
            "amplitude and frequencies are both ranges, and a curve runs along only one. Give a "
            "single number for the other. For a curve at each of several amplitudes, use "
            "sweep_responses; for a map of the whole plane, bifurcation_curves."
        )
    omega = positive(np.ravel(frequencies)[0], "frequencies")
    return Line(traced_range(amplitude_range(amplitude)), omega=omega), None


def _gain(function: Callable[[float], Any], band: tuple[float, float]) -> Callable[[float], float]:
    for omega in np.linspace(*band, 33).tolist():
        positive(function(omega), f"amplitude({omega:.6g})")

    def gain(omega: float) -> float:
        edge = min(max(omega, band[0]), band[1])
        try:
            if 0 < (value := float(function(omega))) < math.inf:
                return value
        except (ValueError, ArithmeticError, TypeError):
            if omega == edge:
                raise
        if omega == edge:
            return math.nan
        # Branches are followed outside the band, where a table may have ended: go on as a power.
        inner = edge + 1e-4 * (sum(band) / 2 - edge)
        power = math.log(gain(inner) / gain(edge)) / math.log(inner / edge)
        return gain(edge) * (omega / edge) ** min(max(power, -4.0), 4.0)

    return gain


def forcing_of(system: System, input: Any, waveform: Any, gain: Any = None) -> Forcing:
    """u / amplitude: Im(input exp(i phase)), or the waveform."""
    if np.iscomplexobj(input) and not np.ndim(input) and system.n_inputs > 1:
        raise NlmodesError(f"input must be a weight for each of the {system.n_inputs} inputs.")
    if np.iscomplexobj(input):
        given = np.atleast_1d(input)
        weights = input_direction(system, given.real) + 1j * input_direction(system, given.imag)
    else:
        weights = input_direction(system, input) + 0j
    if waveform is None:
        return Forcing(np.array([0 * weights, weights / 2j]), gain)
    if weights.imag.any():
        raise NlmodesError("With a waveform, input must be real. Put the phases in the waveform.")
    harmonics = harmonics_of(waveform, system.n_inputs)
    if harmonics.shape[1] == 1 or np.ndim(input) > 0:
        return Forcing(harmonics * weights, gain)
    if input != 0:
        raise NlmodesError(
            f"The waveform gives all {system.n_inputs} inputs, so leave out input={input!r}; or "
            "give a waveform of one value, for that input alone."
        )
    return Forcing(harmonics, gain)


def branches_wanted(branches: Any) -> bool:
    """Whether all are."""
    if not isinstance(branches, str) or branches not in ("main", "all"):
        raise NlmodesError(f'branches must be "main" or "all", not {branches!r:.80}.')
    return branches == "all"


def forced_model(
    model: Any,
    output: Any,
    forcing: Forcing,
    line: Line,
    tolerance: Any,
    max_harmonics: Any,
) -> ForcedModel:
    """With any drift factored out. `line` tells how large the input is."""
    if isinstance(model, System):
        model = without_drift(model)
    system = full_system(model)
    if tolerance is None:
        tolerance = TOLERANCE if model is system else _REDUCED_TOLERANCE
    if not 1e-12 <= (tolerance := positive(tolerance, "tolerance")) <= 1e-2:
        raise NlmodesError(f"tolerance must be from 1e-12 to 1e-2, not {tolerance:g}.")
    if model is system and system.is_linear:
        tolerance = min(tolerance, _LINEAR_TOLERANCE)
    most = checks.count(max_harmonics, "max_harmonics", 3, fourier.MAX_HARMONICS)
    measured = chosen_output(system, output)
    warn_if_drifting(system, [measured])
    omega, amplitude = line.point(line.high)
    rest = linear_modes(system).fixed_point
    parametric = is_parametric(system.field, rest, forcing, amplitude * forcing.factor(omega))
    return ForcedModel(model, measured, forcing, tolerance, most, parametric)
