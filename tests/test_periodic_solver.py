"""The periodic linear solver, against the dense matrix of its equations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import nlmodes as nm
from nlmodes.linalg.gmres import gmres
from nlmodes.periodic import bordered, hartley
from nlmodes.periodic.operator import apply, linearised
from nlmodes.periodic.preconditioner import Preconditioner, row_sizes
from nlmodes.series import fourier

OMEGA = 1.3
#: With unlike units, and an E that is singular and not symmetric.
FIELD = replace(
    nm.System(
        lambda x, u: (
            x[1] / 1e3,
            -1e3 * x[2] - 0.1 * x[1] * (1 + x[0] ** 2),
            x[0] - x[2] - x[2] ** 3,
        ),
        3,
    ).field.with_mass(np.array([[1, 0, 0], [200, 2, 0], [0, 0, 0]])),
    scales=np.array([1, 1e3, 1]),
)


def bent_beam(elements, tip, harmonics=8):
    """A cantilever that swings without stretching, so that its stiff directions turn."""
    system = nm.models.von_karman_beam(elements)
    s, wave = np.arange(1, elements + 1) / elements, tip * np.cos(fourier.grid(harmonics).theta)
    x = np.zeros((len(wave), 2, elements, 3))
    x[:, 0] = np.stack(
        [-np.outer(wave**2, s**3) * 2 / 3, np.outer(wave, s**2), np.outer(2 * wave, s)], -1
    )
    return system.field, x.reshape(len(wave), -1)


def dense(field, x, shift, a, b):
    count, n = x.shape
    synthesis, analysis = (np.kron(each, np.eye(n)) for each in hartley.transforms(count // 2))
    grid = fourier.grid(count // 2)
    slope = (grid.synthesis * 1j * grid.k @ grid.analysis).real
    mass = np.eye(n) if field.mass is None else field.mass.toarray()
    blocks = [field.matrix(each).toarray() + a.T @ b - shift * mass for each in field.jacobians(x)]
    return analysis @ (block_diag(*blocks) - OMEGA * np.kron(slope, mass)) @ synthesis


@pytest.mark.parametrize("k", [0, 1, 3])
@pytest.mark.parametrize("shift", [0.1, 0.1 + 0.2j])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("pointwise, coupled", [(0, 0), (1, 0), (0, 1), (1, 1)])
def test_bordered_solves_agree_with_the_dense_matrix(k, shift, transpose, pointwise, coupled):
    random, field = np.random.default_rng(k), FIELD
    x, sizes = 0.3 * random.normal(size=(9, 3)) * [1, 1e3, 1], field.scales

    def noise(*shape):
        return random.normal(size=(*shape, 2)) @ [1, 1j if shift.imag else 0]

    masses = row_sizes(field, 0 * sizes)
    a, b = 0.1 * noise(1, len(sizes)) * masses, noise(1, len(sizes)) / sizes
    matrix = dense(field, x, shift, a, b)
    if transpose:
        matrix, sizes, masses = matrix.T, 1 / masses, 1 / sizes
    border = bordered.Border(
        noise(k, *x.shape) * masses, noise(k, *x.shape) / sizes, noise(k, k), np.ones(k)
    )
    h, s = noise(*x.shape) * sizes, noise(k)
    operator = linearised(field, x, None, OMEGA, shift, (a, b), transpose)
    image = (matrix @ h.ravel()).reshape(h.shape)
    assert np.abs((apply(operator, h) - image) / np.abs(image).max(axis=0)).max() < 1e-10
    r = image + np.tensordot(s, border.columns, 1)
    rho = np.tensordot(border.rows, h, 2) + border.corner @ s
    preconditioner = Preconditioner(field, 0 * sizes)
    preconditioner.pointwise, preconditioner.coupled, preconditioner._count = (
        pointwise,
        coupled,
        len(x),
    )
    factors = preconditioner.factors(x, None, OMEGA, shift)
    found, extra, used = bordered.solve(operator, factors, border, r, rho, 1 / sizes, 1e-10, 0.0)
    assert np.abs((found - h) / sizes).max() < 1e-5 and np.allclose(extra, s, atol=1e-5)
    assert used < (25 if coupled else 80)


@pytest.mark.parametrize("elements", [3, 40])
def test_a_thin_beam_gets_a_preconditioner_that_does_not_lock(elements):
    field, x = bent_beam(elements, 0.01)
    none, weights = np.zeros((0, *x.shape)), 1 / field.scales
    border, rho = bordered.Border(none, none, np.zeros((0, 0)), np.zeros(0)), np.zeros(0)
    operator, h = linearised(field, x, None, 5.0), hartley.transforms(8)[1] @ x
    preconditioner, counts = Preconditioner(field, 0 * weights), []
    for _ in range(3):
        factors = preconditioner.factors(x, None, 5.0, 0.0)
        found, _, used = bordered.solve(
            operator, factors, border, apply(operator, h), rho, weights, 1e-6, 0.0
        )
        preconditioner.record(used)
        counts.append(used)
    assert counts[-1] < counts[0] / 2
    assert np.linalg.norm((found - h) * weights) < 1e-4 * np.linalg.norm(h * weights)


def test_gmres_leaves_alone_the_directions_in_which_it_is_singular():
    values = np.append(np.linspace(0.5, 2, 40), 1e-9)
    x = gmres(lambda v: values * v, np.ones(41), 1e-6)
    assert np.abs(x[:-1] * values[:-1] - 1).max() < 1e-2 and abs(x[-1]) < 100
