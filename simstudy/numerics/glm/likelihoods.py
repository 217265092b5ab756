"""One subject's log-likelihood in the linear predictor η, for each family and link.

A likelihood takes η, y and the negative binomial's overdispersion α. It returns its value, less
any part without η; its slope; and the observed and the expected information. The value is NaN
where the mean is out of range.
"""

import math
from collections.abc import Callable
from functools import cache

from simstudy.numerics.elementary import LARGEST_EXPONENT, exp, log, log1p, mills_ratio
from simstudy.numerics.jit import formula_kernel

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
    density, tilt = 1 / (math.pi * (1 + eta * eta)), -2 * eta / (1 + eta * eta)
    rise, fall = density / p, density / q
    return log(p), rise, rise * (rise - tilt), log(q), fall, fall * (fall + tilt)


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
    """A family gives its derivatives in log μ. A link gives μ, log μ and its derivatives."""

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
