"""Name the other modes that resonate with the motion on an invariant manifold."""

from typing import NamedTuple

import numpy as np

from nlmodes.core.arrays import rowwise
from nlmodes.families.invariant.disk import DiskSeries
from nlmodes.families.invariant.linear import Jacobians, LinearPart
from nlmodes.families.invariant.manifold import states
from nlmodes.series import chebyshev, fourier

_HIGHEST_ORDER = 4  # of a resonance that is named; higher ones are too weak to matter
_EXACT = 0.1  # of the mode's decay rate
_NEAR = 0.15  # of the mode's frequency


class Resonance(NamedTuple):
    description: str
    frequency: float  #: of the other mode; 0 if it is real


def at_rest(part: LinearPart) -> list[Resonance]:
    """Eigenvalues m lambda + n conj(lambda), at which the manifold's Taylor series fails."""
    own, found = part.mode.eigenvalue, []
    for order in range(2, _HIGHEST_ORDER + 1):
        for n in range(order // 2 + 1):
            m, others = order - n, part.eigenvalues[1 : part.conjugate]
            gaps = np.abs(others - m * own - n * own.conjugate())
            for value in others[gaps < -_EXACT * own.real]:
                terms = [(m, "lambda"), (n, "conj(lambda)")]
                total = " + ".join(f"{k} {name}" if k > 1 else name for k, name in terms if k)
                text = f"{_relation(value, m - n)} (its eigenvalue is near {total})"
                found.append(Resonance(text, float(value.imag)))
    return found


def at_rim(part: LinearPart, series: DiskSeries) -> Resonance | None:
    """The mode and harmonic that a disk resolves least well, if that harmonic is tuned to it."""
    mesh = series.mesh
    spectrum = fourier.grid(mesh.harmonics).analysis[mesh.harmonics :] @ series.values
    shares = rowwise(part.dual, spectrum) * np.linalg.norm(part.right * part.weights, axis=1)
    coefficients = chebyshev.combine(chebyshev._to_coefficients(mesh.degree), shares)
    tails = np.linalg.norm(coefficients[mesh.degree // 2 :], axis=0)[:, : part.conjugate]
    k, j = np.unravel_index(tails.argmax(), tails.shape)
    if j == 0:
        return None
    value, omega = part.eigenvalues[j], series.exponent.imag[1:]
    moved = Jacobians(part, states(series, part.rest)).eigenvalues()[:, j].imag
    if min(np.abs(each - k * omega).min() for each in (moved, value.imag)) > _NEAR * omega[0]:
        return None
    return Resonance(_relation(value, int(k)), float(value.imag))


def _relation(value: complex, harmonic: int) -> str:
    if not value.imag:
        return f"a resonance with the real mode at {value.real:.4g}"
    kind = f"1:{harmonic} " if harmonic else ""
    return f"a {kind}resonance with the mode at frequency {value.imag:.4g}"
