"""Proportional hazards: Cox's model, and those with an exponential or a Weibull baseline."""

import math
from typing import Any, Literal, NamedTuple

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
from simstudy.estimators.method import Options, Variable, method
from simstudy.estimators.survival.risk_sets import (
    RiskSets,
    follow_up,
    risk_sets,
    sum_at_risk,
    sum_while_at_risk,
    survival_outcome,
)
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import Divergence, Estimates, Scores, Variance, wald
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import batch_kernel, helper_kernel, row_of
from simstudy.numerics.linear_algebra import dot
from simstudy.numerics.newton import (
    CONVERGED,
    UNSTARTED,
    NewtonWorkspace,
    accumulate,
    advance,
    begin,
    coordinates,
    finish,
    invert_information,
    new_search,
    predict,
    weighted_dot,
    weighted_sums,
)
from simstudy.numerics.special import LARGEST_EXPONENT, exp, log

# Information is a difference of two sums. Less than this share of them is rounding error.
_CANCELLED = 1e-13

# The rows of `_Work.rows`, each with a value for every place in the risk sets' order.
_OFFSET, _WEIGHT, _EVENT, _MASS, _RISK, _SHARE, _HAZARD, _EXPOSURE, _SCRATCH = range(9)


class CoxData(NamedTuple):
    """A Cox model's data. ``basis`` is (replicate, column, row), led by an unused intercept."""

    sets: RiskSets
    basis: Floats
    weights: Floats
    offset: Floats
    sizes: Integers
    efron: bool


class CoxFit(NamedTuple):
    """A batch's Cox fits: coefficients, covariance, partial log-likelihood and status."""

    theta: Floats
    covariance: Floats
    log_likelihood: Floats
    status: Integers


class _Work(NamedTuple):
    """One data set in the risk sets' order: its columns, and their means among those at risk."""

    columns: Floats
    means: Floats
    rows: Floats


def maximise_cox(data: CoxData, wanted: Booleans) -> CoxFit:
    replicates, size = len(wanted), data.basis.shape[1] - 1
    fit = CoxFit(
        np.zeros((replicates, size)),
        np.zeros((replicates, size, size)),
        np.zeros(replicates),
        np.zeros(replicates, np.int64),
    )
    search = new_search(size, tolerance=1e-14)
    _maximise_each_cox(data, np.flatnonzero(wanted), search, _new_work(data), fit)
    return fit


def subject_scores(data: CoxData, theta: Floats, wanted: Booleans) -> Floats:
    """The score residuals times the weights, as (replicate, column, row)."""
    out, search = np.zeros(data.basis[:, 1:].shape), new_search(theta.shape[1])
    _score_each(data, np.flatnonzero(wanted), theta, search, _new_work(data), out)
    return out


def _new_work(data: CoxData) -> _Work:
    _, size, n = data.basis.shape
    return _Work(np.empty((size - 1, n)), np.empty((size - 1, n)), np.empty((_SCRATCH + 1, n)))


@batch_kernel
def _maximise_each_cox(
    data: CoxData, replicates: Integers, search: NewtonWorkspace, work: _Work, fit: CoxFit
) -> None:
    for r in replicates:
        begin(search, fit.theta[r], _gather(data, r, work))
        while True:
            fit.log_likelihood[r] = _evaluate_cox(data, r, search, work)
            if not advance(search, fit.log_likelihood[r]):
                break
        fit.status[r] = finish(search, fit.theta[r])
        invert_information(search, fit.covariance[r])


@batch_kernel
def _score_each(
    data: CoxData,
    replicates: Integers,
    theta: Floats,
    search: NewtonWorkspace,
    work: _Work,
    out: Floats,
) -> None:
    for r in replicates:
        begin(search, theta[r], _gather(data, r, work))
        _evaluate_cox(data, r, search, work)
        n, order, rows = data.sizes[r], data.sets.order[r], work.rows
        for j in range(len(work.columns)):
            x, mean, drift = work.columns[j], work.means[j], rows[_SHARE]
            for i in range(n):
                rows[_SCRATCH, i] = mean[i] * rows[_HAZARD, i]
            sum_while_at_risk(data.sets, r, data.efron, rows[_SCRATCH, :n], drift)
            average_ties(data.sets.ties[r], mean)
            for i in range(n):
                expected = rows[_EXPOSURE, i] * x[i] - rows[_RISK, i] * drift[i]
                out[r, j, order[i]] = rows[_EVENT, i] * (x[i] - mean[i]) - expected


@helper_kernel
def _gather(data: CoxData, r: int, work: _Work) -> float:
    """Put a replicate in order, and return its mean weight."""
    order, events, rows = data.sets.order[r, : data.sizes[r]], data.sets.events[r], work.rows
    offset, weights, total = row_of(data.offset, r), row_of(data.weights, r), 0.0
    for i in range(len(order)):
        subject = np.uint64(order[i])
        rows[_OFFSET, i], rows[_WEIGHT, i] = offset[subject] - offset[0], weights[subject]
        rows[_EVENT, i] = rows[_MASS, i] = events[i] * weights[subject]
        total += weights[subject]
    for j in range(len(work.columns)):
        source, target = data.basis[r, j + 1], work.columns[j]
        for i in range(len(order)):
            target[i] = source[np.uint64(order[i])]
    average_ties(data.sets.ties[r], rows[_MASS])
    return total / len(order)


@helper_kernel
def average_ties(ties: Integers, values: Floats) -> None:
    for run in range(ties[0]):
        tied, total = values[ties[2 * run + 1] : ties[2 * run + 2]], 0.0
        for i in range(len(tied)):
            total += tied[i]
        for i in range(len(tied)):
            tied[i] = total / len(tied)


@helper_kernel
def _evaluate_cox(data: CoxData, r: int, search: NewtonWorkspace, work: _Work) -> float:
    n, rows, means = data.sizes[r], work.rows, work.means
    weight, event, mass, risk = rows[_WEIGHT], rows[_EVENT], rows[_MASS], rows[_RISK, :n]
    share, hazard, exposure = rows[_SHARE], rows[_HAZARD, :n], rows[_EXPOSURE, :n]
    scratch, value = rows[_SCRATCH, :n], 0.0
    predict(work.columns, rows[_OFFSET], search.theta, scratch)
    for i in range(n):
        value += event[i] * scratch[i] if scratch[i] < LARGEST_EXPONENT else math.nan
        risk[i] = weight[i] * exp(scratch[i])
    sum_at_risk(data.sets, r, data.efron, risk, scratch)
    for i in range(n):
        at_risk = scratch[i] if mass[i] > 0 else 1.0
        value -= mass[i] * log(at_risk)
        share[i] = 1 / at_risk
        hazard[i] = mass[i] * share[i]
    sum_while_at_risk(data.sets, r, data.efron, hazard, exposure)
    for i in range(n):
        exposure[i] *= risk[i]
        scratch[i] = event[i] - exposure[i]
    accumulate(work.columns, scratch, exposure, search)
    for j in range(len(means)):
        x, mean = work.columns[j], means[j]
        for i in range(n):
            scratch[i] = risk[i] * x[i]
        sum_at_risk(data.sets, r, data.efron, scratch, mean)
        for i in range(n):
            mean[i] *= share[i]
        search.information[j, j] *= 1 - _CANCELLED
        for k in range(j + 1):
            search.information[j, k] -= weighted_dot(mass[:n], mean, means[k])
    return value


# The likelihood of the cumulative hazard exp(η) t^k, in which the exponential model has k = 1.
#
# It is concave in the coefficients and k together, unless subjects enter late.


class WeibullData(NamedTuple):
    """A Weibull model's data. ``log_entry`` is −inf for a row that is followed from time 0."""

    basis: Floats
    log_time: Floats
    log_entry: Floats
    event: Floats
    weights: Floats
    offset: Floats
    sizes: Integers


class WeibullFit(NamedTuple):
    """A batch's Weibull fits. ``scores`` is (replicate, 2, row): the slopes in η and in k."""

    theta: Floats
    covariance: Floats
    scores: Floats
    log_likelihood: Floats
    status: Integers


def maximise_weibull(
    data: WeibullData, at_risk: Floats, wanted: Booleans, has_shape: bool
) -> WeibullFit:
    """Maximise the likelihood from a constant hazard. ``at_risk`` is each row's time at risk."""
    replicates, _, n = data.basis.shape
    events = weighted_sums(data.event, data.weights, data.sizes)
    exposure = weighted_sums(at_risk * np.exp(data.offset), data.weights, data.sizes)
    level = np.log(events / exposure)[:, None]
    theta = level * coordinates(data.basis, np.ones((1, n)), data.sizes)
    if has_shape:
        theta = np.column_stack([theta, np.ones(replicates)])
    size = theta.shape[1]
    fit = WeibullFit(
        theta,
        np.zeros((replicates, size, size)),
        np.zeros((replicates, 2, n)),
        np.zeros(replicates),
        np.zeros(replicates, np.int64),
    )
    search = new_search(size, concave=not (has_shape and np.isfinite(data.log_entry).any()))
    units = weighted_sums(np.ones((1, n)), data.weights, data.sizes) / data.sizes
    _maximise_each_weibull(data, np.flatnonzero(wanted), units, search, np.empty((3, n)), fit)
    return fit


@batch_kernel
def _maximise_each_weibull(
    data: WeibullData,
    replicates: Integers,
    units: Floats,
    search: NewtonWorkspace,
    work: Floats,
    fit: WeibullFit,
) -> None:
    for r in replicates:
        begin(search, fit.theta[r], units[r])
        while True:
            fit.log_likelihood[r] = _evaluate_weibull(data, r, search, work, fit.scores[r])
            if not advance(search, fit.log_likelihood[r]):
                break
        fit.status[r] = finish(search, fit.theta[r])
        invert_information(search, fit.covariance[r])


@helper_kernel
def _evaluate_weibull(
    data: WeibullData, r: int, search: NewtonWorkspace, work: Floats, scores: Floats
) -> float:
    basis, n, size = data.basis[r], data.sizes[r], data.basis.shape[1]
    log_time, log_entry, event = data.log_time[r], row_of(data.log_entry, r), data.event[r]
    weights, eta, exposure, cross = row_of(data.weights, r), work[0, :n], work[1, :n], work[2, :n]
    in_eta, in_shape = scores[0, :n], scores[1, :n]
    shape = float(search.theta[size]) if len(search.theta) > size else 1.0
    predict(basis, row_of(data.offset, r), search.theta, eta)
    value = events = slope = curvature = 0.0
    for i in range(n):
        is_late, t = log_entry[i] > -math.inf, log_time[i]
        s = log_entry[i] if is_late else 0.0
        whole = weights[i] * exp(eta[i] + shape * t)
        missed = weights[i] * exp(eta[i] + shape * s) * (1.0 if is_late else 0.0)
        count, exposure[i], cross[i] = weights[i] * event[i], whole - missed, whole * t - missed * s
        value += count * (eta[i] + (shape - 1) * t) - (whole - missed)
        events, curvature = events + count, curvature + (whole * t * t - missed * s * s)
    for i in range(n):
        count = weights[i] * event[i]
        in_eta[i], in_shape[i] = count - exposure[i], count * (1 / shape + log_time[i]) - cross[i]
        slope += in_shape[i]
    accumulate(basis, in_eta, exposure, search)
    if len(search.theta) > size:
        search.score[size], search.information[size, size] = slope, curvature + events / shape**2
        for j in range(size):
            search.information[size, j] = dot(cross, basis[j])
    return value + events * log(shape)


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
    """Towards which infinity each row's predictor may go: a censored row's hazard to zero."""
    return -1.0 * (design.bounds[1] == np.inf)


def _a_covariate(model: Model, options: Options) -> str | None:
    return None if _slopes(model) else "needs a covariate, as it has no intercept"


@method(
    survival_outcome,
    _a_covariate,
    terms=_slopes,
    separation="risk sets",
    penalty={},
    profile=True,
    **_TRAITS,
)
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
    data = CoxData(sets, columns.basis, weights, offset, design.counts, ties == "efron")
    fit = maximise_cox(data, usable(design, failures))
    covariance, converged = columns.covariance(fit.covariance), fit.status == CONVERGED

    def scores() -> Scores:
        rows = subject_scores(data, fit.theta, converged)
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
    """The regressors, centred by an intercept that leads the basis and is not in ``to_terms``."""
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
    data = WeibullData(
        columns.basis,
        np.log(time),
        np.log(entry),
        event.astype(float),
        values_or(design, design.weights, 1.0),
        values_or(design, design.offset, 0.0),
        design.counts,
    )
    fit = maximise_weibull(data, time - entry, usable(design, failures), has_shape)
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
