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
from simstudy.numerics.jit import kernel

_FEWEST_INTERPOLATED = 5.0
_FEWEST_EXPANDED = 15.0
_TERMS = 11


def two_sided_p(t: Floats, df: Floats | float) -> Floats:
    """P(|T| > |t|)."""
    t, df = (np.array(each, dtype=float) for each in np.broadcast_arrays(t, df))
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
    return Chebyshev.interpolate(lambda x: stdtrit(1 / x, probability), 20, domain).coef


@kernel
def _interpolated(series: Floats, df: Floats) -> Floats:
    quantiles = np.empty(len(df))
    for row in range(len(df)):
        x, last, before = 2 * _FEWEST_INTERPOLATED / df[row] - 1, 0.0, 0.0
        for term in range(len(series) - 1, 0, -1):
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
        w, a = math.log1p(t[row] ** 2 / df[row]), df[row] / 2 - 0.25
        if df[row] == math.inf:
            p[row] = math.erfc(abs(t[row]) * math.sqrt(0.5))
        elif df[row] >= _FEWEST_EXPANDED and w < 1:
            u, reciprocal = a * w, 1 / a
            part, whole = math.erfc(math.sqrt(u)), 1.0
            edge = math.exp(-u) * math.sqrt(u / math.pi) * reciprocal
            tail, total, shape = part, whole, 0.5
            for term in range(1, _TERMS):
                for _ in range(2):
                    part, whole = shape * reciprocal * part + edge, shape * reciprocal * whole
                    edge, shape = edge * w, shape + 1
                tail += _ROOT_SERIES[term] * part
                total += _ROOT_SERIES[term] * whole
            p[row] = tail / total
        else:
            p[row] = math.nan
    return p
