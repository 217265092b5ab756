"""Functions for kernels that, unlike calls to the C library, let a loop vectorise.

Each is right to about the last digit or two.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from simstudy.numerics.jit import formula_kernel

# Beyond this, products of a few results would overflow, or be slow subnormal numbers.
LARGEST_EXPONENT = 300.0

_LOG_TWO = math.log(2)
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(12, -1, -1)])
_LOG_SERIES = np.array([2 / power for power in range(19, 0, -2)])
_MILLS_CENTRE = 5.0
_MILLS_TERMS = 22


def _mills_series() -> np.ndarray:
    """(z + c) times Mills's ratio is a smooth function of t = (z − c)/(z + c), out to infinity."""

    def scaled(t: np.ndarray) -> np.ndarray:
        z = _MILLS_CENTRE * (1 + t) / (1 - t)
        return (z + _MILLS_CENTRE) * math.sqrt(math.pi / 2) * erfcx(z * math.sqrt(0.5))

    return (
        Chebyshev.interpolate(scaled, _MILLS_TERMS - 1).convert(kind=Polynomial).coef[::-1].copy()
    )


_MILLS_SERIES = _mills_series()


@formula_kernel
def exp(x: float) -> float:
    """With x kept within ±`LARGEST_EXPONENT`."""
    x = x if x > -LARGEST_EXPONENT else -LARGEST_EXPONENT
    x = x if x < LARGEST_EXPONENT else LARGEST_EXPONENT
    twos = np.floor(x * (1 / _LOG_TWO) + 0.5)
    rest, series = x - twos * _LOG_TWO, 0.0
    for term in range(13):
        series = series * rest + _EXP_SERIES[term]
    return series * np.int64((np.int32(twos) + 1023) << 52).view(np.float64)


@formula_kernel
def log(x: float) -> float:
    """NaN unless x is positive and finite."""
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
    reciprocal, series = 1 / (z + _MILLS_CENTRE), 0.0
    for term in range(_MILLS_TERMS):
        series = series * ((z - _MILLS_CENTRE) * reciprocal) + _MILLS_SERIES[term]
    return series * reciprocal
