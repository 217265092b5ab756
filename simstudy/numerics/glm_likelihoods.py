"""Log-likelihoods of generalised linear models, with Firth's penalty and overdispersion."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import formula_kernel, helper_kernel
from simstudy.numerics.linear_algebra import SINGULAR, add_multiple, cholesky, dot
from simstudy.numerics.newton import NewtonWorkspace
from simstudy.numerics.special import LARGEST_EXPONENT, exp, log, log1p, mills_ratio

# One row's log-likelihood in the linear predictor η, for each family and link.
#
# A likelihood takes η, y and the negative binomial's overdispersion α. It returns its value, less
# any part without η; its slope; and the observed and the expected information. The value is NaN
# where the mean is out of range.

Four = tuple[float, float, float, float]
Likelihood = Callable[[float, float, float], Four]
# log p, its slope and minus its curvature; then the same of log(1 − p), but with minus its slope.
Chances = tuple[float, float, float, float, float, float]

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


@cache
def likelihood(family: str, link: str) -> Likelihood:
    if (family, link) in _DIRECT:
        return _DIRECT[family, link]
    if family == "binomial":
        return _binomial(_CHANCES[link])
    return _of_mean(_IN_LOG_MEAN[family], MEANS[link])


@formula_kernel
def _logistic(eta: float, y: float, alpha: float) -> Four:
    odds = exp(-abs(eta))
    likely = 1 / (1 + odds)
    unlikely, is_high = odds * likely, eta > 0
    p, q = (likely if is_high else unlikely), (unlikely if is_high else likely)
    value = (y - (1.0 if is_high else 0.0)) * eta - log(1 + odds)
    return value, y * q - (1 - y) * p, p * q, p * q


@formula_kernel
def _log_linear(eta: float, y: float, alpha: float) -> Four:
    mean = exp(eta)
    return y * eta - mean, y - mean, mean, mean


@formula_kernel
def _least_squares(eta: float, y: float, alpha: float) -> Four:
    return -(y - eta) * (y - eta) / 2, y - eta, 1.0, 1.0


def _binomial(chances: Callable[[float], Chances]) -> Likelihood:
    @formula_kernel
    def binomial(eta: float, y: float, alpha: float) -> Four:
        log_p, rise, bend_p, log_q, fall, bend_q = chances(eta)
        value, slope = y * log_p + (1 - y) * log_q, y * rise - (1 - y) * fall
        return value, slope, y * bend_p + (1 - y) * bend_q, rise * fall

    return binomial


@formula_kernel
def _probit(eta: float) -> Chances:
    z = abs(eta)
    log_density, ratio = -z * z / 2 - _LOG_ROOT_TWO_PI, mills_ratio(z)
    density = exp(log_density)
    far, near = 1 / ratio, density / (1 - density * ratio)
    log_far, log_near = log_density + log(ratio), log(1 - density * ratio)
    if eta > 0:
        return log_near, near, near * (near + z), log_far, far, far * (far - z)
    return log_far, far, far * (far - z), log_near, near, near * (near + z)


@formula_kernel
def _cloglog(eta: float) -> Chances:
    hazard = exp(eta)
    q = exp(-hazard) if hazard < LARGEST_EXPONENT else 0.0
    series = 1 - hazard * (1 / 2 - hazard * (1 / 6 - hazard * (1 / 24 - hazard / 120)))
    p = hazard * series if hazard < 0.005 else 1 - q
    rise = hazard * q / p
    return log(p), rise, rise * (rise + hazard - 1), -hazard, hazard, hazard


@formula_kernel
def _cauchit(eta: float) -> Chances:
    p, q = math.atan2(1.0, -eta) / math.pi, math.atan2(1.0, eta) / math.pi
    density, log_slope = 1 / (math.pi * (1 + eta * eta)), -2 * eta / (1 + eta * eta)
    rise, fall = density / p, density / q
    return log(p), rise, rise * (rise - log_slope), log(q), fall, fall * (fall + log_slope)


@formula_kernel
def _relative_risk(eta: float) -> Chances:
    p = exp(eta)
    return eta, 1.0, 0.0, log(1 - p), p / (1 - p), p / ((1 - p) * (1 - p))


@formula_kernel
def _risk_difference(eta: float) -> Chances:
    rise, fall = 1 / eta, 1 / (1 - eta)
    return log(eta), rise, rise * rise, log(1 - eta), fall, fall * fall


def _of_mean(
    family: Callable[[float, float, float, float], Four], link: Callable[[float], Four]
) -> Likelihood:
    """The likelihood from a family's derivatives in log μ and a link's μ, log μ and derivatives."""

    @formula_kernel
    def of_mean(eta: float, y: float, alpha: float) -> Four:
        mean, log_mean, first, second = link(eta)
        value, slope, observed, expected = family(mean, log_mean, y, alpha)
        squared = first * first
        return value, slope * first, observed * squared - slope * second, expected * squared

    return of_mean


@formula_kernel
def _log_link(eta: float) -> Four:
    return exp(eta) if eta < LARGEST_EXPONENT else math.nan, eta, 1.0, 0.0


@formula_kernel
def _identity_link(eta: float) -> Four:
    return eta, log(eta), 1 / eta, -1 / (eta * eta)


@formula_kernel
def _inverse_link(eta: float) -> Four:
    return 1 / eta, -log(eta), -1 / eta, 1 / (eta * eta)


@formula_kernel
def _sqrt_link(eta: float) -> Four:
    return eta * eta, 2 * log(eta), 2 / eta, -2 / (eta * eta)


@formula_kernel
def _poisson(mean: float, log_mean: float, y: float, alpha: float) -> Four:
    return y * log_mean - mean, y - mean, mean, mean


@formula_kernel
def _negative_binomial(mean: float, log_mean: float, y: float, alpha: float) -> Four:
    shrink = 1 / (1 + alpha * mean)
    value = y * log_mean - (y + 1 / alpha) * log1p(alpha * mean)
    return value, (y - mean) * shrink, mean * (1 + alpha * y) * shrink * shrink, mean * shrink


@formula_kernel
def _gamma(mean: float, log_mean: float, y: float, alpha: float) -> Four:
    ratio = y / mean
    return -ratio - log_mean, ratio - 1, ratio, 1.0


@formula_kernel
def _gaussian(mean: float, log_mean: float, y: float, alpha: float) -> Four:
    return -(y - mean) * (y - mean) / 2, (y - mean) * mean, mean * (2 * mean - y), mean * mean


@formula_kernel
def _y_log_y(y: float) -> float:
    return y * log(y) if y > 0 else 0.0


@formula_kernel
def _best_binomial(y: float, alpha: float) -> float:
    return _y_log_y(y) + _y_log_y(1 - y)


@formula_kernel
def _best_poisson(y: float, alpha: float) -> float:
    return _y_log_y(y) - y


@formula_kernel
def _best_negative_binomial(y: float, alpha: float) -> float:
    return _y_log_y(y) - (y + 1 / alpha) * log1p(alpha * y)


@formula_kernel
def _best_gamma(y: float, alpha: float) -> float:
    return -1 - log(y)


@formula_kernel
def _best_gaussian(y: float, alpha: float) -> float:
    return 0.0


_DIRECT = {
    ("binomial", "logit"): _logistic,
    ("poisson", "log"): _log_linear,
    ("gaussian", "identity"): _least_squares,
}
_CHANCES = {
    "probit": _probit,
    "cloglog": _cloglog,
    "cauchit": _cauchit,
    "log": _relative_risk,
    "identity": _risk_difference,
}
_IN_LOG_MEAN = {
    "poisson": _poisson,
    "negative_binomial": _negative_binomial,
    "gamma": _gamma,
    "gaussian": _gaussian,
}
MEANS = {"log": _log_link, "identity": _identity_link, "inverse": _inverse_link, "sqrt": _sqrt_link}
# A likelihood's value where the mean is y.
SATURATED = {
    "binomial": _best_binomial,
    "poisson": _best_poisson,
    "negative_binomial": _best_negative_binomial,
    "gamma": _best_gamma,
    "gaussian": _best_gaussian,
}


# What Firth's penalty and the negative binomial's overdispersion add to a log-likelihood.
#
# An adjustment is called once ``search`` holds the score and information of the coefficients. It
# adds its own to those, and returns its value.

# Counts below this are summed term by term, and larger ones by Euler and Maclaurin's formula.
SMALL_COUNTS = 64


class GlmState(NamedTuple):
    """One data set at the current coefficients. Scores and information are times the weights."""

    basis: Floats
    response: Floats
    weights: Floats
    predictor: Floats
    score: Floats
    observed: Floats


Adjustment = Callable[[GlmState, NewtonWorkspace, Floats], float]


@formula_kernel
def unadjusted(subjects: GlmState, search: NewtonWorkspace, work: Floats) -> float:
    return 0.0


@cache
def firth(family: str) -> Adjustment:
    """Firth's penalty ½ log det I, for the canonical link. Work is a row a column, and two."""
    log_slope = (
        _binomial_log_weight_derivative if family == "binomial" else _poisson_log_weight_derivative
    )

    @helper_kernel
    def penalty(subjects: GlmState, search: NewtonWorkspace, work: Floats) -> float:
        log_slopes = work[-1]
        for i in range(len(subjects.predictor)):
            log_slopes[i] = log_slope(subjects.predictor[i])
        return _jeffreys(subjects.basis, subjects.observed, search, work)

    return penalty


@formula_kernel
def _binomial_log_weight_derivative(eta: float) -> float:
    """The slope in η of the logarithm of a row's information."""
    return 2 / (1 + exp(eta)) - 1


@formula_kernel
def _poisson_log_weight_derivative(eta: float) -> float:
    return 1.0


@helper_kernel
def _jeffreys(basis: Floats, weight: Floats, search: NewtonWorkspace, work: Floats) -> float:
    size, n, factor, information = len(basis), len(weight), search.spare, search.information
    product, log_slope, value = work[-2, :n], work[-1, :n], 0.0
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
                product[i] = weight[i] * log_slope[i] * work[a, i] * work[b, i]
            for j in range(size):
                slopes[j] = dot(product, basis[j])
                search.score[j] += slopes[j] / 2 if a == b else 0.0
                for k in range(j + 1):
                    information[j, k] += slopes[j] * slopes[k] / (2 if a == b else 1)
    for j in range(size):
        for k in range(j + 1):
            # In both families w″/w is (3 d² − 1)/2, where d is the slope of log w.
            for i in range(n):
                product[i] = (
                    weight[i] * (3 * log_slope[i] * log_slope[i] - 1) * basis[j, i] * basis[k, i]
                )
            for a in range(size):
                total = 0.0
                for i in range(n):
                    total += product[i] * work[a, i] * work[a, i]
                information[j, k] -= total / 4
    return value


@cache
def overdispersion(link: str) -> Adjustment:
    """The negative binomial's adjustment.

    The last parameter is log α. It needs three rows of work, each longer than `SMALL_COUNTS`.
    """
    mean_of = MEANS[link]

    @helper_kernel
    def in_alpha(subjects: GlmState, search: NewtonWorkspace, work: Floats) -> float:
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
