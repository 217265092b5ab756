import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from simstudy.numerics.linear_algebra import cross, inverse_or_nan, orthonormalise, weighted_fit


@given(seed=st.integers(0, 2**32), size=st.integers(1, 6))
def test_weighted_fit_ignores_a_collinear_column(seed, size):
    rng = np.random.default_rng(seed)
    columns, y, weights = rng.normal(size=(1, size, 40)), *rng.random((2, 1, 1, 40))
    basis, lower = orthonormalise(columns, columns.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(cross(basis, basis)[0], np.diag([1] * size + [0]), atol=1e-12)
    np.testing.assert_allclose((lower @ basis)[:, :-1], columns, atol=1e-12)
    roots = np.sqrt(weights[0, 0])
    expected = np.linalg.lstsq((columns[0] * roots).T, y[0, 0] * roots)[0] @ columns[0]
    np.testing.assert_allclose(weighted_fit(basis, weights, weights * y)[0, 0], expected)


def test_singular_systems_give_nan():
    basis = orthonormalise(np.array([[[1.0, 1, 1], [1, 2, 4]]])).basis
    one_subject = np.array([[[1.0, 0, 0]]])
    assert np.isnan(weighted_fit(basis, one_subject, one_subject)).all()
    for size in 1, 2:
        inverses = inverse_or_nan(np.array([2 * np.eye(size), np.zeros((size, size))]))
        np.testing.assert_array_equal(inverses, [np.eye(size) / 2, np.full((size, size), np.nan)])
