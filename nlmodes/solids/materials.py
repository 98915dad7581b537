"""Elastic materials and damping, from the arguments that describe them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nlmodes.core import checks
from nlmodes.core.arrays import Array
from nlmodes.core.errors import NlmodesError

#: The place of each entry of a symmetric tensor in the order xx, yy, zz, yz, xz, xy.
VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
ROWS, COLUMNS = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])
MATERIAL_KEYS = ("young", "poisson", "density", "stiffness", "axes")

# Constants typed to four digits leave a matrix this far from symmetric, or from orthogonal.
_TYPING_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Material:
    """S = stiffness @ E in Voigt order, with doubled shear strains."""

    stiffness: Array  #: (6, 6)
    density: float

    @cached_property
    def root(self) -> Array:
        """The R with R^T R = stiffness."""
        return np.ascontiguousarray(np.linalg.cholesky(self.stiffness).T)

    @cached_property
    def root_of_gradient(self) -> Array:
        """(9, 54): takes a deformation gradient to d(R E)_s / d(du_i/dX_j), indexed (s, i, j)."""
        return np.einsum("ki,slj->lksij", np.eye(3), self.root[:, VOIGT]).reshape(9, 54)


def green_strain(H: Array) -> Array:
    """(..., 6) from displacement gradients (..., 3, 3) whose row j is du/dX_j."""
    twice = H + H.swapaxes(-1, -2) + H @ H.swapaxes(-1, -2)
    return twice[..., ROWS, COLUMNS] * np.where(ROWS == COLUMNS, 0.5, 1.0)


def table(given: Any, what: str, allowed: Iterable[str], required: Iterable[str] = ()) -> Any:
    """`given`, once it is known to be a dict with the required keys and only allowed ones."""
    allowed = list(allowed)
    if not isinstance(given, Mapping):
        raise NlmodesError(
            f"{what} must be a dict with keys among {', '.join(allowed)}; not {given!r:.80}."
        )
    for key in given:
        if key not in allowed:
            raise NlmodesError(f"{what}: {checks.unknown_name('key', key, allowed)}")
    if missing := [key for key in required if key not in given]:
        raise NlmodesError(f"{what} lacks {' and '.join(map(repr, missing))}.")
    return given


def number(value: Any, what: str) -> float:
    """One finite real number."""
    return float(checks.real_array(value, what, ()))


def _positive(value: Any, what: str, *, zero: bool = False) -> float:
    if (result := number(value, what)) < 0 or (result == 0 and not zero):
        raise NlmodesError(f"{what} must be {'zero or ' * zero}positive, not {result:g}.")
    return result


def make_material(given: Any, what: str) -> Material:
    """From young, poisson and density; or from stiffness, density and perhaps axes."""
    if isinstance(given, Mapping) and "stiffness" in given:
        table(given, what, ("stiffness", "density", "axes"), ("density",))
        stiffness = _anisotropic(given["stiffness"], given.get("axes"), what)
    else:
        table(given, what, MATERIAL_KEYS[:4], MATERIAL_KEYS[:3])
        young = _positive(given["young"], f"{what}: Young's modulus")
        poisson = number(given["poisson"], f"{what}: Poisson's ratio")
        if not -1 < poisson < 0.5:
            raise NlmodesError(
                f"{what}: Poisson's ratio is {poisson:g}, but must lie above -1 and below 0.5. At "
                "0.5 a material is incompressible, which these elements cannot be; use 0.49."
            )
        shear = young / (2 * (1 + poisson))
        stiffness = np.diag([2 * shear] * 3 + [shear] * 3)
        stiffness[:3, :3] += 2 * shear * poisson / (1 - 2 * poisson)
    return Material(stiffness, _positive(given["density"], f"{what}: the density"))


def _anisotropic(matrix: Any, axes: Any, what: str) -> Array:
    C = checks.real_array(matrix, f"{what}: the stiffness", (6, 6))
    if abs(C - C.T).max() > _TYPING_ERROR * abs(C).max():
        raise NlmodesError(f"{what}: the stiffness is not symmetric. Give both of its triangles.")
    C = (C + C.T) / 2
    if np.linalg.eigvalsh(C)[0] <= 6 * np.finfo(float).eps * abs(C).max():
        raise NlmodesError(
            f"{what}: the stiffness is not positive definite, so some strain would cost no energy. "
            "Its order is xx, yy, zz, yz, xz, xy."
        )
    if axes is None:
        return C
    R = checks.real_array(axes, f"{what}: the axes", (3, 3))
    R /= np.linalg.norm(R, axis=1, keepdims=True) + np.finfo(float).tiny
    if abs(R @ R.T - np.eye(3)).max() > _TYPING_ERROR:
        raise NlmodesError(f"{what}: the three rows of axes must be at right angles.")
    turned = np.einsum("abcd,ai,bj,ck,dl->ijkl", C[VOIGT][:, :, VOIGT], R, R, R, R, optimize=True)
    return np.ascontiguousarray(turned[ROWS, COLUMNS][:, ROWS, COLUMNS])


@dataclass(frozen=True)
class Damping:
    """C = (of_mass + 2 ratio w1) M + of_stiffness K, where w1 is the lowest frequency."""

    of_mass: float = 0.0
    of_stiffness: float = 0.0
    ratio: float = 0.0


def make_damping(given: Any) -> Damping:
    """From None, {"M": a, "K": b}, a ratio, or a ratio with one or two frequencies."""
    if given is None:
        return Damping()
    if not isinstance(given, Mapping):
        given = {"ratio": given}
    table(given, "damping", ("M", "K", "ratio", "frequencies"))
    if "ratio" not in given and "frequencies" not in given:
        return Damping(*(_positive(given.get(k, 0), f"damping {k!r}", zero=True) for k in "MK"))
    table(given, "damping with a ratio", ("ratio", "frequencies"), ("ratio",))
    ratio = _positive(given["ratio"], "The damping ratio", zero=True)
    if ratio >= 1:
        raise NlmodesError(f"A damping ratio of {ratio:g} leaves no vibration. For 2%, give 0.02.")
    if "frequencies" not in given:
        return Damping(ratio=ratio)
    pair = checks.real_array(given["frequencies"], "damping 'frequencies'", (2,))
    low, high = (_positive(value, "A damping frequency") for value in pair)
    return Damping(2 * ratio * low * high / (low + high), 2 * ratio / (low + high))
