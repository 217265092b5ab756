"""Two-stage estimators: least squares for the exposures, then a logit or probit for the outcome.

The first stage splits the endogenous columns X into fitted values X̂ and residuals v. The second
stage's last columns, X̂ or v, depend on it, and the standard errors allow for that: ``sandwich``
from the stacked estimating equations of both stages, and ``murphy_topel`` by Murphy and Topel's
(1985) formula for a normal first stage. ``naive`` is what the second stage alone reports.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from simstudy.estimators.columns import not_binary, not_fitted
from simstudy.estimators.linear.factor import factorise
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.estimators.method import few_spare_instruments, identified, method
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import Estimates, Scores, Variance, wald_limits
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.glm import fit_binary
from simstudy.numerics.linear_algebra import (
    cross,
    inverse_or_nan,
    orthonormalise,
    project,
    sandwich,
)

Link = Literal["logit", "probit"]


class SecondStage(NamedTuple):
    """A fit, held in an orthonormal basis B of its regressors.

    Attributes
    ----------
    to_terms
        Turns coefficients of B into coefficients of the regressors.
    score, weight
        The first derivative of each row's log-likelihood in the linear predictor, and minus
        the second, as (replicate, 1, row).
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
) -> SecondStage:
    """Regress the outcome on the exogenous columns and ``columns``; ``earlier`` failures lead."""
    (name,) = design.model.outcome
    outcome = design.outcome[:, None]
    basis, lower = orthonormalise(design.exogenous, *columns)
    fit = fit_binary(basis, outcome, probit=link == "probit")
    to_terms = inverse_or_nan(lower.swapaxes(1, 2))
    return SecondStage(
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
    fit: SecondStage,
    covariance: Floats,
    scores: Callable[[], Floats],
    diagnostics: Mapping[str, Floats],
) -> Estimates:
    """Wald intervals from the normal distribution, given the covariance in the fit's basis.

    ``scores`` gives each row's, in that basis.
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


StandardErrors = Literal["sandwich", "murphy_topel", "naive"]

_two_stage = partial(
    method,
    identified,
    permutations=False,
    sandwich="scores",
    robust="hc0",
    clustered="cr0",
    no_variance=few_spare_instruments,
)


class FirstStage(NamedTuple):
    """An orthonormal basis F of the exogenous columns and the instruments, with X̂ and v."""

    basis: Floats
    fitted: Floats
    residuals: Floats


def _with_residuals(model: Model) -> tuple[str, ...]:
    return model.regressors + tuple(f"residual({name})" for name in model.endogenous)


@_two_stage()
def predictor_substitution(
    design: Design, *, link: Link = "logit", se: StandardErrors = "sandwich"
) -> Estimates:
    """Two-stage predictor substitution: a logit or probit on the first stage's fitted values."""
    with np.errstate(all="ignore"):
        fit = design.shared(_substitute, link)
        return _report(design, design.model.regressors, fit, 1.0, se)


@_two_stage(terms=_with_residuals)
def residual_inclusion(
    design: Design, *, link: Link = "logit", se: StandardErrors = "sandwich"
) -> Estimates:
    """Two-stage residual inclusion: a logit or probit with the first stage's residuals added.

    The coefficient of the term ``residual(X)`` is zero if X is not confounded.
    """
    with np.errstate(all="ignore"):
        fit = design.shared(_include, link)
        return _report(design, _with_residuals(design.model), fit, -1.0, se)


def _first_stage(design: Design) -> FirstStage:
    basis = orthonormalise(design.exogenous, design.instruments).basis
    fitted = project(basis, design.endogenous)
    return FirstStage(basis, fitted, design.endogenous - fitted)


def _substitute(design: Design, link: Link) -> SecondStage:
    failures = design.shared(fixed_kappa, 1.0).failures
    return regress(design, [design.shared(_first_stage).fitted], link, failures)


def _include(design: Design, link: Link) -> SecondStage:
    failures = dict(design.shared(fixed_kappa, 1.0).failures)
    factor = design.shared(factorise)
    for index, name in enumerate(design.model.endogenous):
        reason = f"the first stage leaves '{name}' no residual of its own"
        failures[reason] = factor.unexplained[:, index, index] == 0
    columns = [design.endogenous, design.shared(_first_stage).residuals]
    return regress(design, columns, link, failures)


def _report(
    design: Design, terms: tuple[str, ...], fit: SecondStage, sign: float, se: StandardErrors
) -> Estimates:
    """The estimates and SEs. ``sign`` is the last columns' change for a unit rise in X̂."""
    first = design.shared(_first_stage)
    # The error in the linear predictor that an error of v in X̂ would cause.
    shift = (sign * fit.estimate[:, None, -len(design.model.endogenous) :]) @ first.residuals
    covariance, scores = fit.covariance, partial(_stacked_scores, first, fit, shift, sign)
    if se == "sandwich":
        rows = scores()
        covariance = sandwich(fit.covariance, cross(rows, rows))
    elif se == "murphy_topel":
        covariance = covariance + sandwich(fit.covariance, _murphy_topel_meat(first, fit, shift))
    diagnostics = design.shared(fixed_kappa, 1.0).diagnostics
    return report(design, terms, fit, covariance, scores, diagnostics)


def _stacked_scores(first: FirstStage, fit: SecondStage, shift: Floats, sign: float) -> Floats:
    """Each row's own score plus its effect, through X̂, on all the others'."""
    scores = fit.basis * fit.score
    scores -= project(first.basis, fit.basis * fit.weight) * shift
    # X̂ also enters the score as a regressor. This part is zero under exact identification.
    generated = fit.to_terms[:, -first.residuals.shape[1] :].swapaxes(1, 2)
    scores += (sign * generated) @ (first.residuals * project(first.basis, fit.score))
    return scores


def _murphy_topel_meat(first: FirstStage, fit: SecondStage, shift: Floats) -> Floats:
    """CV₁C' − RV₁C' − CV₁R', where V₁ is the first stage's maximum-likelihood covariance.

    C sums the second stage's score times its log-likelihood's gradient in the first stage's
    coefficients, and R sums that score times the first stage's. In the basis F, V₁ reduces to
    the variance of ``shift``.
    """
    scores = fit.basis * fit.score
    c, r = cross(scores * fit.score, first.basis), cross(scores * shift, first.basis)
    variance = cross(shift, shift) / shift.shape[2]
    return variance * cross(c, c) - cross(r, c) - cross(c, r)
