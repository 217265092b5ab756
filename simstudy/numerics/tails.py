"""Special functions for likelihoods: over the whole range of numbers, and logarithms of tails."""

import math

import numpy as np
from scipy.special import bernoulli, gammaln

from simstudy.numerics import special
from simstudy.numerics.jit import batch_kernel, formula_kernel

_LOG_TWO, _ROOT_TWO_PI = math.log(2), math.sqrt(2 * math.pi)
_LOG_TWO_HIGH, _LOG_TWO_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(12, -1, -1)])
_MILLS_CENTRE = special.MILLS_CENTRE
_MILLS_SERIES = np.concatenate([np.zeros(2), special.MILLS_SERIES / _ROOT_TWO_PI])
_SMALLEST = 2.0**-1022
_LOG_GAMMAS = gammaln(np.arange(1024.0))
_BERNOULLI = bernoulli(16)[2::2] / np.array([math.factorial(k) for k in range(2, 17, 2)])
_MOST_TERMS = 100_000


@formula_kernel
def exp(x: float) -> float:
    kept = x if x > -708.0 else -708.0
    kept = kept if kept < 709.0 else 709.0
    twos = np.floor(kept * (1 / _LOG_TWO) + 0.5)
    rest = kept - twos * _LOG_TWO_HIGH - twos * _LOG_TWO_LOW
    square, even, odd = rest * rest, _EXP_SERIES[0], 0.0
    for at in range(6):
        odd, even = odd * square + _EXP_SERIES[2 * at + 1], even * square + _EXP_SERIES[2 * at + 2]
    result = (even + odd * rest) * np.int64((np.int32(twos) + 1023) << 52).view(np.float64)
    return result if kept == x else 0.0 if x < 0 else x * math.inf


@formula_kernel
def log(x: float) -> float:
    result = special.log(x)
    result = -math.inf if (x >= 0) & (x < _SMALLEST) else result
    return x if x == math.inf else result


@formula_kernel
def log1p(x: float) -> float:
    rounded = 1 + x
    correction = (x - (rounded - 1)) / rounded
    return log(rounded) + (correction if abs(x) < 1 else 0.0)


@formula_kernel
def mills(z: float) -> float:
    """P(Z > |z|) over exp(−z²/2). Four sums side by side keep the processor busy."""
    reciprocal = 1 / (abs(z) + _MILLS_CENTRE)
    t = 1 - 2 * _MILLS_CENTRE * reciprocal
    fourth, a, b, c, d = (t * t) * (t * t), 0.0, 0.0, 0.0, 0.0
    for at in range(6):
        a, b = a * fourth + _MILLS_SERIES[4 * at], b * fourth + _MILLS_SERIES[4 * at + 1]
        c, d = c * fourth + _MILLS_SERIES[4 * at + 2], d * fourth + _MILLS_SERIES[4 * at + 3]
    return ((a * t + b) * (t * t) + (c * t + d)) * reciprocal


@formula_kernel
def log_ndtr(z: float, ratio: float, kernel: float) -> float:
    """log P(Z < z), given `mills` and exp(−z²/2), which its slope shares."""
    upper = ratio * kernel
    rounded = 1 - upper
    return log(ratio if z < 0 else rounded) - (z * z / 2 if z < 0 else upper + (rounded - 1))


@formula_kernel
def log_ndtr_slope(z: float, ratio: float, kernel: float) -> float:
    """The normal density over P(Z < z)."""
    return (1.0 if z < 0 else kernel) / (_ROOT_TWO_PI * (ratio if z < 0 else 1 - kernel * ratio))


@batch_kernel
def ndtri(p: float) -> float:
    """By Newton's method on the logarithm of the smaller tail, which is concave."""
    if not 0 < p < 1:
        return -math.inf if p == 0 else math.inf if p == 1 else math.nan
    target = math.log(min(p, 1 - p))
    z = 1.17 - math.sqrt(-2 * target)
    for _ in range(6):
        ratio, kernel = mills(z), exp(-z * z / 2)
        z -= (log_ndtr(z, ratio, kernel) - target) / log_ndtr_slope(z, ratio, kernel)
    return z if p < 0.5 else -z


@formula_kernel
def log_gamma(x: float) -> float:
    """Counts are looked up."""
    if 0 <= x < len(_LOG_GAMMAS) and x == int(x):
        return _LOG_GAMMAS[int(x)]
    return math.lgamma(x)


@batch_kernel
def polygamma(x: float, order: float) -> float:
    """Derivative ``order`` + 1 of log Γ, by recurrence up to where its series is accurate."""
    if not x > -1e4:
        return math.nan
    k, near, factorial = int(order), 0.0, 1.0
    while x < 12 + k:
        near, x = near + (1 / x) ** (k + 1), x + 1
    for factor in range(2, k + 1):
        factorial *= factor
    power = (1 / x) ** k
    total = (factorial * power / k if k else -math.log(x)) + factorial * (near + power / (2 * x))
    term = factorial * (k + 1) * power / (x * x)
    for at in range(len(_BERNOULLI)):
        total += _BERNOULLI[at] * term
        term *= (k + 2 * at + 2) * (k + 2 * at + 3) / (x * x)
    return total if k % 2 else -total


@batch_kernel
def _other_tail(log_tail: float) -> float:
    return math.log(-math.expm1(log_tail)) if log_tail > -1 else math.log1p(-math.exp(log_tail))


@batch_kernel
def log_gamma_tail(x: float, a: float, is_upper: bool) -> float:
    """Of the gamma distribution of shape a, by its series or by Lentz's continued fraction."""
    if not (a > 0 and x == x):
        return math.nan
    if not 0 < x < math.inf:
        return 0.0 if is_upper == (x <= 0) else -math.inf
    front = a * math.log(x) - x - math.lgamma(a)
    if x < a + 1:
        total = term = 1 / a
        for k in range(1, _MOST_TERMS):
            term *= x / (a + k)
            total += term
            if term < 1e-16 * total:
                lower = front + math.log(total)
                return _other_tail(lower) if is_upper else lower
        return math.nan
    c, d = 1e300, 1 / (x + 1 - a)
    total = d
    for k in range(1, _MOST_TERMS):
        above, below = k * (a - k), x + 1 - a + 2 * k
        c, d = below + above / c, 1 / (below + above * d)
        total *= c * d
        if abs(c * d - 1) < 1e-15:
            upper = front + math.log(total)
            return upper if is_upper else _other_tail(upper)
    return math.nan


@batch_kernel
def log_beta_tail(log_odds: float, a: float, b: float) -> float:
    """log P(X < x) for a beta distribution. From the log odds of x, 1 − x keeps its digits too."""
    if not (a > 0 and b > 0 and log_odds == log_odds):
        return math.nan
    is_swapped = log_odds > math.log((a + 1) / (b + 1))
    odds, p, q = (-log_odds, b, a) if is_swapped else (log_odds, a, b)
    tail = _log_beta_fraction(odds, p, q)
    return _other_tail(tail) if is_swapped else tail


@batch_kernel
def _log_beta_fraction(log_odds: float, a: float, b: float) -> float:
    log_rest = -math.log1p(math.exp(log_odds))
    x = math.exp(log_odds + log_rest)
    front = a * log_odds + (a + b) * log_rest + math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    c, d, total = 1e300, 1.0, 1.0
    for k in range(1, _MOST_TERMS):
        m = k // 2
        above = x * (-(a + m) * (a + b + m) if k % 2 else m * (b - m)) / ((a + k - 1) * (a + k))
        c, d = 1 + above / c, 1 / (1 + above * d)
        total *= c * d
        if k % 2 and abs(c * d - 1) < 1e-15:
            return front + math.log(total / a)
    return math.nan
