"""The series that every solver rests on, by their identities and their rates of convergence."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlmodes.series import chebyshev, fourier
from nlmodes.series.piecewise import Axis, Series

seeded = settings(derandomize=True, max_examples=30, deadline=None, database=None)
seeds, orders = st.integers(0, 10**6), st.integers(1, 12)


def real_series(seed, harmonics, columns=2):
    rows = np.random.default_rng(seed).normal(size=(2 * harmonics + 1, columns))
    return rows, fourier.from_rows(rows)


def summed(rows, theta):
    k = np.arange(1, len(rows) // 2 + 1)
    waves = np.outer(theta, k)
    return rows[0] + np.cos(waves) @ rows[1::2] + np.sin(waves) @ rows[2::2]


@seeded
@given(seeds, orders)
def test_rows_are_multiples_of_cosines_and_sines(seed, harmonics):
    rows, coefficients = real_series(seed, harmonics)
    found = fourier.sampled(coefficients, 31)
    np.testing.assert_allclose(found, summed(rows, fourier.angles(31)), atol=1e-12)
    np.testing.assert_allclose(fourier.to_rows(coefficients), rows, atol=1e-14)


@seeded
@given(seeds, orders)
def test_extremes_are_those_of_a_fine_grid(seed, harmonics):
    rows, coefficients = real_series(seed, harmonics, 1)
    values = summed(rows, fourier.angles(20_000))
    least, most = fourier.extremes(coefficients.T)
    np.testing.assert_allclose([least[0], most[0]], [values.min(), values.max()], atol=1e-4)
    assert least[0] <= values.min() + 1e-12 and most[0] >= values.max() - 1e-12


@seeded
@given(seeds, st.integers(2, 16), st.floats(-3, 3), st.floats(0.1, 5))
def test_a_panel_is_exact_for_polynomials(seed, degree, start, length):
    nodes = chebyshev.nodes(start, start + length, degree)
    random = np.random.default_rng(seed)
    p = np.polynomial.Chebyshev(random.normal(size=degree + 1), nodes[[0, -1]])
    targets = random.uniform(start, start + length, 5)
    for matrix, expected in [
        (chebyshev.interpolation(nodes, targets), p(targets)),
        (chebyshev.differentiation(nodes), p.deriv()(nodes)),
        (chebyshev.integral(nodes, 0), p.integ(lbnd=nodes[0])(nodes)),
    ]:
        np.testing.assert_allclose(matrix @ p(nodes), expected, atol=1e-8)


def test_interpolation_converges_at_the_rate_of_the_nearest_pole_and_knows_its_error():
    errors, x = [], np.linspace(-1, 1, 999)
    for degree in (8, 16):
        nodes = chebyshev.nodes(-1, 1, degree)
        values = 1 / (2 - nodes)
        errors.append(np.abs(chebyshev.interpolation(nodes, x) @ values - 1 / (2 - x)).max())
        assert 0.1 < chebyshev.tail(values[:, None]) / errors[-1] < 10
    assert (errors[0] / errors[1]) ** (1 / 8) == pytest.approx(2 + np.sqrt(3), rel=0.05)


@seeded
@given(seeds)
def test_a_series_on_three_axes_gives_values_and_slopes(seed):
    axes = (
        Axis(np.array([0, 0.4, 1]), 3),
        Axis(np.array([-1.0, 1]), 2),
        Axis(np.array([-2.0, 2]), 4),
    )
    a, b, c = np.meshgrid(*(axis.nodes for axis in axes), indexing="ij")
    rows = np.stack([a**3 * b, b**2 * c, a + c**4], axis=-1)[..., None]
    random = np.random.default_rng(seed)
    theta, (a, b, c) = random.uniform(0, 7), random.uniform([0, -1, -2], [1, 1, 2])
    cos, sin = np.cos(theta), np.sin(theta)
    expected = [
        a**3 * b + b**2 * c * cos + (a + c**4) * sin,
        (a + c**4) * cos - b**2 * c * sin,
        3 * a**2 * b + sin,
        a**3 + 2 * b * c * cos,
        b**2 * cos + 4 * c**3 * sin,
    ]
    found = Series(axes, rows)(np.array([theta]), np.array([[a, b, c]]), slopes=True)
    np.testing.assert_allclose(found.ravel(), expected, atol=1e-11)
