"""The Anderson–Rubin confidence set."""

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.linear.factor import factorise
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.estimators.method import endogenous_terms, identified, method, one_endogenous
from simstudy.numerics.arrays import Floats
from simstudy.numerics.confidence_sets import EMPTY


@method(identified, one_endogenous, terms=endogenous_terms, bootstrap=False, impute=False)
def anderson_rubin(design: Design) -> Estimates:
    """The Anderson–Rubin (1949) confidence set, valid however weak the instruments are.

    It holds every β at which the instruments' F test in the regression of y − xβ does not reject,
    and is exact under normal errors. It may be an interval, two rays, the whole line or empty.
    There is no point estimate.
    """
    from scipy.special import fdtri

    factor = design.shared(factorise)
    df = max(design.n - factor.predictors, 1)
    limit = fdtri(factor.instruments, df, design.level) * factor.instruments / df
    explained, unexplained = factor.explained, factor.unexplained
    form = explained @ explained.swapaxes(1, 2) - limit * unexplained @ unexplained.swapaxes(1, 2)
    lower, upper = _not_positive(form[:, :1, 0], form[:, 1:, 0], form[:, 1:, 1])
    least_squares = design.shared(fixed_kappa, 0.0)
    return Estimates(
        design.model.endogenous,
        None,
        lower=lower,
        upper=upper,
        diagnostics=least_squares.diagnostics,
        failures=least_squares.failures,
    )


@np.errstate(all="ignore")
def _not_positive(a: Floats, b: Floats, c: Floats) -> tuple[Floats, Floats]:
    """The limits of {β: aβ² − 2bβ + c ≤ 0}."""
    discriminant = b * b - a * c
    # This form of the roots does not cancel when a is near zero.
    pivot = b + np.copysign(np.sqrt(discriminant), b)
    roots = pivot / a, c / pivot
    small, large = np.fmin(*roots), np.fmax(*roots)
    cases = [(a >= 0) & (discriminant >= 0), a >= 0, discriminant > 0]
    lower = np.select(cases, [small, EMPTY[0], large], -np.inf)
    upper = np.select(cases, [large, EMPTY[1], small], np.inf)
    return lower, upper
