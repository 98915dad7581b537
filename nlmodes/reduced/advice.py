"""What to tell a user whose reduced model is, or may be, wrong."""

from collections.abc import Sequence

import numpy as np

from nlmodes.core.arrays import Array, rowwise
from nlmodes.families.atlas import Atlas
from nlmodes.reduced.estimate import Instability
from nlmodes.series import fourier
from nlmodes.system import System
from nlmodes.systems.modes import Mode, leading_modes, linear_modes

_MOST_MODES = 30  # that are looked at, the slowest first
_SAME = 1e-5  # the relative distance within which two eigenvalues are one
_NEAR = 0.03  # of the harmonic's frequency
_STRONG = 0.1  # the driven mode's size, relative to that of the family's


def resonances(system: System, atlas: Atlas, kept: Sequence[complex]) -> list[tuple[float, str]]:
    """Dropped modes on a harmonic of the family's: the q from which each matters, and why."""
    own, found = atlas.modes[0].mode, []
    frequency, scales = own.eigenvalue.imag, system.field.scales
    eigenvalues = linear_modes(system).eigenvalues
    for k in (2, 3):
        if not (np.abs(eigenvalues - 1j * k * frequency) < _NEAR * k * frequency).any():
            continue
        for mode in dropped(system, kept):
            gap = abs(mode.eigenvalue - 1j * k * frequency)
            if gap >= _NEAR * k * frequency:
                continue
            q = atlas.axis.nodes[1:]
            driven = np.abs(_harmonic_force(system, atlas, mode, k)) / gap
            sizes = [np.linalg.norm(each.right / scales) for each in (mode, own)]
            strong = q[driven * sizes[0] > _STRONG * q * sizes[1]]
            if len(strong):
                other = mode.eigenvalue.imag
                message = (
                    f"The mode at frequency {other:.4g} is near a 1:{k} resonance with the mode at "
                    f"{frequency:.4g}, and the reduced model leaves it out. It matters from "
                    f"q = {strong[0]:.2g} on. Keep both, with continue_modes(system, frequencies="
                    f"[{frequency:.4g}, {other:.4g}]) or reduce(family, floquet=[{other:.4g}])."
                )
                found.append((float(strong[0]), message))
    return found


def _harmonic_force(system: System, atlas: Atlas, mode: Mode, k: int) -> Array:
    """Harmonic k of the nonlinear force on `mode`, on each orbit of the first mode but rest."""
    field, theta = system.field, fourier.angles(16)
    q = np.zeros((len(atlas.axis.nodes) - 1, len(theta), len(atlas.orbits.axes)))
    q[..., 0] = atlas.axis.nodes[1:, None]
    x = atlas.orbits(np.tile(theta, len(q)), q.reshape(-1, q.shape[-1]))
    linear = field.matrix(field.jacobians(atlas.rest[None])[0])
    force = field.values(atlas.rest + x) @ mode.left - x @ (mode.left @ linear)
    return force.reshape(len(q), -1) @ np.exp(-1j * k * theta) / len(theta)


def remedy(
    system: System,
    kept: Sequence[complex],
    invariant: bool,
    extras: int,
    frequencies: Sequence[float] | None = None,
    error: Array | None = None,
) -> str:
    """Name the dropped mode that holds most of `error` (rows of states) or lies in the band."""
    modes, culprit = dropped(system, kept), None
    if modes and error is not None and np.isfinite(error).all():
        culprit = _largest(system, modes, error)
    elif modes and frequencies is not None:
        harmonics = 1j * np.outer([1, 2, 3], np.linspace(min(frequencies), max(frequencies), 50))
        culprit = min(modes, key=lambda mode: np.abs(mode.eigenvalue - harmonics).min())
    options = [f"add states with reduce(family, extra_states={extras + 4})"]
    if culprit is not None and np.isclose(culprit.eigenvalue, kept, _SAME, 0).any():
        twice = ", ".join([f"{culprit.eigenvalue.imag:.4g}"] * 2)
        options.append(f"keep both modes of its frequency, with continue_modes(system, [{twice}])")
    elif culprit is not None and 0 < culprit.eigenvalue.imag < -culprit.eigenvalue.real:
        options.append(
            f"keep the heavily damped mode with eigenvalue {culprit.eigenvalue:.4g}, which matters "
            f"most, with reduce(family, floquet=[{culprit.eigenvalue:.4g}])"
        )
    elif culprit is not None and culprit.eigenvalue.imag > 0:
        options.append(
            f"keep the mode at frequency {culprit.eigenvalue.imag:.4g}, which matters most, with "
            f"reduce(family, floquet=[{culprit.eigenvalue.imag:.4g}]) or continue_modes"
        )
    elif culprit is not None:
        options.append(
            f"keep the real mode with eigenvalue {culprit.eigenvalue.real:.4g}, which matters "
            f"most, with reduce(family, floquet=[{culprit.eigenvalue.real:.4g}])"
        )
    if not invariant and len(kept) == 1:
        options.append("correct the family with make_invariant")
    return "To improve it, " + "; or ".join(options) + "."


def unstable(system: System, kept: Sequence[complex], found: Instability) -> str:
    """The warning for a run along which a dropped mode grows."""
    modes, which, remedy = dropped(system, kept), "a mode", "Simulate the full model"
    if modes:
        value = _largest(system, modes, found.shape[None]).eigenvalue
        which = f"the real mode with eigenvalue {value.real:.4g}"
        remedy = f"Keep that mode, with reduce(family, floquet=[{value.imag or value.real:.4g}])"
        if value.imag:
            both = ", ".join(f"{each.imag:.4g}" for each in (*kept, value) if each.imag)
            which = f"the mode at frequency {value.imag:.4g}"
            several = f"continue_modes(system, frequencies=[{both}])"
            repeated = np.isclose(value, kept, _SAME, 0).any()
            remedy = f"Keep both, with {several}" if repeated else f"{remedy} or {several}"
    return (
        f"From about t = {found.start:.4g} this motion is unstable to {which}, which the reduced "
        f"model leaves out: a small disturbance grows {found.growth:.2g} times by t = "
        f"{found.end:.4g}. The true motion may be very different. {remedy}."
    )


def _largest(system: System, modes: Sequence[Mode], rows: Array) -> Mode:
    """The mode that holds most of these rows of states."""
    momenta = rowwise(system.field.mass, rows)
    return max(modes, key=lambda mode: float(np.linalg.norm(momenta @ mode.left)))


def dropped(system: System, kept: Sequence[complex]) -> list[Mode]:
    """The slower linear modes that are not `kept`.

    Which mixture of a repeated mode is kept is not known here, so unless all are, all are listed.
    """
    modes = leading_modes(system, min(system.n_states, _MOST_MODES))
    values = np.array([mode.eigenvalue for mode in modes])[:, None]
    copies, held = (np.isclose(values, among, _SAME, 0).sum(axis=1) for among in (values.T, kept))
    return [mode for mode, left in zip(modes, copies > held, strict=True) if left]
