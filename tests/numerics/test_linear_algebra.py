import numpy as np
import pytest

from simstudy.numerics.linear_algebra import SINGULAR, cholesky, invert_factored, solve_factored


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_leading_block_is_factored_solved_and_inverted(size):
    rng = np.random.default_rng(size)
    rows = rng.normal(size=(6, 20))
    matrix, vector = rows @ rows.T, rng.normal(size=6)
    block, expected = matrix[:size, :size].copy(), vector[:size].copy()

    assert cholesky(matrix, size, SINGULAR) == size
    np.testing.assert_allclose(np.tril(matrix[:size, :size]), np.linalg.cholesky(block))
    solve_factored(matrix, size, vector)
    np.testing.assert_allclose(vector[:size], np.linalg.solve(block, expected))
    invert_factored(matrix, size)
    np.testing.assert_allclose(matrix[:size, :size], np.linalg.inv(block))


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_singularity_does_not_depend_on_units(unit):
    rows = np.random.default_rng(0).normal(size=(4, 20))
    rows[1] *= unit
    assert cholesky(rows @ rows.T, 4, SINGULAR) == 4
    rows[2] = rows[0] + rows[1] / unit
    assert cholesky(rows @ rows.T, 4, SINGULAR) == 2


@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0, 0.0])
def test_an_impossible_diagonal_is_singular(value):
    assert cholesky(np.diag([1.0, value]), 2, SINGULAR) == 1
