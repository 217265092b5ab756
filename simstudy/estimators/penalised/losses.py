"""The losses of generalised linear models and of Cox's model, as coordinate descent takes them."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from simstudy.estimators.columns import (
    Failures,
    for_each,
    in_any_row,
    not_finite,
    unusable_offset_or_entry,
    values_or,
)
from simstudy.estimators.glm import FAMILIES, LINKS, link_of
from simstudy.estimators.method import Options
from simstudy.estimators.survival.proportional_hazards import average_ties
from simstudy.estimators.survival.risk_sets import risk_sets, sum_at_risk, sum_while_at_risk
from simstudy.inference.design import Design
from simstudy.numerics.arrays import Floats, for_kernels
from simstudy.numerics.coordinate_descent import (
    PREDICTOR,
    SCORE,
    SPARE,
    WEIGHT,
    PathData,
    path_kernels,
)
from simstudy.numerics.glm_likelihoods import SATURATED, likelihood
from simstudy.numerics.jit import helper_kernel, kernel
from simstudy.numerics.newton import weighted_sums
from simstudy.numerics.special import LARGEST_EXPONENT, exp, log

_RISK, _SHARE, _HAZARD, _SCRATCH = range(SPARE + 1, SPARE + 5)


class Loss(NamedTuple):
    """A loss and its kernels. ``unit`` divides the ridge's λ, as glmnet scales Y to SD 1.

    ``size`` is the number of coefficients.
    """

    data: PathData
    paths: Callable[..., None]
    along: Callable[..., None]
    unit: Floats
    size: int
    failures: Failures


def loss_of(design: Design, options: Options) -> Loss:
    """The loss for the options' family or ties. The design's first column is ones or zeros."""
    weights, offset = (
        for_kernels(for_each(design, values_or(design, values, default)))
        for values, default in ((design.weights, 1.0), (design.offset, 0.0))
    )
    sizes, ones, size = design.counts, np.ones(design.replicates), len(design.model.regressors)
    if design.model.censored:
        sets, failures = risk_sets(design)
        columns = np.take_along_axis(design.columns, sets.order[:, None], axis=2)
        weights, offset = (np.take_along_axis(x, sets.order, axis=1) for x in (weights, offset))
        own = sets, options["ties"] == "efron"
        data = PathData(columns, sets.events, weights, offset, sizes, 0 * ones, own)
        return Loss(data, *path_kernels(_cox, _cox_curve, False), ones, size, failures)

    def mean(values: Floats) -> Floats:
        return weighted_sums(values, weights, sizes) / weighted_sums(
            np.ones(y.shape), weights, sizes
        )

    family, link = FAMILIES[options["family"]], link_of(options["family"], options.get("link"))
    y, (name,) = for_kernels(design.outcome), design.model.outcome
    average, is_linear = mean(y), (family.likelihood, link) == ("gaussian", "identity")
    failures = unusable_offset_or_entry(design) | {
        not_finite(name): ~np.isfinite(average),
        f"outcome '{name}' is not {family.outcomes}": in_any_row(design, ~family.allows(y)),
        f"outcome '{name}' is constant": ~in_any_row(design, y != y[:, :1]),
    }
    start = (LINKS[link].of_mean(average) - mean(offset)) * design.columns[:, 0, 0]
    unit = np.sqrt(mean((y - offset - start[:, None]) ** 2)) if is_linear else ones
    data = PathData(design.columns, y, weights, offset, sizes, start, 0)
    kernels = path_kernels(_deviance(family.likelihood, link), _weighted, is_linear)
    return Loss(data, *kernels, unit, size, failures)


@cache
def _deviance(family: str, link: str) -> Callable[..., float]:
    of_row, best = likelihood(family, link), SATURATED[family]

    @helper_kernel
    def half_deviance(data: PathData, r: int, weights: Floats, work: Floats) -> float:
        y, eta, score, weight, total = (
            data.response[r],
            work[PREDICTOR],
            work[SCORE],
            work[WEIGHT],
            0.0,
        )
        for i in range(len(weights)):
            value, slope, _, expected = of_row(eta[i], y[i], 0.0)
            total += weights[i] * (best(y[i], 0.0) - value)
            score[i], weight[i] = weights[i] * slope, weights[i] * expected
        return total

    return half_deviance


@helper_kernel
def _weighted(data: PathData, r: int, column: Floats, work: Any) -> None:
    for i in range(len(column)):
        work[SPARE, i] = work[WEIGHT, i] * column[i]


@helper_kernel
def _cox(data: PathData, r: int, weights: Floats, work: Any) -> float:
    (sets, efron), n, total = data.own, len(weights), 0.0
    eta, score, exposure = work[PREDICTOR], work[SCORE], work[WEIGHT, :n]
    risk, share, hazard = work[_RISK, :n], work[_SHARE, :n], work[_HAZARD, :n]
    for i in range(n):
        centred = eta[i] - eta[n // 2]
        score[i] = hazard[i] = weights[i] * data.response[r, i]
        risk[i] = weights[i] * exp(centred)
        total -= score[i] * centred if abs(centred) < LARGEST_EXPONENT else np.nan
    average_ties(sets.ties[r], hazard)
    sum_at_risk(sets, r, efron, risk, share)
    for i in range(n):
        at_risk = share[i] if hazard[i] > 0 else 1.0
        total += hazard[i] * log(at_risk)
        share[i], hazard[i] = 1 / at_risk, hazard[i] / at_risk
    sum_while_at_risk(sets, r, efron, hazard, exposure)
    for i in range(n):
        exposure[i] *= risk[i]
        score[i] -= exposure[i]
    return total


@helper_kernel
def _cox_curve(data: PathData, r: int, column: Floats, work: Any) -> None:
    (sets, efron), n = data.own, len(column)
    out, scratch = work[SPARE, :n], work[_SCRATCH, :n]
    for i in range(n):
        out[i] = work[_RISK, i] * column[i]
    sum_at_risk(sets, r, efron, out, scratch)
    for i in range(n):
        scratch[i] *= work[_SHARE, i] * work[_HAZARD, i]
    sum_while_at_risk(sets, r, efron, scratch, out)
    for i in range(n):
        out[i] = work[WEIGHT, i] * column[i] - work[_RISK, i] * out[i]


def cox_slopes(design: Design, ties: str, eta: Floats, direction: Floats) -> Floats:
    """The partial log-likelihood's slope in each row's predictor, and its fall along a direction.

    ``eta`` is without the offset, and the result is (2, replicate, subject).
    """
    data = loss_of(design, {"ties": ties}).data
    out = np.zeros((2, *eta.shape))
    _cox_slopes(data, eta, direction, out)
    return out


@kernel
def _cox_slopes(data: PathData, eta: Floats, direction: Floats, out: Floats) -> None:
    work, column = np.empty((SPARE + 5, eta.shape[1])), np.empty(eta.shape[1])
    for r in range(len(eta)):
        n, order = data.sizes[r], data.own[0].order[r]
        for i in range(n):
            work[PREDICTOR, i] = eta[r, order[i]] + data.offset[r, i]
            column[i] = direction[r, order[i]]
        _cox(data, r, data.weights[r, :n], work)
        _cox_curve(data, r, column[:n], work)
        for i in range(n):
            out[0, r, order[i]], out[1, r, order[i]] = work[SCORE, i], work[SPARE, i]
