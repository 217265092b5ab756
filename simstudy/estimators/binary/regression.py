"""Logit and probit regression as the second stage of an estimator."""

from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import numpy as np

from simstudy.estimators.binary_checks import not_binary, not_fitted
from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, Scores, Variance, wald_limits
from simstudy.numerics.algebra.projection import cross, inverse_or_nan, orthonormalise, sandwich
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.glm.binary_regression import fit_binary

Link = Literal["logit", "probit"]


class Regression(NamedTuple):
    """A fit, held in an orthonormal basis B of its regressors.

    Attributes
    ----------
    to_terms
        Turns coefficients of B into coefficients of the regressors.
    score, weight
        The first derivative of each subject's log-likelihood in the linear predictor, and minus
        the second, as (replicate, 1, subject).
    covariance
        The inverse of the observed information, for the coefficients of B.
    """

    estimate: Floats
    basis: Floats
    to_terms: Floats
    score: Floats
    weight: Floats
    covariance: Floats
    failures: dict[str, Booleans]


def regress(
    design: Design, columns: list[Floats], link: Link, earlier: Mapping[str, Booleans]
) -> Regression:
    """Regress the outcome on the exogenous columns and ``columns``; ``earlier`` failures lead."""
    (name,) = design.model.outcome
    outcome = design.outcome[:, None]
    basis, lower = orthonormalise(design.exogenous, *columns)
    fit = fit_binary(basis, outcome, probit=link == "probit")
    to_terms = inverse_or_nan(lower.swapaxes(1, 2))
    return Regression(
        (to_terms @ cross(basis, fit.predictor))[:, :, 0],
        basis,
        to_terms,
        fit.score,
        fit.weight,
        inverse_or_nan(cross(basis * fit.weight, basis)),
        {**earlier, **not_binary("outcome", name, outcome), **not_fitted("model", name, fit)},
    )


def report(
    design: Design,
    terms: tuple[str, ...],
    fit: Regression,
    covariance: Floats,
    scores: Callable[[], Floats],
    diagnostics: Mapping[str, Floats],
) -> Estimates:
    """Wald intervals from the normal distribution, given the covariance in the fit's basis.

    ``scores`` gives each subject's, in that basis.
    """
    variances = ((fit.to_terms @ covariance) * fit.to_terms).sum(axis=2)
    errors = np.sqrt(variances)
    return Estimates(
        terms,
        fit.estimate,
        errors,
        *wald_limits(fit.estimate, errors, design.level),
        diagnostics=diagnostics,
        failures=fit.failures | {"a variance estimate is negative": (variances < 0).any(axis=1)},
        variance=Variance(
            lambda: sandwich(fit.to_terms, covariance),
            lambda: Scores(fit.to_terms @ fit.covariance, scores()),
        ),
    )
