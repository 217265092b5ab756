"""OLS, TSLS, LIML, Fuller, jackknife IV, the Stein-like mixture and the Anderson–Rubin test."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from simstudy.errors import suggest
from simstudy.estimators.linear import residuals as rows
from simstudy.estimators.linear.cluster_bootstrap import pairs_by_cluster_sums
from simstudy.estimators.linear.factor import (
    factorise,
    free_rows,
    net_of_effects,
    root_weights,
    transformed,
)
from simstudy.estimators.linear.k_class import fixed_kappa, k_class, liml_kappa
from simstudy.estimators.linear.residuals import k_class_variance, with_two_step_errors
from simstudy.estimators.linear.wild_bootstrap import wild_bootstrap, wild_least_squares
from simstudy.estimators.method import (
    Options,
    endogenous_terms,
    few_spare_instruments,
    identified,
    method,
    one_endogenous,
)
from simstudy.inference import groups
from simstudy.inference.design import Design, Model, without_instruments
from simstudy.inference.estimates import (
    Estimates,
    Scores,
    Variance,
    critical_values,
    usable_estimate,
    wald,
    wald_p_value,
)
from simstudy.inference.hypothesis import read_hypothesis
from simstudy.inference.options import InferencePlan, Linear
from simstudy.inference.resampling import over_resamples
from simstudy.inference.wald import as_planned
from simstudy.numerics.arrays import EMPTY, Booleans, Floats
from simstudy.numerics.jit import kernel
from simstudy.numerics.linear_algebra import combine, orthonormalise, products, sandwich

_LINEAR: dict[str, Any] = {
    "ragged": True,
    "weights": True,
    "absorb": True,
    "sandwich": "leverage",
    "inverse_link": lambda options: np.asarray,
}
INSTRUMENTED: dict[str, Any] = _LINEAR | {"linear": Linear(wild_bootstrap), "permutations": False}
"""The traits of a linear method with instruments."""


def no_moments(model: Model, options: Options) -> str:
    return "it has no finite mean or variance, however many the instruments"


def _unless_modified(model: Model, options: Options) -> str | None:
    return None if options["alpha"] else no_moments(model, options)


@method(
    **_LINEAR,
    linear=Linear(wild_least_squares, pairs_by_cluster_sums),
    penalty={"family": "gaussian"},
)
def ols(design: Design) -> Estimates:
    """Ordinary least squares. It ignores any instruments."""
    design = transformed(without_instruments(design))
    return _with_variance(design, design.shared(fixed_kappa, 0.0), 0.0)


@method(identified, **INSTRUMENTED, no_variance=few_spare_instruments)
def tsls(
    design: Design, *, se: Literal["classical", "murphy_topel", "naive"] = "classical"
) -> Estimates:
    """Two-stage least squares."""
    data = transformed(design)
    fit = data.shared(fixed_kappa, 1.0)
    if se != "classical":
        return with_two_step_errors(design, fit, naive=se == "naive")
    return _with_variance(data, fit, 1.0)


@method(identified, **INSTRUMENTED, no_variance=no_moments)
def liml(design: Design) -> Estimates:
    """Limited-information maximum likelihood."""
    design = transformed(design)
    kappa = design.shared(liml_kappa)
    return _with_variance(design, k_class(design, kappa), kappa)


@method(identified, **INSTRUMENTED, no_variance=_unless_modified)
def fuller(
    design: Design, *, alpha: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 1.0
) -> Estimates:
    """Fuller's (1977) modification of LIML, which has finite moments.

    κ is LIML's minus α / (n − L), where L counts the exogenous columns and the instruments.
    """
    design = transformed(design)
    df = np.maximum(free_rows(design) - design.shared(factorise).predictors, 1)
    kappa = design.shared(liml_kappa) - alpha / df
    return _with_variance(design, k_class(design, kappa), kappa)


def _with_variance(design: Design, fit: Estimates, kappa: Floats | float) -> Estimates:
    return replace(fit, variance=k_class_variance(design, fit, kappa))


_FULL_LEVERAGE = 1 - 1e-8


@method(identified, **INSTRUMENTED, no_variance=no_moments)
def jive(design: Design) -> Estimates:
    """Jackknife IV (JIVE1 of Angrist, Imbens and Krueger, 1999).

    Row i's instrument is the first stage's prediction made without that row,
    x̃ᵢ = xᵢ − (xᵢ − x̂ᵢ) / (1 − hᵢ), where hᵢ is its leverage. Then β = (X̃'X)⁻¹X̃'y, and the
    standard errors are those of an IV fit with instruments X̃.
    """
    data, sizes = transformed(design), design.counts
    two_stage, w = data.shared(fixed_kappa, 1.0), len(data.model.exogenous)
    assert two_stage.estimate is not None
    assert two_stage.df is not None
    with np.errstate(all="ignore"):
        instruments, failures = _instruments(design)
        outer = rows.k_class_bread(data, products(instruments[:, w:], data.endogenous, sizes))
        # One step from TSLS loses no digits to an outcome that is far from zero.
        residuals = combine(rows.to_residuals(data, two_stage.estimate), data.columns)
        estimate = two_stage.estimate + (outer @ products(instruments, residuals, sizes))[:, :, 0]
        residuals = combine(rows.to_residuals(data, estimate), data.columns)
        variance = products(residuals, residuals, sizes) / two_stage.df[:, :1, None]
        covariance = sandwich(outer, variance * products(instruments, instruments, sizes))
        se = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    scores = Scores(outer, instruments, residuals[:, 0], root_weights(data))
    return wald(
        two_stage.terms,
        estimate,
        se,
        design.level,
        two_stage.df,
        diagnostics=two_stage.diagnostics,
        failures={**two_stage.failures, **failures},
        variance=Variance(lambda: covariance, lambda: scores),
    )


def _instruments(design: Design) -> tuple[Floats, dict[str, Booleans]]:
    """A basis of the exogenous columns, and then X̃ net of them."""
    data = transformed(design)
    failures: dict[str, Booleans] = {}
    basis, w = data.shared(rows.first_stage_basis), len(data.model.exogenous)
    leverage = np.einsum("rcs,rcs->rs", basis, basis)
    if design.absorb is not None:
        own, indicators, failures = groups.span(design, True)
        leverage += own + (orthonormalise(indicators, sizes=design.counts).basis ** 2).sum(axis=1)
    alone = (leverage > _FULL_LEVERAGE).any(axis=1)
    excess = combine(rows.to_first_stage_residuals(data), data.columns)
    excess *= (leverage / (1 - leverage))[:, None]
    if design.absorb is not None:
        excess = net_of_effects(design, excess)
    instruments = data.shared(rows.fitted_rows).copy()
    exogenous = instruments[:, :w].copy()
    instruments[:, w:] -= excess - combine(products(excess, exogenous, design.counts), exogenous)
    return instruments, {**failures, "a row has leverage 1, so it cannot be left out": alone}


def _known_terms(model: Model, options: Options) -> str | None:
    model = model.without_intercept() if options["absorb"] else model
    for term in options["terms"] or ():
        if term not in model.regressors:
            return f"has no term '{term}'{suggest(term, model.regressors)}"
    return None


def _enough_resamples(model: Model, options: Options) -> str | None:
    if options["base"] == "jive" and options["resamples"] <= len(model.regressors):
        return f"needs more resamples than its {len(model.regressors)} regressors"
    return None


_TRAITS: dict[str, Any] = INSTRUMENTED | {"sandwich": None, "wald": False}


@method(identified, _known_terms, _enough_resamples, **_TRAITS)
def spsl(
    design: Design,
    *,
    base: Literal["tsls", "jive"] = "tsls",
    terms: Annotated[list[str], Field(min_length=1)] | None = None,
    resamples: Annotated[int, Field(ge=2, le=100_000)] = 100,
) -> Estimates:
    """Stein-like mixture of OLS and TSLS or JIVE (Judge and Mittelhammer, 2004).

    β = α β_OLS + (1 − α) β_base, where α minimises an estimate of the mean squared error, summed
    over ``terms`` (by default all). With V the variances, C the covariances of the two estimators
    and d their difference, α = Σ(V_base − C) / Σ(V_base − 2C + V_OLS + d²). For TSLS, C = V_OLS.
    For JIVE, V_base and C come from ``resamples`` resamples of the rows, as in the R package
    SteinIV, and α may leave [0, 1]. Only the bootstrap gives a standard error.
    """
    data = transformed(design)
    names = data.model.regressors
    chosen = np.array([terms is None or name in terms for name in names])
    biased = data.shared(fixed_kappa, 0.0)
    if base == "tsls":
        consistent = data.shared(fixed_kappa, 1.0)
        estimate, weight = np.empty((design.replicates, len(names))), np.empty(design.replicates)
        _mix(*_with_se(biased), *_with_se(consistent), chosen, estimate, weight)
        failures = consistent.failures
    else:
        consistent = jive.function(design)
        estimate, weight = _mix_with_jive(design, biased, consistent, chosen, resamples)
        failures = {**consistent.failures, "JIVE failed in too many resamples": np.isnan(weight)}
    diagnostics = {**consistent.diagnostics, "ols_weight": weight}
    return Estimates(names, estimate, diagnostics=diagnostics, failures=failures)


def _with_se(fit: Estimates) -> tuple[Floats, Floats]:
    assert fit.estimate is not None
    assert fit.se is not None
    return fit.estimate, fit.se


@kernel
def _mix(
    ols: Floats,
    ols_se: Floats,
    tsls: Floats,
    tsls_se: Floats,
    chosen: Booleans,
    estimate: Floats,
    weight: Floats,
) -> None:
    for row in range(len(weight)):
        excess = distance = 0.0
        for term in range(len(chosen)):
            if chosen[term]:
                excess += tsls_se[row, term] ** 2 - ols_se[row, term] ** 2
                distance += (ols[row, term] - tsls[row, term]) ** 2
        # The excess variance is zero, up to rounding, only where the two estimators coincide.
        weight[row] = 0.0 if excess <= 0 else excess / (excess + distance)
        for term in range(len(chosen)):
            estimate[row, term] = tsls[row, term] + weight[row] * (ols[row, term] - tsls[row, term])


def _both(design: Design) -> Floats:
    """The JIVE estimates followed by those of OLS."""
    fits = jive.function(design), transformed(design).shared(fixed_kappa, 0.0)
    return np.concatenate([usable_estimate(fit) for fit in fits], axis=1)


@np.errstate(all="ignore")
def _mix_with_jive(
    design: Design, ols: Estimates, base: Estimates, chosen: Booleans, resamples: int
) -> tuple[Floats, Floats]:
    k = len(chosen)
    (biased, se), consistent = _with_se(ols), usable_estimate(base)
    draws = over_resamples(design, _both, resamples, purpose="spsl")
    own, other = draws[:, :k] - consistent[:, :, None], draws[:, k:] - biased[:, :, None]
    df = np.isfinite(own[:, :1]).sum(axis=2) - k
    variance, covariance = np.nansum(own**2, axis=2) / df, np.nansum(own * other, axis=2) / df
    spread = variance - 2 * covariance + se**2 + (biased - consistent) ** 2
    weight = ((variance - covariance) * chosen).sum(axis=1) / (spread * chosen).sum(axis=1)
    weight[df[:, 0] <= 0] = np.nan
    return consistent + weight[:, None] * (biased - consistent), weight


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
def anderson_rubin(design: Design, plan: InferencePlan) -> Estimates:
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


def _robust(design: Design, plan: InferencePlan, null: float) -> Estimates:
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


def _on_instruments(design: Design, plan: InferencePlan, outcome: Floats) -> Estimates:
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
