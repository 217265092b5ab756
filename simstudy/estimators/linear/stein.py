"""The semi-parametric Stein-like mixture of OLS and an instrumental-variable estimator."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from simstudy.errors import suggest
from simstudy.estimators.design import Design, Model
from simstudy.estimators.estimates import Estimates, usable_estimate
from simstudy.estimators.linear.jackknife import jive
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.estimators.linear.methods import INSTRUMENTED
from simstudy.estimators.linear.transform import transformed
from simstudy.estimators.method import Options, identified, method
from simstudy.estimators.resampling import over_resamples
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.jit import kernel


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
    For JIVE, V_base and C come from ``resamples`` resamples of the subjects, as in the R package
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
