"""Cox's partial likelihood, its maximum, and each subject's score there."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.estimators.survival.risk_sets import RiskSets
from simstudy.estimators.survival.risk_sums import sum_at_risk, sum_while_at_risk
from simstudy.numerics.algebra.newton import (
    Search,
    advance,
    begin,
    finish,
    invert_information,
    new_search,
)
from simstudy.numerics.algebra.predictors import accumulate, predict, weighted_dot
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.elementary import LARGEST_EXPONENT, exp, log
from simstudy.numerics.jit import batch_kernel, helper_kernel, row_of

# Information is a difference of two sums. Less than this share of them is rounding error.
_CANCELLED = 1e-13

# The rows of `_Work.rows`, each with a value for every place in the risk sets' order.
_OFFSET, _WEIGHT, _EVENT, _MASS, _RISK, _SHARE, _HAZARD, _EXPOSURE, _SCRATCH = range(9)


class CoxData(NamedTuple):
    """``basis`` is (replicate, column, subject). Its first column is the intercept, and unused."""

    sets: RiskSets
    basis: Floats
    weights: Floats
    offset: Floats
    sizes: Integers
    efron: bool


class CoxFit(NamedTuple):
    theta: Floats
    covariance: Floats
    log_likelihood: Floats
    status: Integers


class _Work(NamedTuple):
    """One data set in the risk sets' order: its columns, and their means among those at risk."""

    columns: Floats
    means: Floats
    rows: Floats


def maximise(data: CoxData, wanted: Booleans) -> CoxFit:
    replicates, size = len(wanted), data.basis.shape[1] - 1
    fit = CoxFit(
        np.zeros((replicates, size)),
        np.zeros((replicates, size, size)),
        np.zeros(replicates),
        np.zeros(replicates, np.int64),
    )
    search = new_search(size, tolerance=1e-14)
    _maximise_each(data, np.flatnonzero(wanted), search, _new_work(data), fit)
    return fit


def subject_scores(data: CoxData, theta: Floats, wanted: Booleans) -> Floats:
    """(replicate, column, subject): the score residuals, times the weights."""
    out, search = np.zeros(data.basis[:, 1:].shape), new_search(theta.shape[1])
    _score_each(data, np.flatnonzero(wanted), theta, search, _new_work(data), out)
    return out


def _new_work(data: CoxData) -> _Work:
    _, size, n = data.basis.shape
    return _Work(np.empty((size - 1, n)), np.empty((size - 1, n)), np.empty((_SCRATCH + 1, n)))


@batch_kernel
def _maximise_each(
    data: CoxData, replicates: Integers, search: Search, work: _Work, fit: CoxFit
) -> None:
    for r in replicates:
        begin(search, fit.theta[r], _gather(data, r, work))
        while True:
            fit.log_likelihood[r] = _evaluate(data, r, search, work)
            if not advance(search, fit.log_likelihood[r]):
                break
        fit.status[r] = finish(search, fit.theta[r])
        invert_information(search, fit.covariance[r])


@batch_kernel
def _score_each(
    data: CoxData, replicates: Integers, theta: Floats, search: Search, work: _Work, out: Floats
) -> None:
    for r in replicates:
        begin(search, theta[r], _gather(data, r, work))
        _evaluate(data, r, search, work)
        n, order, rows = data.sizes[r], data.sets.order[r], work.rows
        for j in range(len(work.columns)):
            x, mean, drift = work.columns[j], work.means[j], rows[_SHARE]
            for i in range(n):
                rows[_SCRATCH, i] = mean[i] * rows[_HAZARD, i]
            sum_while_at_risk(data.sets, r, data.efron, rows[_SCRATCH, :n], drift)
            _average_ties(data.sets.ties[r], mean)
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
    _average_ties(data.sets.ties[r], rows[_MASS])
    return total / len(order)


@helper_kernel
def _average_ties(ties: Integers, values: Floats) -> None:
    for run in range(ties[0]):
        tied, total = values[ties[2 * run + 1] : ties[2 * run + 2]], 0.0
        for i in range(len(tied)):
            total += tied[i]
        for i in range(len(tied)):
            tied[i] = total / len(tied)


@helper_kernel
def _evaluate(data: CoxData, r: int, search: Search, work: _Work) -> float:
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
