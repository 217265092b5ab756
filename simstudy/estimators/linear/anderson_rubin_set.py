"""The Anderson–Rubin test and confidence set."""

from dataclasses import replace

import numpy as np

from simstudy.estimators.design import Design, Model
from simstudy.estimators.estimates import Estimates, critical_values, wald_p_value
from simstudy.estimators.inference.hypothesis import read_hypothesis
from simstudy.estimators.inference.options import Plan
from simstudy.estimators.inference.wald import as_planned
from simstudy.estimators.linear.factor import factorise
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.estimators.linear.methods import ols
from simstudy.estimators.linear.transform import free_rows, transformed
from simstudy.estimators.method import endogenous_terms, identified, method, one_endogenous
from simstudy.numerics.arrays import Floats
from simstudy.numerics.confidence_sets import EMPTY


@method(
    identified,
    one_endogenous,
    terms=endogenous_terms,
    planned=True,
    ragged=True,
    weights=True,
    absorb=True,
    sandwich="leverage",
    permutations="instruments",
    bootstrap=False,
    impute=False,
)
def anderson_rubin(design: Design, plan: Plan) -> Estimates:
    """The Anderson–Rubin (1949) confidence set, valid however weak the instruments are.

    It holds every β at which the instruments' F test in the regression of y − xβ does not reject,
    and is exact under normal errors. It may be an interval, two rays, the whole line or empty.
    There is no point estimate. With a robust test and several instruments there is only a p-value.
    """
    null, terms = 0.0, design.model.endogenous
    if plan.test:
        contrasts, values = read_hypothesis(plan.test, terms, design.model)
        null = values.item() / contrasts.item()
    with np.errstate(all="ignore"):
        is_exact = plan.se == "classical" and plan.df is None
        found = _exact(transformed(design), null) if is_exact else _robust(design, plan, null)
    least_squares = transformed(design).shared(fixed_kappa, 0.0)
    failures = {**least_squares.failures, **found.failures}
    return replace(found, diagnostics=least_squares.diagnostics, failures=failures)


def _exact(design: Design, null: float) -> Estimates:
    from scipy.special import fdtrc, fdtri

    factor = design.shared(factorise)
    q, df = factor.instruments, np.maximum(free_rows(design) - factor.predictors, 1)
    distinct, positions = np.unique(df, return_inverse=True)
    limit = (fdtri(q, distinct, design.level) * q / distinct)[positions, None, None]
    explained, unexplained = factor.explained, factor.unexplained
    form = explained @ explained.swapaxes(1, 2) - limit * unexplained @ unexplained.swapaxes(1, 2)
    lower, upper = _not_positive(form[:, :1, 0], form[:, 1:, 0], form[:, 1:, 1])
    between, within = (((s[:, 1] - null * s[:, 0]) ** 2).sum(1) for s in (explained, unexplained))
    p_value = fdtrc(q, df, between / q / (within / df))[:, None]
    return Estimates(design.model.endogenous, None, lower=lower, upper=upper, p_value=p_value)


def _robust(design: Design, plan: Plan, null: float) -> Estimates:
    x, y = design.endogenous[:, 0], design.outcome
    tested = _on_instruments(design, plan, y - null * x)
    found = Estimates(design.model.endogenous, None, failures=tested.failures)
    if len(design.model.instruments) > 1:
        assert tested.p_value is not None
        return replace(found, p_value=tested.p_value[:, :1], warnings=tested.warnings)
    assert tested.df is not None
    # The instrument's coefficient is linear in β and its variance quadratic, so three fits do.
    (first, first_se), (reduced, reduced_se) = (
        _last(_on_instruments(design, plan, each)) for each in (x, y)
    )
    scale = np.where((first_se > 0) & (reduced_se > 0), reduced_se, 1) / np.hypot(first, first_se)
    _, joint_se = _last(_on_instruments(design, plan, y + scale * x))
    covariance = (joint_se**2 - reduced_se**2 - (scale * first_se) ** 2) / (2 * scale)
    limit = critical_values(design.level, tested.df[:, -1:]) ** 2
    lower, upper = _not_positive(
        first**2 - limit * first_se**2,
        first * reduced - limit * covariance,
        reduced**2 - limit * reduced_se**2,
    )
    p_value = wald_p_value(*_last(tested), tested.df[:, -1:])
    return replace(found, lower=lower, upper=upper, p_value=p_value, warnings=tested.warnings)


def _on_instruments(design: Design, plan: Plan, outcome: Floats) -> Estimates:
    """The regression of ``outcome`` on the first-stage columns, with a test of the instruments."""
    model = design.model
    predictors = model.exogenous + model.instruments
    columns = np.concatenate([design.columns[:, : len(predictors)], outcome[:, None]], axis=1)
    design = replace(design, model=Model(model.outcome, predictors), data=columns)
    return as_planned(design, ols.function(design), replace(plan, test=list(model.instruments)))


def _last(fit: Estimates) -> tuple[Floats, Floats]:
    assert fit.estimate is not None
    assert fit.se is not None
    return fit.estimate[:, -1:], fit.se[:, -1:]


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
