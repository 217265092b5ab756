"""Elementary and special functions in forms that let a kernel's loop vectorise."""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, stdtr, stdtrit

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import formula_kernel, kernel

# Functions for kernels that, unlike calls to the C library, let a loop vectorise.
#
# Each is right to about the last digit or two.

# Beyond this, products of a few results would overflow, or be slow subnormal numbers.
LARGEST_EXPONENT = 300.0

_LOG_TWO = math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(12, -1, -1)])
_LOG_SERIES = np.array([2 / power for power in range(19, 0, -2)])
MILLS_CENTRE = 5.0
_MILLS_TERMS = 22


def _mills_series() -> np.ndarray:
    """The series for (z + c) times Mills's ratio, which is smooth in t = (z − c)/(z + c)."""

    def scaled(t: np.ndarray) -> np.ndarray:
        z = MILLS_CENTRE * (1 + t) / (1 - t)
        return (z + MILLS_CENTRE) * math.sqrt(math.pi / 2) * erfcx(z * math.sqrt(0.5))

    return (
        Chebyshev.interpolate(scaled, _MILLS_TERMS - 1).convert(kind=Polynomial).coef[::-1].copy()
    )


MILLS_SERIES = _mills_series()


@formula_kernel
def exp(x: float) -> float:
    """The exponential function, with x kept within ±`LARGEST_EXPONENT`."""
    x = x if x > -LARGEST_EXPONENT else -LARGEST_EXPONENT
    x = x if x < LARGEST_EXPONENT else LARGEST_EXPONENT
    twos = np.floor(x * (1 / _LOG_TWO) + 0.5)
    rest, series = x - twos * _LOG_TWO, 0.0
    for term in range(13):
        series = series * rest + _EXP_SERIES[term]
    return series * np.int64((np.int32(twos) + 1023) << 52).view(np.float64)


@formula_kernel
def log(x: float) -> float:
    """The natural logarithm; NaN unless x is positive and finite."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (twos << 52)).view(np.float64)
    ratio, series = (rest - 1) / (rest + 1), 0.0
    for term in range(10):
        series = series * (ratio * ratio) + _LOG_SERIES[term]
    result = np.int32(twos) * _LOG_TWO + ratio * series
    return result if (x > 0) & (x < math.inf) else math.nan


@formula_kernel
def log1p(x: float) -> float:
    rounded = 1 + x
    return log(rounded) + (x - (rounded - 1)) / rounded


@formula_kernel
def mills_ratio(z: float) -> float:
    """P(Z > z) over the normal density at z, for z ≥ 0."""
    reciprocal, series = 1 / (z + MILLS_CENTRE), 0.0
    for term in range(_MILLS_TERMS):
        series = series * ((z - MILLS_CENTRE) * reciprocal) + MILLS_SERIES[term]
    return series * reciprocal


# Student's t where every replicate has degrees of freedom of its own.
#
# SciPy's functions would cost more than a whole t test. They serve here only for few degrees of
# freedom and the far tails. Infinite degrees of freedom give the normal distribution.

_FEWEST_INTERPOLATED = 5.0
_FEWEST_EXPANDED = 15.0
_TERMS = 11
_DEGREE = 20


def two_sided_p(t: Floats, df: Floats | float) -> Floats:
    """P(|T| > |t|)."""
    if np.shape(t) != np.shape(df):
        t, df = np.broadcast_arrays(t, df)
    t, df = np.array(t, dtype=float), np.array(df, dtype=float)
    p = _expanded_tails(t.ravel(), df.ravel()).reshape(t.shape)
    if (rest := np.isnan(p)).any():
        p[rest] = 2 * stdtr(df[rest], -np.abs(t[rest]))
    return p


def upper_quantile(probability: float, df: Floats) -> Floats:
    """The quantile at one ``probability`` for each of ``df``."""
    df = np.array(df, dtype=float)
    quantiles = _interpolated(_quantile_series(probability), df.ravel()).reshape(df.shape)
    if (rest := np.isnan(quantiles)).any():
        quantiles[rest] = stdtrit(df[rest], probability)
    return quantiles


@lru_cache(maxsize=64)
def _quantile_series(probability: float) -> Floats:
    """A short Chebyshev series for the quantile, which is a smooth function of 1/df."""
    domain = [0, 1 / _FEWEST_INTERPOLATED]
    return Chebyshev.interpolate(
        lambda x: stdtrit(1 / x, probability), _DEGREE, domain
    ).coef.astype(float)


@kernel
def _interpolated(series: Floats, df: Floats) -> Floats:
    quantiles = np.empty(len(df))
    for row in range(len(df)):
        x, last, before = 2 * _FEWEST_INTERPOLATED / df[row] - 1, 0.0, 0.0
        for term in range(_DEGREE, 0, -1):
            last, before = 2 * x * last + (series[term] - before), last
        is_covered = df[row] >= _FEWEST_INTERPOLATED
        quantiles[row] = x * last + series[0] - before if is_covered else math.nan
    return quantiles


def _root_series() -> Floats:
    """The coefficients in w² of (sinh(w/2)/(w/2))^(−1/2), by the rule for a power of a series."""
    base = [1 / (4**k * math.factorial(2 * k + 1)) for k in range(_TERMS)]
    series = [1.0]
    for k in range(1, _TERMS):
        series.append(sum((j / 2 - k) * base[j] * series[k - j] for j in range(1, k + 1)) / k)
    return np.array(series)


_ROOT_SERIES = _root_series()


@kernel
def _expanded_tails(t: Floats, df: Floats) -> Floats:
    """Two-sided tail probabilities by a series, or NaN where that would lose digits.

    In w = log(1 + t²/df) the density is proportional to exp(−aw) w^(−1/2) times the root series,
    with a = df/2 − 1/4. Term by term, its tail is a sum of incomplete gamma functions.
    """
    p = np.empty(len(t))
    for row in range(len(t)):
        square, nu = t[row] * t[row], df[row]
        w, a = log1p(square / nu), nu / 2 - 0.25
        u, reciprocal = a * w if nu < math.inf else square / 2, 1 / a
        root = math.sqrt(u)
        edge = exp(-u) / math.sqrt(math.pi)
        part, whole = edge * math.sqrt(2) * mills_ratio(root * math.sqrt(2)), 1.0
        edge, tail, total = edge * root * reciprocal, part, whole
        for term in range(1, _TERMS):
            low, high = (2 * term - 1.5) * reciprocal, (2 * term - 0.5) * reciprocal
            part, whole = high * (low * part + edge) + edge * w, high * low * whole
            edge *= w * w
            tail += _ROOT_SERIES[term] * part
            total += _ROOT_SERIES[term] * whole
        is_covered = (nu >= _FEWEST_EXPANDED) & (w < 1) & (u < LARGEST_EXPONENT)
        p[row] = (min(tail / total, 1.0) if u > 0 else 1.0) if is_covered else math.nan
    return p
