import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.special import expit, log_ndtr
from scipy.stats import norm

from simstudy.numerics.glm import fit_binary
from simstudy.numerics.linear_algebra import cross, orthonormalise

each_link = pytest.mark.parametrize("probit", [False, True])


def separable(columns, response):
    """Whether some direction helps a subject and harms none, by linear programming."""
    signed = (columns * (2 * response - 1)).T
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(len(signed)), bounds=(-1, 1))
    return -best.fun > 1e-7


@each_link
@pytest.mark.parametrize("discrete", [False, True])
def test_separation_is_found_exactly_where_a_linear_program_finds_it(probit, discrete):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(200, 3, 20))
    columns = np.round(columns) if discrete else columns
    columns[:, 0] = 1
    response = 1.0 * (rng.random((200, 1, 20)) < expit(2.5 * columns[:, 1:2] + columns[:, 2:]))
    fit = fit_binary(orthonormalise(columns).basis, response, probit=probit)
    expected = [separable(*data) for data in zip(columns, response, strict=True)]
    assert 20 < sum(expected) < 180
    assert fit.separated.tolist() == expected
    assert not fit.unfinished.any()


def test_derivatives_keep_their_digits_in_the_tails():
    margin = np.linspace(-200, 30, 1001).reshape(1, 1, -1)
    no_columns, ones = np.empty((1, 0, 1001)), np.ones_like(margin)
    logit = fit_binary(no_columns, ones, start=margin)
    np.testing.assert_allclose(logit.score, expit(-margin), rtol=1e-13)
    np.testing.assert_allclose(logit.weight, expit(margin) * expit(-margin), rtol=1e-13)
    probit = fit_binary(no_columns, ones, start=margin, probit=True)
    mills = np.exp(norm.logpdf(margin) - log_ndtr(margin))
    np.testing.assert_allclose(probit.score, mills, rtol=1e-9, atol=1e-130)


@each_link
@given(seed=st.integers(0, 2**32), start=st.floats(-8, 8), outlier=st.floats(0, 1e4))
def test_the_maximum_is_reached_from_a_poor_start_and_past_an_outlier(probit, seed, start, outlier):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1, 1, 200))
    response = 1.0 * (rng.random(x.shape) < expit(x - 1))
    x[0, 0, 0] = outlier
    basis = orthonormalise(np.ones_like(x), x).basis
    fit = fit_binary(basis, response, start=np.full(x.shape, start), probit=probit)
    assert not (fit.separated | fit.unfinished).any()
    np.testing.assert_allclose(cross(basis, fit.score), 0, atol=1e-8)


def test_a_missing_value_does_not_converge():
    basis = orthonormalise(np.array([[[1.0, np.nan, 2.0]]])).basis
    fit = fit_binary(basis, np.array([[[0.0, 1.0, 1.0]]]))
    assert (fit.unfinished[0], fit.separated[0]) == (True, False)
