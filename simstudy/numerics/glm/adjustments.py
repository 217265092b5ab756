"""What Firth's penalty and the negative binomial's overdispersion add to a log-likelihood.

An adjustment is called once ``search`` holds the score and information of the coefficients. It
adds its own to those, and returns its value.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from simstudy.numerics.algebra.linear_algebra import SINGULAR, cholesky
from simstudy.numerics.algebra.newton import Search
from simstudy.numerics.algebra.projection import add_multiple, dot
from simstudy.numerics.arrays import Floats
from simstudy.numerics.elementary import exp, log1p
from simstudy.numerics.glm.likelihoods import MEANS
from simstudy.numerics.jit import formula_kernel, helper_kernel

# Counts below this are summed term by term, and larger ones by Euler and Maclaurin's formula.
SMALL_COUNTS = 64


class Subjects(NamedTuple):
    """One data set at the current coefficients. Scores and information are times the weights."""

    basis: Floats
    response: Floats
    weights: Floats
    predictor: Floats
    score: Floats
    observed: Floats


Adjustment = Callable[[Subjects, Search, Floats], float]


@formula_kernel
def unadjusted(subjects: Subjects, search: Search, work: Floats) -> float:
    return 0.0


@cache
def firth(family: str) -> Adjustment:
    """½ log det I, for the canonical link. It needs a row of work for each column, and two."""
    tilt = _binomial_tilt if family == "binomial" else _poisson_tilt

    @helper_kernel
    def penalty(subjects: Subjects, search: Search, work: Floats) -> float:
        tilts = work[-1]
        for i in range(len(subjects.predictor)):
            tilts[i] = tilt(subjects.predictor[i])
        return _jeffreys(subjects.basis, subjects.observed, search, work)

    return penalty


@formula_kernel
def _binomial_tilt(eta: float) -> float:
    """The slope in η of the logarithm of a subject's information."""
    return 2 / (1 + exp(eta)) - 1


@formula_kernel
def _poisson_tilt(eta: float) -> float:
    return 1.0


@helper_kernel
def _jeffreys(basis: Floats, weight: Floats, search: Search, work: Floats) -> float:
    size, n, factor, information = len(basis), len(weight), search.spare, search.information
    product, tilt, value = work[-2, :n], work[-1, :n], 0.0
    for j in range(size):
        for k in range(j + 1):
            factor[j, k] = information[j, k]
    if cholesky(factor, size, SINGULAR) < size:
        return math.nan
    for j in range(size):  # The basis, in coordinates in which the information is the identity.
        whitened, scale = work[j, :n], 1 / factor[j, j]
        for i in range(n):
            whitened[i] = basis[j, i] * scale
        for k in range(j):
            add_multiple(whitened, -factor[j, k] * scale, work[k])
        value += math.log(factor[j, j])
    slopes = factor[0]
    for a in range(size):
        for b in range(a + 1):
            for i in range(n):
                product[i] = weight[i] * tilt[i] * work[a, i] * work[b, i]
            for j in range(size):
                slopes[j] = dot(product, basis[j])
                search.score[j] += slopes[j] / 2 if a == b else 0.0
                for k in range(j + 1):
                    information[j, k] += slopes[j] * slopes[k] / (2 if a == b else 1)
    for j in range(size):
        for k in range(j + 1):
            # In both families a weight's curvature over itself is (3 tilt² − 1)/2.
            for i in range(n):
                product[i] = weight[i] * (3 * tilt[i] * tilt[i] - 1) * basis[j, i] * basis[k, i]
            for a in range(size):
                total = 0.0
                for i in range(n):
                    total += product[i] * work[a, i] * work[a, i]
                information[j, k] -= total / 4
    return value


@cache
def overdispersion(link: str) -> Adjustment:
    """The last parameter is log α. It needs three rows of work, each longer than `SMALL_COUNTS`."""
    mean_of = MEANS[link]

    @helper_kernel
    def in_alpha(subjects: Subjects, search: Search, work: Floats) -> float:
        alpha, last = exp(search.theta[-1]), len(search.theta) - 1
        y, weights = subjects.response, subjects.weights
        value, slope, curvature = _rising_factorials(y, weights, alpha, work)
        cross = work[0, : len(y)]
        for i in range(len(y)):
            mean = mean_of(subjects.predictor[i])[0]
            shrunk, logarithm = mean / (1 + alpha * mean), log1p(alpha * mean) / alpha
            surplus = alpha * shrunk * (y[i] - mean) / (1 + alpha * mean)
            slope += weights[i] * (logarithm - (1 + alpha * y[i]) * shrunk)
            curvature += weights[i] * (shrunk - logarithm - surplus)
            cross[i] = subjects.score[i] * alpha * shrunk
        # Far from the maximum the curvature may vanish, so it is raised to keep steps short.
        search.score[last], search.information[last, last] = slope, max(-curvature, abs(slope))
        for j in range(last):
            search.information[last, j] = dot(cross, subjects.basis[j])
        return value

    return in_alpha


@helper_kernel
def _rising_factorials(
    counts: Floats, weights: Floats, alpha: float, table: Floats
) -> tuple[float, float, float]:
    """The weighted sum of Σ log(1 + jα) over j below each count, and two derivatives in log α."""
    value = slope = curvature = 0.0
    for j in range(SMALL_COUNTS + 1):
        table[0, j], table[1, j], table[2, j] = value, slope, curvature
        share = j * alpha / (1 + j * alpha)
        value, slope = value + log1p(j * alpha), slope + share
        curvature += share * (1 - share)
    value = slope = curvature = 0.0
    start = _antidifference(SMALL_COUNTS, alpha)
    for i in range(len(counts)):
        j = int(min(counts[i], SMALL_COUNTS))
        end = _antidifference(counts[i], alpha) if counts[i] > SMALL_COUNTS else start
        value += weights[i] * (table[0, j] + (end[0] - start[0]))
        slope += weights[i] * (table[1, j] + (end[1] - start[1]))
        curvature += weights[i] * (table[2, j] + (end[2] - start[2]))
    return value, slope, curvature


@formula_kernel
def _antidifference(j: float, alpha: float) -> tuple[float, float, float]:
    logarithm, rest = log1p(j * alpha), 1 / (1 + j * alpha)
    share, rate = j * alpha * rest, alpha * rest
    small, cube = rate / 12, rate * rate * rate / 360
    return (
        (1 / alpha + j - 0.5) * logarithm - j + small - cube,
        j - logarithm / alpha - share / 2 + (small - 3 * cube) * rest,
        logarithm / alpha
        - j * rest
        + (small - 9 * cube) * rest * rest
        - (0.5 + small - 3 * cube) * share * rest,
    )
