"""Keep the orbits of a thin structure on its stiff constraints while a step converges.

Integrating x_q = 2 Re g with a g that is still wrong stretches such a structure, and the tension
spoils the next g. The forcing alpha holds no stiff terms, so it is integrated instead:

    alpha_q = omega_q E x_theta - 2 Re((J - omega E d/dtheta) g)

and each orbit gets a Newton step on omega E x_theta = f(x) + alpha. At convergence the two agree.
"""

import numpy as np

from nlmodes.core.arrays import Array
from nlmodes.core.stops import NOT_FINITE, Diverged
from nlmodes.periodic import bordered, hartley
from nlmodes.periodic.floquet import FloquetProblem, Pairs
from nlmodes.periodic.operator import linearised
from nlmodes.series import chebyshev, fourier


def settled(
    problem: FloquetProblem,
    q: Array,
    origin: int,
    orbits: Array,
    omega: Array,
    damping: Array,
    pairs: Pairs,
    direction: complex,
    tolerance: float,
) -> Array:
    """`orbits` (m, 2H + 1, n), less the fixed point, after that step. Row `origin` is known."""
    field, grid = problem.field, fourier.grid_of(orbits)
    x = problem.rest + (grid.synthesis @ orbits).real
    f = field.values(x.reshape(-1, field.n_states)).reshape(x.shape)
    if not np.isfinite(f).all():
        raise Diverged(NOT_FINITE)
    tangent = problem.times_mass(fourier.derivative(orbits))
    alpha = omega[:, None, None] * tangent - grid.analysis @ f
    slopes = (chebyshev.differentiation(q) @ omega)[:, None, None] * tangent
    slopes -= fourier.real_part(2 * direction * problem.image(pairs, damping))
    misfit = alpha - alpha[origin] - chebyshev.combine(chebyshev.integral(q, origin), slopes)

    out, weights, none = orbits.copy(), problem.weights[0], np.zeros((0, *x.shape[1:]), complex)
    border, rho = bordered.Border(none, none, np.zeros((0, 0), complex), np.zeros(0)), none.ravel()
    for i in np.delete(np.arange(len(q)), origin):
        operator, right = linearised(field, x[i], None, omega[i]), hartley.from_fourier(misfit[i])
        factors = problem.preconditioner.factors(x[i], None, omega[i], pairs.kappa[i] + damping[i])
        floor = 1e-3 * tolerance * float(np.linalg.norm(orbits[i] * weights))
        step = bordered.solve(operator, factors, border, right, rho, weights, 1e-3, floor)[0]
        out[i] += hartley.to_fourier(step.real)
    return out
