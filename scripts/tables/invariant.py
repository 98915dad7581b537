"""An invariant family's backbone against a Taylor series of the manifold. Run by scripts/accuracy.

The series uses nothing of nlmodes. It is x = sum W[m, n] z^m conj(z)^n with the normal form
z' = sum rate[m, n] z^m conj(z)^n, in which only the terms with m = n + 1 remain.
"""

import numpy as np
from _measure import header, row, shown
from scipy.optimize import brentq
from scipy.signal import convolve2d

import nlmodes as nm

ORDER = 15
SWINGS = 0.1, 0.25, 0.5
DAMPING, STIFFNESS, CUBIC = 0.03, 3.0, 0.5


def product(a, b):
    return convolve2d(a, b)[: ORDER + 1, : ORDER + 1]


def series():
    """The coefficients of x1 and of the normal form, for the first mode of Shaw and Pierre."""
    S = np.array([[2.0, -1.0], [-1.0, 2.0]])
    values, vectors = np.linalg.eig(np.block([[0 * S, np.eye(2)], [-STIFFNESS * S, -DAMPING * S]]))
    own, mirror = (np.abs(values - sign * 1j * np.sqrt(STIFFNESS)).argmin() for sign in (1, -1))
    push = np.linalg.solve(vectors, [0, 0, -CUBIC, 0])
    # W is in the coordinates of the linear modes. Its last two axes are the powers m and n.
    W, rate = np.zeros((4, ORDER + 1, ORDER + 1), complex), np.zeros((ORDER + 1,) * 2, complex)
    W[own, 1, 0], W[mirror, 0, 1], rate[1, 0] = 1, 1, values[own]
    powers = np.arange(ORDER + 1)
    for order in range(2, ORDER + 1):
        x1 = np.tensordot(vectors[0], W, 1)
        by_z, by_conjugate = np.roll(W * powers[:, None], -1, 1), np.roll(W * powers, -1, 2)
        known = push[:, None, None] * product(product(x1, x1), x1)
        for j in range(4):
            known[j] -= product(by_z[j], rate) + product(by_conjugate[j], rate.conj().T)
        for m, n in zip(range(order + 1), range(order, -1, -1), strict=True):
            W[:, m, n] = known[:, m, n] / (m * values[own] + n * values[mirror] - values)
            if m == n + 1:
                W[own, m, n], rate[m, n] = 0, known[own, m, n]
            elif n == m + 1:
                W[mirror, m, n] = 0
    return np.tensordot(vectors[0], W, 1), rate


def series_frequency(x1, rate, swing):
    circle = np.exp(2j * np.pi * np.arange(4096) / 4096)
    evaluate = np.polynomial.polynomial.polyval2d

    def excess(r):
        return np.ptp(evaluate(r * circle, r * circle.conj(), x1).real) / 2 - swing

    r = brentq(excess, 0, swing / abs(x1[1, 0]))  # twice the radius of the linear mode
    return (evaluate(r, r, rate) / r).imag


def main() -> None:
    system = nm.models.shaw_pierre(damping=DAMPING, stiffness=STIFFNESS, cubic=CUBIC)
    plain = nm.continue_mode(system, until={"x1": 1})
    families, coefficients = (nm.make_invariant(plain), plain), series()
    header("Amplitude of x₁", "Frequency, by the series", "Invariant family", "Plain family")
    for swing in SWINGS:
        true, errors = series_frequency(*coefficients, swing), []
        for family in families:
            # A local polynomial, since straight lines between the orbits would hide the error.
            nearest = np.argsort(np.abs(family.amplitude("x1") - swing))[:7]
            points = family.amplitude("x1")[nearest], family.effective_frequency[nearest]
            errors.append(shown(abs(np.polynomial.Polynomial.fit(*points, 6)(swing) / true - 1)))
        row(swing, f"{true:.6f}", *errors)


if __name__ == "__main__":
    main()
