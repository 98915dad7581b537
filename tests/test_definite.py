"""The sparse Cholesky factors and the lowest modes, against SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from nlmodes.linalg.definite import Definite, lowest_modes


def laplacian(side, dimensions):
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    total = line
    for _ in range(dimensions - 1):
        total = sparse.kronsum(total, line)
    return sparse.csr_array(total)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(1, 400), st.floats(0, 6), st.integers(0, 2**31))
def test_any_pattern_is_solved_as_lapack_solves_it(n, per_row, seed):
    rng = np.random.default_rng(seed)
    count = int(per_row * n)
    links = sparse.coo_array((rng.normal(size=count), rng.integers(n, size=(2, count))), (n, n))
    matrix = links @ links.T + sparse.eye_array(n)
    factors, b = Definite(matrix), rng.normal(size=(n, 3)) + 1j * rng.normal(size=(n, 3))
    exact = np.linalg.solve(matrix.toarray(), b)
    assert factors.solve(b) == pytest.approx(exact)
    assert factors.solve(b[:, 0].real) == pytest.approx(exact[:, 0].real)


@pytest.mark.parametrize(("share", "singular"), [(0.999, False), (1.001, True)])
def test_a_shift_past_the_lowest_eigenvalue_is_noticed(share, singular):
    lowest = 2 * (2 - 2 * np.cos(np.pi / 31))
    factors = Definite(laplacian(30, 2) - share * lowest * sparse.eye_array(900))
    assert factors.singular == singular
    assert np.isnan(factors.solve(np.ones(900))).all() == singular


def test_the_work_on_a_plane_grid_grows_as_nested_dissection_promises():
    small, large = (Definite(laplacian(n, 2)).dissection.operations.sum() for n in (80, 160))
    assert large / small < 2**3  # a banded order takes 2**4


def test_no_copy_of_a_repeated_mode_is_missed():
    K, M = laplacian(11, 3), 2 * sparse.eye_array(11**3)
    line = 2 - 2 * np.cos(np.pi * np.arange(1, 12) / 12)
    exact = np.sort(np.sqrt((line + line[:, None] + line[:, None, None]).ravel() / 2))
    frequencies, shapes = lowest_modes(Definite(K).solve, M, 17)
    assert frequencies == pytest.approx(exact[:17], rel=1e-12)
    assert shapes.T @ (M @ shapes) == pytest.approx(np.eye(17), abs=1e-8)
    assert abs(K @ shapes - M @ shapes * frequencies**2).max() < 1e-8


def test_a_small_matrix_gives_all_the_modes_that_it_has():
    frequencies, _ = lowest_modes(Definite(laplacian(3, 1)).solve, sparse.eye_array(3), 6)
    assert frequencies**2 == pytest.approx([2 - 2**0.5, 2, 2 + 2**0.5])
