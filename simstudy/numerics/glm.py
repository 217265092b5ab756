"""Maximum likelihood for a batch of generalised linear models, each in an orthonormal basis."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from simstudy.numerics import glm_likelihoods
from simstudy.numerics.arrays import Booleans, Floats, Integers, for_kernels
from simstudy.numerics.glm_likelihoods import (
    SATURATED,
    SMALL_COUNTS,
    Adjustment,
    GlmState,
    Likelihood,
    likelihood,
)
from simstudy.numerics.jit import batch_kernel, helper_kernel, row_of
from simstudy.numerics.linear_algebra import SINGULAR, cholesky, invert_factored, weighted_products
from simstudy.numerics.newton import (
    CONVERGED,
    DIVERGED,
    NewtonWorkspace,
    accumulate,
    advance,
    begin,
    finish,
    new_search,
    predict,
)
from simstudy.numerics.special import exp

_CONCAVE = {
    ("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log"),
    ("gamma", "inverse"), ("gaussian", "identity"),
}  # fmt: skip


class GlmData(NamedTuple):
    """A batch for a GLM. ``basis`` is (replicate, column, row); the others may be shared."""

    basis: Floats
    response: Floats
    weights: Floats
    offset: Floats
    sizes: Integers


class GlmSolution(NamedTuple):
    """A batch's GLM fits, which mean nothing unless converged. Row values are (replicate, row).

    Attributes
    ----------
    theta
        The coefficients of the basis, and last, for the negative binomial, log α.
    covariance
        The inverse of the coefficients' information, for a dispersion of 1.
    score, weight
        Each subject's slope in the predictor, and its information, both times its own weight.
    totals
        (replicate, 3): the deviance, Pearson's statistic, and the value that was maximised.
    status
        As in `simstudy.numerics.newton`.
    """

    theta: Floats
    covariance: Floats
    predictor: Floats
    score: Floats
    weight: Floats
    totals: Floats
    status: Integers


def fit_glm(
    family: str,
    link: str,
    sample: GlmData,
    start: Floats,
    *,
    units: Floats,
    wanted: Booleans,
    firth: bool = False,
    observed: bool = False,
) -> GlmSolution:
    """Fit the ``wanted`` replicates. ``units`` are their scales, as Newton's method takes them.

    The information that is reported is the expected one, unless ``observed``.
    """
    replicates, size, n = sample.basis.shape
    adjustment: Adjustment = glm_likelihoods.firth(family) if firth else glm_likelihoods.unadjusted
    if family == "negative_binomial":
        adjustment = glm_likelihoods.overdispersion(link)
    predictor, score, weight = (np.empty if (sample.sizes == n).all() else np.zeros)(
        (3, replicates, n)
    )
    fit = GlmSolution(
        np.array(start),
        np.zeros((replicates, size, size)),
        predictor,
        score,
        weight,
        np.zeros((replicates, 3)),
        np.zeros(replicates, np.int64),
    )
    search = new_search(start.shape[1], concave=(family, link) in _CONCAVE and not firth)
    work = np.empty((4 + size * firth, max(n, SMALL_COUNTS + 1)))
    fit_each = _fitter(likelihood(family, link), SATURATED[family], adjustment)
    fit_each(sample, np.flatnonzero(wanted), units, observed, search, work, fit)
    return fit


@cache
def _fitter(
    of_subject: Likelihood, saturated: Callable[[float, float], float], adjust: Adjustment
) -> Callable[..., None]:
    @helper_kernel
    def evaluate(subjects: GlmState, alpha: float, expected: Floats) -> float:
        _, response, weights, predictor, scores, observed = subjects
        total = 0.0
        for i in range(len(response)):
            value, slope, curvature, mean_curvature = of_subject(predictor[i], response[i], alpha)
            total += weights[i] * value
            scores[i], observed[i] = weights[i] * slope, weights[i] * curvature
            expected[i] = weights[i] * mean_curvature
        return total

    @helper_kernel
    def lack_of_fit(subjects: GlmState, alpha: float, expected: Floats) -> tuple[float, float]:
        best = pearson = 0.0
        for i in range(len(expected)):
            best += subjects.weights[i] * saturated(subjects.response[i], alpha)
            pearson += subjects.score[i] * subjects.score[i] / expected[i]
        return best, pearson

    @batch_kernel
    def fit_each(
        sample: GlmData,
        replicates: Integers,
        units: Floats,
        observed: bool,
        search: NewtonWorkspace,
        work: Floats,
        fit: GlmSolution,
    ) -> None:
        for r in replicates:
            n, offset = sample.sizes[r], row_of(sample.offset, r)
            expected, reported = work[0, :n], fit.weight[r, :n]
            if not observed:
                expected, reported = reported, expected
            subjects = GlmState(
                sample.basis[r],
                row_of(sample.response, r)[:n],
                row_of(sample.weights, r),
                fit.predictor[r, :n],
                fit.score[r, :n],
                reported,
            )
            begin(search, fit.theta[r], units[r])
            while True:
                predict(subjects.basis, offset, search.theta, subjects.predictor)
                alpha = exp(search.theta[-1]) if len(search.theta) else 0.0
                value = evaluate(subjects, alpha, expected)
                accumulate(subjects.basis, subjects.score, subjects.observed, search)
                fit.totals[r, 2] = value + adjust(subjects, search, work[1:])
                if not advance(search, fit.totals[r, 2]):
                    break
            fit.status[r] = finish(search, fit.theta[r])
            best, fit.totals[r, 1] = lack_of_fit(subjects, alpha, expected)
            fit.totals[r, 0] = 2 * (best - value)
            _covariance(subjects.basis, fit.weight[r, :n], fit.covariance[r])

    return fit_each


@helper_kernel
def _covariance(basis: Floats, weights: Floats, out: Floats) -> None:
    weighted_products(basis, weights, out)
    if cholesky(out, len(out), SINGULAR) < len(out):
        out[0, 0] = math.nan
    invert_factored(out, len(out))


class BinaryFit(NamedTuple):
    """A batch's binary regressions. Arrays are (replicate, 1, row), meaningless where it failed.

    Attributes
    ----------
    predictor
        The linear predictor η.
    score, weight
        The first derivative of a subject's log-likelihood in η, and minus the second. For the
        logit they are y − p and p(1 − p).
    separated
        The likelihood has no maximum, as the columns predict some responses perfectly.
    unfinished
        The search did not converge.
    """

    predictor: Floats
    score: Floats
    weight: Floats
    separated: Booleans
    unfinished: Booleans


def fit_binary(
    basis: Floats, response: Floats, *, start: Floats | None = None, probit: bool = False
) -> BinaryFit:
    """Regress a (replicate, 1, row) response of zeros and ones on an orthonormal basis.

    The linear predictor moves from ``start`` within the span of the basis, so any part of
    ``start`` outside that span is an offset.
    """
    replicates, size, n = basis.shape
    sample = GlmData(
        for_kernels(basis),
        for_kernels(response[:, 0]),
        np.ones((1, n)),
        np.zeros((1, n)) if start is None else for_kernels(start[:, 0]),
        np.full(replicates, n),
    )
    fit = fit_glm(
        "binomial",
        "probit" if probit else "logit",
        sample,
        np.zeros((replicates, size)),
        units=np.ones(replicates),
        wanted=np.ones(replicates, dtype=bool),
        observed=True,
    )
    predictor, score, weight = (rows[:, None] for rows in (fit.predictor, fit.score, fit.weight))
    separated = fit.status == DIVERGED
    return BinaryFit(predictor, score, weight, separated, ~separated & (fit.status != CONVERGED))
