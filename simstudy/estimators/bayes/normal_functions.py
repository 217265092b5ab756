"""The normal distribution's functions, written so that loops over them vectorise.

A call to the C library's exp or erfc costs ten times as much, and a sweep makes one or more for
each subject. Each function here is a polynomial with no branch but a selection. The polynomials
interpolate the standard library's functions at Chebyshev points.

They keep about ten digits, which is ample for a sampler. Those of `numerics.elementary` keep all,
and take 1.6 to 2 times as long.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel

# Tails are held at their value here, about 1e-268, so that products of them stay normal numbers.
_FARTHEST = 35.0
_LEAST_TAIL = math.erfc(_FARTHEST / math.sqrt(2)) / 2
_LOG_TWO = math.log(2)
_TAIL_SHIFT = 3.0
_MANTISSA_BITS = 52
# Adding this rounds a number to an integer, and leaves that plus 1023 in the lowest bits.
_ROUNDER = 1.5 * 2**_MANTISSA_BITS + 1023
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _interpolate(
    function: Callable[[float], float], degree: int, start: float, stop: float
) -> tuple[float, ...]:
    """The coefficients of the interpolating polynomial, highest power first."""
    series = Chebyshev.interpolate(np.vectorize(function), degree, domain=[start, stop])
    return tuple(series.convert(kind=Polynomial).coef[::-1].tolist())


def _scaled_tail(t: float) -> float:
    z = _TAIL_SHIFT * (1 / t - 1)
    return math.erfc(z / math.sqrt(2)) / 2 * math.exp(z * z / 2) / t


def _quantile_shortfall(w: float) -> float:
    radius = w**-2
    return radius + NormalDist().inv_cdf(math.exp(-radius * radius / 2))


_EXP = tuple(1 / math.factorial(power) for power in range(9, -1, -1))
_ATANH = tuple(2 / power for power in range(13, 0, -2))
_TAIL = _interpolate(_scaled_tail, 12, _TAIL_SHIFT / (_TAIL_SHIFT + _FARTHEST), 1)
_QUANTILE = _interpolate(_quantile_shortfall, 13, (_FARTHEST + 1) ** -0.5, (2 * _LOG_TWO) ** -0.25)


@intrinsic
def _multiply_add(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double = arguments[0].type
        fused = builder.module.declare_intrinsic(
            "llvm.fmuladd", [double], ir.FunctionType(double, [double] * 3)
        )
        return builder.call(fused, arguments)

    return float64(float64, float64, float64), generate


@inner_kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = _multiply_add(total, x, coefficient)  # type: ignore[call-arg]
    return total


@inner_kernel
def bell(square: float) -> float:
    """exp(−square / 2), to a relative error of 1e-10, for a square up to 35²."""
    exponent = -0.5 * min(square, _FARTHEST * _FARTHEST)
    rounded = exponent * (1 / _LOG_TWO) + _ROUNDER
    power_of_two = np.int64(np.float64(rounded).view(np.int64) << _MANTISSA_BITS).view(np.float64)
    return _polynomial(_EXP, exponent - (rounded - _ROUNDER) * _LOG_TWO) * power_of_two


@inner_kernel
def logarithm(x: float) -> float:
    """log x, to within 1e-12, for a positive normal number."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = np.int64(bits - (exponent << _MANTISSA_BITS)).view(np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    return np.int32(exponent) * _LOG_TWO + ratio * _polynomial(_ATANH, ratio * ratio)


@inner_kernel
def upper_tails(z: Floats, out: Floats) -> None:
    """P(Z > z) for each element, to a relative error of 1e-9."""
    for i in range(len(z)):
        value = z[i]
        t = _TAIL_SHIFT / (_TAIL_SHIFT + min(abs(value), _FARTHEST))
        tail = bell(value * value) * t * _polynomial(_TAIL, t)
        out[i] = tail if value > 0 else 1 - tail


@inner_kernel
def upper_quantiles(p: Floats, out: Floats) -> None:
    """The z with P(Z > z) = p for each element, to within 1e-8."""
    # Two short loops overlap their iterations better than one long one.
    for i in range(len(p)):
        out[i] = math.sqrt(-2 * logarithm(max(min(p[i], 1 - p[i]), _LEAST_TAIL)))
    for i in range(len(p)):
        z = out[i] - _polynomial(_QUANTILE, 1 / math.sqrt(out[i]))
        out[i] = z if p[i] < 0.5 else -z
