"""Checks of what `forced_response` is given."""

from typing import Any

import numpy as np

from nlmodes.arrays import Array
from nlmodes.errors import NlmodesError
from nlmodes.reduced.model import ReducedModel
from nlmodes.systems import checks
from nlmodes.systems.outputs import Output
from nlmodes.systems.system import System


def full_system(model: Any) -> System:
    """The model itself, or the system that it was reduced from."""
    if isinstance(model, System):
        return model
    if isinstance(model, ReducedModel):
        return model.system
    raise NlmodesError(
        f"forced_response needs a System or a reduced model, not a {type(model).__name__}. "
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
