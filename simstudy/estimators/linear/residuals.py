"""Residuals of the linear methods, the scores behind their sandwiches, and two-step errors."""

from dataclasses import replace

import numpy as np

from simstudy.estimators.linear.factor import (
    factorise,
    free_rows,
    net_of_effects,
    root_weights,
    separate_columns,
    stack_one,
    transformed,
)
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates, Scores, Variance, wald_limits
from simstudy.inference.leverage import FULL_LEVERAGE
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import inner_kernel, summing_kernel
from simstudy.numerics.linear_algebra import (
    combine,
    inverse_of_lower,
    inverse_or_nan,
    products,
    sandwich,
    transposed,
)

# What needs each subject's own row: residuals, and the scores behind robust standard errors.
#
# Each is a combination of the design's columns, with multiples that come from its triangular
# factor.


def to_basis(design: Design) -> Floats:
    """The multiples of the columns that orthonormalise the first stage. Use ``design.shared``."""
    factor = design.shared(factorise)
    return inverse_of_lower(factor.lower[:, : factor.predictors, : factor.predictors])


def first_stage_basis(design: Design) -> Floats:
    """An orthonormal basis: exogenous columns, then instruments. Use ``design.shared``."""
    return combine(design.shared(to_basis), design.columns)


def to_residuals(design: Design, estimate: Floats) -> Floats:
    """The multiples that give y − Xβ, as (replicate, 1, column)."""
    w, z = len(design.model.exogenous), len(design.model.instruments)
    multiples = np.zeros((design.replicates, 1, len(design.model.columns)))
    multiples[:, 0, :w], multiples[:, 0, w + z : -1] = -estimate[:, :w], -estimate[:, w:]
    multiples[:, 0, -1] = 1
    return multiples


def to_first_stage_residuals(design: Design) -> Floats:
    """The multiples that give the first stage's residuals, as (replicate, endogenous, column)."""
    factor = design.shared(factorise)
    p, size = factor.predictors, factor.lower.shape[1]
    multiples = np.tile(np.eye(size)[p:-1], (design.replicates, 1, 1))
    multiples[:, :, :p] = -factor.lower[:, p:-1, :p] @ design.shared(to_basis)
    return multiples


def fitted_rows(design: Design) -> Floats:
    """The exogenous columns' basis, then what the instruments add to each endogenous column."""
    factor, multiples = design.shared(factorise), design.shared(to_basis)
    if not design.model.endogenous:
        return combine(multiples[:, : factor.exogenous], design.columns)
    added = factor.explained[:, :-1] @ multiples[:, factor.exogenous :]
    return combine(np.concatenate([multiples[:, : factor.exogenous], added], 1), design.columns)


def k_class_bread(design: Design, moments: Floats) -> Floats:
    """The sandwich's bread for `fitted_rows`, whose last ones have these products with X."""
    factor, k = design.shared(factorise), len(design.model.regressors)
    w = factor.exogenous
    out = np.zeros((design.replicates, k, k))
    out[:, :w, :w] = transposed(design.shared(to_basis)[:, :w, :w])
    if k > w:
        out[:, w:, w:] = inverse_or_nan(moments)
        slopes = out[:, :w, :w] @ transposed(factor.lower[:, factor.predictors : -1, :w])
        out[:, :w, w:] = -slopes @ out[:, w:, w:]
    return out


def k_class_moments(design: Design, kappa: Floats | float) -> Floats:
    """X'(I − κM)X for the endogenous columns, net of the exogenous ones."""
    factor = design.shared(factorise)
    explained, unexplained = factor.explained[:, :-1], factor.unexplained[:, :-1, :-1]
    kept = 1 - np.reshape(kappa, (-1, 1, 1))
    return explained @ transposed(explained) + kept * (unexplained @ transposed(unexplained))


def unit_covariance(design: Design, kappa: Floats | float) -> Floats:
    """(X'(I − κM)X)⁻¹."""
    w, moments = len(design.model.exogenous), k_class_moments(design, kappa)
    outer = k_class_bread(design, moments)
    return outer[:, :, :w] @ transposed(outer[:, :, :w]) + (sandwich(outer[:, :, w:], moments))


def k_class_variance(design: Design, fit: Estimates, kappa: Floats | float) -> Variance:
    """The k-class fit's `Variance`. Its scores use the first stage's fit, whatever κ is."""

    def covariance() -> Floats:
        assert fit.se is not None
        unit = unit_covariance(design, kappa)
        return unit * (fit.se[:, -1] ** 2 / unit[:, -1, -1])[:, None, None]

    def scores() -> Scores:
        assert fit.estimate is not None
        return Scores(
            k_class_bread(design, k_class_moments(design, kappa)),
            design.shared(fitted_rows),
            combine(to_residuals(design, fit.estimate), design.columns)[:, 0],
            root_weights(design),
        )

    if design.model.endogenous:
        return Variance(covariance, scores)
    return Variance(covariance, scores, row_variances=lambda: design.shared(_row_variances))


def _row_variances(design: Design) -> tuple[Floats, Booleans]:
    estimate = design.shared(fixed_kappa, 0.0).estimate
    assert estimate is not None
    count, k = estimate.shape
    out, has_full_leverage = np.empty((count, 3, k)), np.empty(count, dtype=bool)
    space = np.empty((k + 3, design.n))
    rest = design.counts, design.shared(to_basis), estimate, space, out, has_full_leverage
    if separate := design.shared(separate_columns):
        _sum_squares_of_separate(separate, np.empty((1, len(design.data), design.n)), *rest)
    else:
        _sum_squares(design.columns, *rest)
    return out.swapaxes(0, 1), has_full_leverage


@inner_kernel
def _sum_squares_of_separate(
    columns: tuple[Floats, ...],
    one: Floats,
    sizes: Integers,
    multiples: Floats,
    estimate: Floats,
    space: Floats,
    out: Floats,
    is_full: Booleans,
) -> None:
    for r in range(len(out)):
        stack_one(columns, r, one)
        own = slice(r, r + 1)
        _sum_squares(one, sizes[own], multiples[own], estimate[own], space, out[own], is_full[own])


@summing_kernel
def _sum_squares(
    columns: Floats,
    sizes: Integers,
    multiples: Floats,
    estimate: Floats,
    space: Floats,
    out: Floats,
    has_full_leverage: Booleans,
) -> None:
    """All of least squares' row-wise sandwiches, while a replicate's rows are in the cache.

    The general `Sandwich` gives the same numbers, but a fit with HC3 takes four times as long.
    """
    k = estimate.shape[1]
    residual, leverage, inflation = k, k + 1, k + 2
    for r in range(len(columns)):
        n, full = sizes[r], 0
        for s in range(n):
            space[residual, s], space[leverage, s] = columns[r, k, s], 0.0
        for j in range(k):
            own, slope = multiples[r, j, j], estimate[r, j]
            for s in range(n):
                space[j, s] = own * columns[r, j, s]
                space[residual, s] -= slope * columns[r, j, s]
            for i in range(j):
                multiple = multiples[r, j, i]
                for s in range(n):
                    space[j, s] += multiple * columns[r, i, s]
            for s in range(n):
                space[leverage, s] += space[j, s] * space[j, s]
        for s in range(n):
            is_full = space[leverage, s] > FULL_LEVERAGE
            space[inflation, s] = 0.0 if is_full else 1 / (1 - space[leverage, s])
            full += is_full
        has_full_leverage[r] = full > 0
        for term in range(k):
            # Row ``term`` of the basis is not needed again, so it becomes that of (X'X)⁻¹X'.
            own, plain, once, twice = multiples[r, term, term], 0.0, 0.0, 0.0
            for s in range(n):
                space[term, s] *= own
            for j in range(term + 1, k):
                multiple = multiples[r, j, term]
                for s in range(n):
                    space[term, s] += multiple * space[j, s]
            for s in range(n):
                square = (space[term, s] * space[residual, s]) ** 2
                plain += square
                once += square * space[inflation, s]
                twice += square * space[inflation, s] * space[inflation, s]
            out[r, 0, term], out[r, 1, term], out[r, 2, term] = plain, once, twice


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
    shift = combine(effects @ to_first_stage_residuals(design), design.columns)
    residuals = combine(to_residuals(design, fit.estimate), design.columns) + shift
    variance = products(residuals, residuals, sizes) / n
    covariance = variance * unit_covariance(design, 1.0)
    if not naive:
        basis = design.shared(first_stage_basis)
        scores = design.shared(fitted_rows) * residuals / variance
        bread = k_class_bread(design, k_class_moments(design, 1.0))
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
