"""Picking one mode out of a repeated eigenvalue, by its shape."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError
from nlmodes.systems.base import BaseSystem
from nlmodes.systems.modes import Mode, _mode

#: The share of a shape that may lie outside the eigenspace, so that rounded numbers do.
MISFIT = 0.05


def read_shape(system: BaseSystem, shape: Any) -> tuple[Array, Array]:
    """The rows (k, n) that a shape speaks of, and the k complex values that it gives them."""
    advice = (
        "shape must be a dict of states or linear outputs with complex weights, such as "
        f"{{'x': 1, 'y': 1j}}, or a weight for each of the first states; not {shape!r:.200}."
    )
    try:
        values = np.array(list(shape.values()) if isinstance(shape, Mapping) else shape, complex)
    except (TypeError, ValueError):
        raise NlmodesError(advice) from None
    if values.ndim != 1 or not values.any() or not np.isfinite(values).all():
        raise NlmodesError(advice)
    if isinstance(shape, Mapping):
        rows = [system.output(name).vector for name in shape]
        if any(row is None for row in rows):
            raise NlmodesError(advice)
        return np.array(rows), values
    if len(values) > system.n_states:
        raise NlmodesError(advice)
    return np.eye(len(values), system.n_states), values


def fitted(modes: Sequence[Mode], rows: Array, values: Array) -> tuple[Array, float]:
    """The least vector of the eigenspace that comes nearest the shape, and the share it misses."""
    basis = linalg.orth(np.array([mode.right for mode in modes]).T)
    seen = rows @ basis
    seen[np.abs(seen) < 1e-7 * np.linalg.norm(rows, axis=1)[:, None]] = 0  # states that stay put
    weights = np.linalg.lstsq(seen, values, rcond=1e-7)[0]
    return basis @ weights, float(np.linalg.norm(seen @ weights - values) / np.linalg.norm(values))


def rebased(system: BaseSystem, modes: Sequence[Mode], vectors: Sequence[Array]) -> list[Mode]:
    """The same eigenspace in orthogonal modes, which start from `vectors` in turn."""
    right, left = (np.array([getattr(m, side) for m in modes]).T for side in ("right", "left"))
    basis, given = linalg.orth(right), np.array(vectors).T
    new = basis @ linalg.qr(basis.conj().T @ given)[0]
    duals = left @ np.linalg.inv(np.linalg.lstsq(right, new, rcond=None)[0]).T
    value = complex(np.mean([mode.eigenvalue for mode in modes]))
    return [_mode(value, *sides, system.field.scales) for sides in zip(new.T, duals.T, strict=True)]


def standing(system: BaseSystem, modes: Sequence[Mode]) -> tuple[list[str], Array]:
    """States that tell the modes apart, and the vectors (k, n) that each move one of them alone."""
    basis = linalg.orth(np.array([mode.right / system.field.scales for mode in modes]).T)
    rest, chosen = basis, list[int]()
    for _ in modes:  # the first state that still moves appreciably, so positions before rates
        sizes = np.linalg.norm(rest, axis=1)
        chosen.append(int((sizes > 0.3 * sizes.max()).argmax()))
        unit = rest[chosen[-1]] / sizes[chosen[-1]]
        rest = rest - np.outer(rest @ unit.conj(), unit)
    basis = basis * system.field.scales[:, None]
    return [system.state_names[i] for i in chosen], (basis @ np.linalg.inv(basis[chosen])).T


def choices(system: BaseSystem, modes: Sequence[Mode]) -> str:
    """The usual shapes of a repeated eigenvalue, as text."""
    names = standing(system, modes)[0]

    def shape(*weights: str) -> str:
        padded = zip(names, [*weights, *"0" * len(names)], strict=False)
        return "{" + ", ".join(f"{name!r}: {weight}" for name, weight in padded) + "}"

    return (
        f"shape={shape('1')}, {shape('0', '1')} or {shape('1', '1')} for a standing mode, and "
        f"{shape('1', '1j')} or {shape('1', '-1j')} for a whirling one"
    )


def describe_shape(system: BaseSystem, vector: Array, rows: Sequence[str]) -> str:
    """A vector's weights in these states, with the largest as 1."""
    weights = np.array([system.output(name).vector @ vector for name in rows])
    weights = np.round(weights / weights[np.abs(weights).argmax()], 3) + 0
    texts = (f"{w.real:g}" if not w.imag else f"{w:g}" for w in weights)
    return "{" + ", ".join(f"{n!r}: {t}" for n, t in zip(rows, texts, strict=True)) + "}"
