"""Maximum likelihood for a batch of generalised linear models, each in an orthonormal basis."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from simstudy.numerics.algebra.linear_algebra import SINGULAR, cholesky, invert_factored
from simstudy.numerics.algebra.newton import Search, advance, begin, finish, new_search
from simstudy.numerics.algebra.predictors import accumulate, predict
from simstudy.numerics.algebra.projection import weighted_products
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.elementary import exp
from simstudy.numerics.glm import adjustments
from simstudy.numerics.glm.adjustments import SMALL_COUNTS, Adjustment, Subjects
from simstudy.numerics.glm.likelihoods import SATURATED, Likelihood, likelihood
from simstudy.numerics.jit import batch_kernel, helper_kernel, row_of

_CONCAVE = {
    ("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log"),
    ("gamma", "inverse"), ("gaussian", "identity"),
}  # fmt: skip


class Sample(NamedTuple):
    """``basis`` is (replicate, column, subject). The replicates may share a row of the others."""

    basis: Floats
    response: Floats
    weights: Floats
    offset: Floats
    sizes: Integers


class Fit(NamedTuple):
    """Subjects' values are (replicate, subject). Nothing has a meaning unless it has converged.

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
        As in `simstudy.numerics.algebra.newton`.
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
    sample: Sample,
    start: Floats,
    *,
    units: Floats,
    wanted: Booleans,
    firth: bool = False,
    observed: bool = False,
) -> Fit:
    """Fit the ``wanted`` replicates. ``units`` are their scales, as Newton's method takes them.

    The information that is reported is the expected one, unless ``observed``.
    """
    replicates, size, n = sample.basis.shape
    adjustment: Adjustment = adjustments.firth(family) if firth else adjustments.unadjusted
    if family == "negative_binomial":
        adjustment = adjustments.overdispersion(link)
    predictor, score, weight = (np.empty if (sample.sizes == n).all() else np.zeros)(
        (3, replicates, n)
    )
    fit = Fit(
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
    def evaluate(subjects: Subjects, alpha: float, expected: Floats) -> float:
        _, response, weights, predictor, scores, observed = subjects
        total = 0.0
        for i in range(len(response)):
            value, slope, curvature, mean_curvature = of_subject(predictor[i], response[i], alpha)
            total += weights[i] * value
            scores[i], observed[i] = weights[i] * slope, weights[i] * curvature
            expected[i] = weights[i] * mean_curvature
        return total

    @helper_kernel
    def misfit(subjects: Subjects, alpha: float, expected: Floats) -> tuple[float, float]:
        best = pearson = 0.0
        for i in range(len(expected)):
            best += subjects.weights[i] * saturated(subjects.response[i], alpha)
            pearson += subjects.score[i] * subjects.score[i] / expected[i]
        return best, pearson

    @batch_kernel
    def fit_each(
        sample: Sample,
        replicates: Integers,
        units: Floats,
        observed: bool,
        search: Search,
        work: Floats,
        fit: Fit,
    ) -> None:
        for r in replicates:
            n, offset = sample.sizes[r], row_of(sample.offset, r)
            expected, reported = work[0, :n], fit.weight[r, :n]
            if not observed:
                expected, reported = reported, expected
            subjects = Subjects(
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
            best, fit.totals[r, 1] = misfit(subjects, alpha, expected)
            fit.totals[r, 0] = 2 * (best - value)
            _covariance(subjects.basis, fit.weight[r, :n], fit.covariance[r])

    return fit_each


@helper_kernel
def _covariance(basis: Floats, weights: Floats, out: Floats) -> None:
    weighted_products(basis, weights, out)
    if cholesky(out, len(out), SINGULAR) < len(out):
        out[0, 0] = math.nan
    invert_factored(out, len(out))
