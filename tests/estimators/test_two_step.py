"""Murphy and Topel's standard errors for TSLS, as Lu (2014, section 2.1.3) states them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from support.iv_data import blocks, iv_design

import simstudy
from simstudy.estimators.linear import tsls
from simstudy.numerics.arrays import covers


@pytest.mark.parametrize("endogenous", [1, 2])
def test_the_errors_are_the_printed_formula_with_numerical_derivatives(endogenous):
    design = iv_design(replicates=1, n=400, endogenous=endogenous)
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
    fit, variances = tsls(design, se="murphy_topel"), np.diag(expected)
    assert_allclose(fit.se[0] ** 2, np.where(variances < 0, np.nan, variances), rtol=1e-5)
    assert any(mask[0] for mask in fit.warnings.values()) == (variances < 0).any()
    assert_allclose(tsls(design, se="naive").se[0], second.bse)


@pytest.mark.thorough
def test_in_large_samples_the_intervals_cover_where_the_second_stage_alone_does_not():
    covered = []
    for seed in range(100):
        design = iv_design(replicates=20, n=10_000, covariates=0, instruments=2, seed=seed)
        fits = (tsls(design, se=se) for se in ("murphy_topel", "naive"))
        covered.append([covers(fit.lower, fit.upper, 1.0)[:, 1].mean() for fit in fits])
    corrected, naive = np.abs(np.mean(covered, axis=0) - 0.95)
    assert corrected < 3 * np.sqrt(0.95 * 0.05 / 2000) < naive


@pytest.mark.parametrize("se", ["murphy_topel", "naive"])
@pytest.mark.parametrize("weights", [{}, {"weights": "exp(V)"}])
def test_absorbed_effects_give_the_errors_of_their_indicators(se, weights):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.normal(size=(60, 4)), columns=["Z1", "Z2", "U", "V"])
    data = data.assign(g=np.r_[9, rng.integers(6, size=59)], h=rng.integers(3, size=60))
    data["X"] = data.Z1 + data.Z2 + data.U + data.g
    data["Y"] = data.X + data.U + rng.normal(size=60)
    absorbed, written = (
        simstudy.fit(data, f"Y ~ {terms} + [X ~ Z1 + Z2]", "tsls", se=se, **weights, **options)
        for terms, options in (("V", {"absorb": ["g", "h"]}), ("V + C(g) + C(h)", {}))
    )
    assert_allclose(absorbed.table.se, written.table.se[absorbed.table.index], rtol=1e-8)
