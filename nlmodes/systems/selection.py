"""Choosing a linear mode, and saying why when there is none to choose."""

from collections.abc import Sequence
from numbers import Complex, Real
from typing import Any

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.core.notices import warn
from nlmodes.linalg import spectrum
from nlmodes.systems import shapes
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import LinearModes, Mode, describe, linear_modes, modes_at
from nlmodes.systems.stability import listed, why_not_attracting, zero_level

_MOST_TRIED = 24  # modes whose vectors are found, to match a shape


def select_mode(system: BaseSystem, frequency: float | None = None) -> Mode:
    """The oscillatory mode nearest `frequency`; by default the one that decays most slowly.

    Raises an NlmodesError unless the fixed point attracts and the mode is simple.
    """
    _check(frequency)
    if cause := why_not_attracting(system):
        raise NlmodesError(f'{cause} A forced family needs every mode to decay; use period="free".')
    return select_eigenspace(system, frequency)[0]


def select_eigenspace(system: BaseSystem, frequency: float | None, shape: Any = None) -> list[Mode]:
    """The mode that `frequency` and `shape` pick, then any others that share its eigenvalue."""
    _check(frequency)
    modes = linear_modes(system)
    if shape is not None:
        return _by_shape(system, frequency, shape)
    value = _by_frequency(modes, frequency)[0]
    found, slowest = _whole(modes, value), modes.eigenvalues[0]
    if len(found) > 1:
        raise NlmodesError(
            f"{_repeated(found)} Pick one with {shapes.choices(system, found)}. Or keep them all, "
            f"with continue_modes(system, [{', '.join([f'{value.imag:.6g}'] * len(found))}])."
        )
    lingers = not slowest.imag and value.real * (1 - 1e-6) < slowest.real < -zero_level(modes)
    if frequency is None and lingers:
        warn(
            f"The slowest mode is real (eigenvalue {describe(slowest)}), and outlasts the "
            f"oscillatory mode chosen ({describe(value)}). A reduced model may need it too: "
            f"reduce(family, floquet=[{slowest.real:.4g}])."
        )
    return found


def select_modes(system: BaseSystem, frequencies: Sequence[float]) -> list[Mode]:
    """The modes nearest these frequencies. A repeated eigenvalue brings all of its modes."""
    modes, chosen = linear_modes(system), list[Mode]()
    named: dict[complex, list[float]] = {}
    for frequency in frequencies:
        _check(frequency)
        found = _whole(modes, _by_frequency(modes, frequency)[0])
        value = found[0].eigenvalue
        value = next((seen for seen in named if np.isclose(seen, value, 1e-7, 0)), value)
        asked = named.setdefault(value, [])
        asked.append(frequency)
        if len(asked) > len(found):
            raise NlmodesError(
                f"The frequencies {asked[0]:g} and {frequency:g} are both nearest to the mode at "
                f"{value.imag:.6g}. Name different modes, in rad per unit time; "
                "linear_modes(system) lists them."
            )
        if len(asked) == 1:
            several = len(found) > 1
            chosen += (
                shapes.rebased(system, found, list(shapes.standing(system, found)[1]))
                if several
                else found
            )
    return chosen


def nearest_mode(system: BaseSystem, target: complex) -> Mode:
    """The mode nearest a frequency (a positive `target`) or an eigenvalue (negative or complex)."""
    if not isinstance(target, Complex) or not 0 < abs(target) < np.inf:
        raise NlmodesError(
            "A mode is named by its frequency (a positive number) or its eigenvalue (a negative "
            f"or complex one), not by {target!r}."
        )
    modes, target = linear_modes(system), complex(target.real, abs(target.imag))
    if target.imag == 0 and target.real > 0:
        return _simple(modes, _by_frequency(modes, target.real)[0])
    values = _candidates(modes, target)
    return _simple(modes, values[np.abs(values - target).argmin()])


def _candidates(modes: LinearModes, target: complex | None) -> Array:
    values = modes.eigenvalues[modes.eigenvalues.imag >= 0]
    if modes.complete or target is None:
        return values
    return spectrum.eigenvalues_near(modes._pencil, target, values)


def mode_like(system: BaseSystem, frequency: float, vector: Array, own: Mode) -> Mode | None:
    """Of the modes near a frequency, other than `own`, the one that holds most of `vector`."""
    modes, field = linear_modes(system), system.field
    values = _by_frequency(modes, frequency)[: _MOST_TRIED // 3]
    found = [mode for value in values for mode in modes_at(modes, value)[0]]
    found = [mode for mode in found if not np.isclose(mode.eigenvalue, own.eigenvalue, 1e-7, 0)]
    pushed = vector if field.mass is None else field.mass @ vector

    def held(mode: Mode) -> float:
        # Stiff modes follow any motion statically, so nearness in frequency counts too.
        size = abs(mode.left @ pushed) * np.linalg.norm(mode.right / field.scales)
        return float(size / (0.01 + np.log(mode.eigenvalue.imag / frequency) ** 2))

    return max(found, key=held, default=None)


def nearest_whole_multiple(system: BaseSystem, own: Mode) -> tuple[int, float] | None:
    """The low harmonic of a mode that is within 2% of another mode's frequency, and that one."""
    others, base = linear_modes(system).frequencies, own.eigenvalue.imag
    ratios = np.rint(others / base)
    near = (ratios > 1) & (np.abs(others / base - ratios) < 0.02 * ratios)
    return min(
        zip(ratios[near].astype(int).tolist(), others[near].tolist(), strict=True), default=None
    )


def _check(frequency: Any) -> None:
    if frequency is not None and not (
        isinstance(frequency, Real) and 0 < float(frequency) < np.inf
    ):
        raise NlmodesError(
            f"frequency must be a positive number, in rad per unit time, not {frequency!r}."
        )


def _by_frequency(modes: LinearModes, frequency: float | None) -> list[complex]:
    """The oscillatory eigenvalues, nearest first; without a frequency, slowest decay first."""
    values = _candidates(modes, None if frequency is None else 1j * frequency)
    pairs = values[values.imag > zero_level(modes)]
    if len(pairs) == 0:
        scope = "" if modes.complete else " among the slowest (give a frequency to look further)"
        raise NlmodesError(
            f"The fixed point has no oscillatory mode{scope}: the eigenvalues {listed(values)} "
            "are real. A family grows from a complex pair; check the damping and the parameters."
        )
    if frequency is not None:
        pairs = pairs[np.argsort(np.abs(pairs.imag - frequency), kind="stable")]
    return [complex(value) for value in pairs]


def _by_shape(system: BaseSystem, frequency: float | None, shape: Any) -> list[Mode]:
    modes, wanted = linear_modes(system), shapes.read_shape(system, shape)
    values = _by_frequency(modes, frequency)[: _MOST_TRIED if frequency is None else 1]
    for value in values:
        found = _whole(modes, value)
        vector, misfit = shapes.fitted(found, *wanted)
        if misfit <= shapes.MISFIT:
            return shapes.rebased(system, found, [vector]) if len(found) > 1 else found
    found = _whole(modes, values[0])
    if len(found) > 1:
        remedy = f"Take {shapes.choices(system, found)}."
    else:
        names = list(shape) if isinstance(shape, dict) else system.state_names[: len(shape)][:12]
        remedy = "That mode is not repeated, and needs no shape."
        if shapes.fitted(found, *wanted)[1] < 1:
            remedy += f" Its own is {shapes.describe_shape(system, found[0].right, names)}."
    scope = "" if frequency else ", nor in that of another slow mode"
    raise NlmodesError(
        f"The shape {shape!r:.200} is not in the eigenspace of {describe(values[0])}{scope}. "
        + remedy
    )


def _whole(modes: LinearModes, value: complex) -> list[Mode]:
    found, whole = modes_at(modes, value)
    if len(found) > 1 and not whole:
        raise NlmodesError(
            f"The eigenvalue {describe(value)} is repeated but lacks eigenvectors, as at the onset "
            "of flutter, so no mode grows from it. Change a parameter slightly."
        )
    return found


def _simple(modes: LinearModes, value: complex) -> Mode:
    found = modes_at(modes, value)[0]
    if len(found) > 1:
        raise NlmodesError(
            f"{_repeated(found)} Keep them all with continue_modes, or extra_states."
        )
    return found[0]


def _repeated(found: Sequence[Mode]) -> str:
    return (
        f"The eigenvalue {describe(found[0].eigenvalue)} is repeated {len(found)} times, as in a "
        "symmetric structure, so it defines no single mode."
    )
