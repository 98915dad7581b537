"""Factorisations and Krylov methods, against NumPy's dense routines."""

import numpy as np
import pytest
from scipy import sparse

from nlmodes.linalg.factors import DENSE_STATES, LU


@pytest.mark.parametrize("n", [7, DENSE_STATES + 30])
@pytest.mark.parametrize("shift", [4.0, 4 + 1j])
@pytest.mark.parametrize("transpose", [False, True])
def test_factors_solve_whatever_the_units(n, shift, transpose):
    rng = np.random.default_rng(0)
    plain = sparse.diags_array([rng.normal(size=n - 2), rng.normal(size=n - 1)], offsets=[-2, 1])
    plain = plain + shift * sparse.eye_array(n)
    units = 10 ** rng.uniform(-9, 9, n)
    matrix = sparse.diags_array(units) @ plain @ sparse.diags_array(1 / units)
    sizes = (1 / units if transpose else units)[:, None]
    x = (rng.normal(size=(n, 2)) + 1j * rng.normal(size=(n, 2))) * sizes
    found = LU(matrix, units).solve((matrix.T if transpose else matrix) @ x, transpose)
    assert np.abs((found - x) / sizes).max() < 1e-12


@pytest.mark.parametrize("n", [3, DENSE_STATES + 30])
@pytest.mark.parametrize("entry", [0.0, np.nan])
def test_a_singular_matrix_says_so_and_gives_nan(n, entry):
    factors = LU(sparse.diags_array(np.append(np.ones(n - 1), entry)))
    assert factors.singular and np.isnan(factors.solve(np.ones(n))).all()
    assert not factors.pivots().any()
