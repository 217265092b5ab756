"""Standard errors of TSLS seen as two regressions: X on the instruments, then y on the fitted X."""

from dataclasses import replace

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, Variance, wald_limits
from simstudy.estimators.inference.sums import combine, products, transposed
from simstudy.estimators.linear import rows
from simstudy.estimators.linear.transform import free_rows, net_of_effects, transformed

_NEGATIVE = "a term has a negative variance estimate, and so no standard error"


@np.errstate(all="ignore")
def with_two_step_errors(given: Design, fit: Estimates, *, naive: bool) -> Estimates:
    """What the second regression reports alone, or else Murphy and Topel's (1985) correction.

    That is V₂ + V₂(CV₁C' − RV₁C' − CV₁R')V₂, with V₁ and V₂ the two stages' inverse information
    under normal errors. C sums the second stage's score times its log-likelihood's gradient in the
    first stage's coefficients, and R sums that score times the first stage's. In an orthonormal
    basis of the first stage, V₁ enters only through the variance of ``shift``.
    """
    assert fit.estimate is not None
    design, sizes = transformed(given), given.counts
    n = (free_rows(design) - len(fit.terms) if naive else sizes)[:, None, None]
    effects = fit.estimate[:, None, len(design.model.exogenous) :]
    shift = combine(effects @ rows.to_first_stage_residuals(design), design.columns)
    residuals = combine(rows.to_residuals(design, fit.estimate), design.columns) + shift
    variance = products(residuals, residuals, sizes) / n
    covariance = variance * rows.unit_covariance(design, 1.0)
    if not naive:
        basis = design.shared(rows.first_stage_basis)
        scores = design.shared(rows.fitted_rows) * residuals / variance
        bread = rows.bread(design, rows.k_class_moments(design, 1.0))
        c, r = (bread @ products(scores * each, basis, sizes) for each in (residuals, shift))
        cc, rc = c @ transposed(c), r @ transposed(c)
        if given.absorb is not None:  # The absorbed effects are in the first stage too.
            own, other = (combine(bread, scores * each) for each in (residuals, shift))
            explained = own - net_of_effects(given, own)
            cc, rc = cc + products(own, explained, sizes), rc + products(other, explained, sizes)
        covariance += products(shift, shift, sizes) / n * cc
        covariance -= variance * (rc + transposed(rc))
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    se = np.sqrt(variances)
    lower, upper = wald_limits(fit.estimate, se, design.level, fit.df)
    return replace(
        fit,
        se=se,
        lower=lower,
        upper=upper,
        warnings={_NEGATIVE: np.asarray((variances < 0).any(axis=1))},
        variance=Variance(lambda: covariance),
    )
