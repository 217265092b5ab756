"""Murphy and Topel's standard errors for TSLS, as Lu (2014, section 2.1.3) states them."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support.iv_data import blocks, iv_design

from simstudy.estimators.estimates import usable_estimate
from simstudy.estimators.linear import tsls
from simstudy.numerics.confidence_sets import covers


@pytest.mark.parametrize("endogenous", [1, 2])
def test_the_errors_are_the_printed_formula_with_numerical_derivatives(endogenous):
    design = iv_design(replicates=1, endogenous=endogenous)
    y, w, x, z = blocks(design)
    predictors = np.hstack([w, z])
    alpha = np.linalg.lstsq(predictors, x)[0]
    second = sm.OLS(y, np.hstack([w, predictors @ alpha])).fit()
    precision = np.linalg.inv(np.atleast_2d(np.cov((x - predictors @ alpha).T, ddof=0)))

    def first_likelihood(alpha):
        residuals = x - predictors @ alpha.reshape(-1, endogenous)
        return -(residuals @ precision * residuals).sum(axis=1) / 2

    def second_likelihood(alpha, beta):
        fitted = np.hstack([w, predictors @ alpha.reshape(-1, endogenous)]) @ beta
        return -((y - fitted) ** 2) / (2 * second.ssr / len(y))

    def gradient(function, at):
        steps = 1e-4 * np.eye(at.size)
        return np.array([function(at + step) - function(at - step) for step in steps]) / 2e-4

    def inverse_information(function, at):
        return np.linalg.inv(-gradient(lambda t: gradient(function, t).sum(axis=1), at))

    alpha, beta = alpha.ravel(), second.params
    v1 = inverse_information(first_likelihood, alpha)
    v2 = inverse_information(lambda b: second_likelihood(alpha, b), beta)
    score = gradient(lambda b: second_likelihood(alpha, b), beta)
    c = score @ gradient(lambda a: second_likelihood(a, beta), alpha).T
    r = score @ gradient(first_likelihood, alpha).T
    expected = v2 + v2 @ (c @ v1 @ c.T - r @ v1 @ c.T - c @ v1 @ r.T) @ v2
    assert_allclose(tsls(design, se="murphy_topel").se[0] ** 2, np.diag(expected), rtol=1e-5)
    assert_allclose(tsls(design, se="naive").se[0], second.bse)


def test_the_intervals_cover_where_the_second_stage_alone_does_not():
    design = iv_design(replicates=3000, n=1000, covariates=0, instruments=2)
    margin = 3.5 * np.sqrt(0.95 * 0.05 / design.replicates)
    corrected, naive = (tsls(design, se=se) for se in ("murphy_topel", "naive"))
    assert np.isfinite(usable_estimate(corrected)).all()
    assert abs(covers(corrected.lower, corrected.upper, 1.0)[:, 1].mean() - 0.95) < margin
    assert abs(covers(naive.lower, naive.upper, 1.0)[:, 1].mean() - 0.95) > margin
