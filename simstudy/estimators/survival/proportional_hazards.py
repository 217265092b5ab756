"""Proportional hazards: Cox's model, and those with an exponential or a Weibull baseline."""

from typing import Any, Literal

import numpy as np

from simstudy.estimators.columns import (
    Regressors,
    checked_basis,
    in_any_row,
    regressor_columns,
    regressors,
    standard_errors,
    to_terms,
    usable,
    values_or,
)
from simstudy.estimators.design import INTERCEPT, Design, Model
from simstudy.estimators.estimates import Divergence, Estimates, Scores, Variance, wald
from simstudy.estimators.method import Options, Variable, method
from simstudy.estimators.survival import partial_likelihood, weibull_likelihood
from simstudy.estimators.survival.risk_sets import follow_up, risk_sets, survival_outcome
from simstudy.numerics.algebra.newton import CONVERGED, UNSTARTED
from simstudy.numerics.arrays import Floats

_TRAITS: dict[str, Any] = {
    **dict.fromkeys(("censoring", "entry", "offset", "weights", "ragged"), True),
    "sandwich": "scores",
    "robust": "hc0",
    "clustered": "cr0",
    "inverse_link": lambda options: np.exp,
}
_MONOTONE = Divergence(
    "monotone likelihood: a coefficient is infinite, as when a group has no events"
)


def _slopes(model: Model) -> tuple[str, ...]:
    return tuple(name for name in model.regressors if name != INTERCEPT)


def _signs(design: Design, options: Options) -> Floats:
    """The hazard of a censored row may go to zero."""
    return -1.0 * (design.bounds[1] == np.inf)


def _a_covariate(model: Model, options: Options) -> str | None:
    return None if _slopes(model) else "needs a covariate, as it has no intercept"


@method(survival_outcome, _a_covariate, terms=_slopes, separation="risk sets", **_TRAITS)
@np.errstate(all="ignore")
def cox(
    design: Design, *, ties: Literal["efron", "breslow"] = "efron", strata: Variable = None
) -> Estimates:
    """Cox's proportional-hazards model. Its estimates are log hazard ratios.

    Returns
    -------
    Estimates
        With the diagnostic ``log_likelihood``, which is the partial one.
    """
    columns, (sets, failures) = design.shared(_after_the_intercept), design.shared(risk_sets)
    failures = failures | columns.failures
    weights, offset = values_or(design, design.weights, 1.0), values_or(design, design.offset, 0.0)
    data = partial_likelihood.CoxData(
        sets, columns.basis, weights, offset, design.counts, ties == "efron"
    )
    fit = partial_likelihood.maximise(data, usable(design, failures))
    covariance, converged = columns.covariance(fit.covariance), fit.status == CONVERGED

    def scores() -> Scores:
        rows = partial_likelihood.subject_scores(data, fit.theta, converged)
        return Scores(columns.to_terms @ fit.covariance, rows)

    uninformative = "a covariate does not vary among those at risk, as when it defines the strata"
    return wald(
        _slopes(design.model),
        columns.estimate(fit.theta),
        standard_errors(covariance),
        design.level,
        variance=Variance(lambda: covariance, scores),
        diagnostics={"log_likelihood": fit.log_likelihood},
        failures=failures | {uninformative: fit.status == UNSTARTED, _MONOTONE: ~converged},
    )


def _after_the_intercept(design: Design) -> Regressors:
    """The basis starts with an intercept, which centres the rest. ``to_terms`` leaves it out."""
    columns = regressor_columns(design)
    if INTERCEPT not in columns:
        columns = {INTERCEPT: design.present.astype(float), **columns}
    (basis, lower), failures = checked_basis(design, columns)
    return Regressors(basis, to_terms(lower)[:, 1:, 1:], failures)


@method(survival_outcome, separation=_signs, **_TRAITS)
def exponential(design: Design) -> Estimates:
    """Exponential proportional-hazards model: the hazard is exp(x'β) at all times.

    Returns
    -------
    Estimates
        With the diagnostic ``log_likelihood``.
    """
    return _parametric(design, has_shape=False)


@method(survival_outcome, separation=_signs, **_TRAITS)
def weibull(design: Design) -> Estimates:
    """Weibull proportional-hazards model: the cumulative hazard is exp(x'β) t^shape.

    Returns
    -------
    Estimates
        With the diagnostics ``shape`` and ``log_likelihood``.
    """
    return _parametric(design, has_shape=True)


@np.errstate(all="ignore")
def _parametric(design: Design, *, has_shape: bool) -> Estimates:
    columns, (time, event, failures) = design.shared(regressors), design.shared(follow_up)
    entry, size = values_or(design, design.entry, 0.0), len(design.model.regressors)
    failures = failures | columns.failures
    failures["a time is zero or negative"] = in_any_row(design, (time <= 0) | (entry < 0))
    data = weibull_likelihood.WeibullData(
        columns.basis,
        np.log(time),
        np.log(entry),
        event.astype(float),
        values_or(design, design.weights, 1.0),
        values_or(design, design.offset, 0.0),
        design.counts,
    )
    fit = weibull_likelihood.maximise(data, time - entry, usable(design, failures), has_shape)
    covariance = columns.covariance(fit.covariance[:, :size, :size])

    def scores() -> Scores:
        rows = np.concatenate([columns.basis * fit.scores[:, :1], fit.scores[:, 1:]], axis=1)
        return Scores(columns.to_terms @ fit.covariance[:, :size], rows[:, : size + has_shape])

    shape = {"shape": fit.theta[:, -1]} if has_shape else {}
    return wald(
        design.model.regressors,
        columns.estimate(fit.theta[:, :size]),
        standard_errors(covariance),
        design.level,
        variance=Variance(lambda: covariance, scores),
        diagnostics={**shape, "log_likelihood": fit.log_likelihood},
        failures=failures | {_MONOTONE: fit.status != CONVERGED},
    )
