"""Student's t where every replicate has degrees of freedom of its own.

SciPy's functions would cost more than a whole t test. They serve here only for few degrees of
freedom and the far tails. Infinite degrees of freedom give the normal distribution.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import stdtr, stdtrit

from simstudy.numerics.arrays import Floats
from simstudy.numerics.elementary import LARGEST_EXPONENT, exp, log1p, mills_ratio
from simstudy.numerics.jit import kernel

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
    """The quantile is a smooth function of 1/df, which a short Chebyshev series gives in full."""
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
    """NaN where the expansion would lose digits.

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
