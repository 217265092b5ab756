"""The likelihood of the cumulative hazard exp(η) t^k, in which the exponential model has k = 1.

It is concave in the coefficients and k together, unless subjects enter late.
"""

import math
from typing import NamedTuple

import numpy as np

from simstudy.numerics.algebra.newton import (
    Search,
    advance,
    begin,
    finish,
    invert_information,
    new_search,
)
from simstudy.numerics.algebra.predictors import accumulate, coordinates, predict, weighted_sums
from simstudy.numerics.algebra.projection import dot
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.elementary import exp, log
from simstudy.numerics.jit import batch_kernel, helper_kernel, row_of


class WeibullData(NamedTuple):
    """``log_entry`` is −inf for a subject who is followed from time 0."""

    basis: Floats
    log_time: Floats
    log_entry: Floats
    event: Floats
    weights: Floats
    offset: Floats
    sizes: Integers


class WeibullFit(NamedTuple):
    """``scores`` is (replicate, 2, subject): each subject's slope in η, and in k."""

    theta: Floats
    covariance: Floats
    scores: Floats
    log_likelihood: Floats
    status: Integers


def maximise(data: WeibullData, at_risk: Floats, wanted: Booleans, has_shape: bool) -> WeibullFit:
    """The search starts from one constant hazard. ``at_risk`` is each subject's length of time."""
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
    _maximise_each(data, np.flatnonzero(wanted), units, search, np.empty((3, n)), fit)
    return fit


@batch_kernel
def _maximise_each(
    data: WeibullData,
    replicates: Integers,
    units: Floats,
    search: Search,
    work: Floats,
    fit: WeibullFit,
) -> None:
    for r in replicates:
        begin(search, fit.theta[r], units[r])
        while True:
            fit.log_likelihood[r] = _evaluate(data, r, search, work, fit.scores[r])
            if not advance(search, fit.log_likelihood[r]):
                break
        fit.status[r] = finish(search, fit.theta[r])
        invert_information(search, fit.covariance[r])


@helper_kernel
def _evaluate(data: WeibullData, r: int, search: Search, work: Floats, scores: Floats) -> float:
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
