"""Whether a model is affine in its inputs, f = f0(x) + B(x) u, which a table needs."""

from collections.abc import Callable

import numpy as np

from nlmodes.core.arrays import Array

# In an affine model any size of input gives the same slope, and a huge one loses no digits to f.
_PROBE = 2.0**40
# Inputs have any units, so every size up to the probe's is tried, a factor of 256 at a time.
_SIZES = 2.0 ** np.arange(-30, 40, 8)

#: From inputs (..., n_inputs), or (n_inputs,) for all points alike, to forces (..., rows).
Forces = Callable[[Array], Array]


def slopes(forces: Forces, free: Array, n_inputs: int) -> Array:
    """B, shape (..., rows, n_inputs), if the forces are affine. `free` holds them without input."""
    out = np.empty((*free.shape, n_inputs), free.dtype)
    try:
        with np.errstate(all="ignore"):
            for j, unit in enumerate(np.eye(n_inputs)):
                out[..., j] = (forces(_PROBE * unit) - free) / _PROBE
    except Exception:  # a model may well refuse such inputs; then it is simply not tabulated
        out[:] = np.nan
    return out


def is_affine(forces: Forces, free: Array, slopes: Array, tolerance: float) -> bool:
    """Whether `free` and `slopes` give the forces under random inputs of all sizes."""
    random, shape = np.random.default_rng(0), (*free.shape[:-1], slopes.shape[-1])
    if not np.isfinite(slopes).all():
        return False
    try:
        with np.errstate(all="ignore"):
            for size in _SIZES if shape[-1] else ():
                u = size * 2 ** random.uniform(0, 8, shape) * (2 * random.integers(0, 2, shape) - 1)
                terms = slopes * u[..., None, :]
                scale = np.abs(free).max() + np.abs(terms).sum(axis=-1).max()
                if not np.abs(forces(u) - free - terms.sum(axis=-1)).max() < tolerance * scale:
                    return False
    except Exception:  # as in `slopes`
        return False
    return True
