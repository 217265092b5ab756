"""The sampler's passes over the subjects, and the vectorised normal functions that they use."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64
from numba.extending import intrinsic
from numpy.polynomial import Chebyshev, Polynomial

from simstudy.estimators.bayes.state import (
    DEPENDENCE,
    EXPOSURE,
    MEAN_X,
    MEAN_Y,
    OUTCOME,
    VARIANCE_E,
    VARIANCE_X,
    Chain,
    Subjects,
)
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import inner_kernel, summing_kernel
from simstudy.numerics.random import fill_uniform, gamma

# The normal distribution's functions, written so that loops over them vectorise.
#
# A call to the C library's exp or erfc costs ten times as much, and a sweep makes one or more for
# each subject. Each function here is a polynomial with no branch but a selection. The polynomials
# interpolate the standard library's functions at Chebyshev points.
#
# They keep about ten digits, which is ample for a sampler. Those of `numerics.special` keep all,
# and take 1.6 to 2 times as long.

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
def gaussian_kernel(square: float) -> float:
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
        tail = gaussian_kernel(value * value) * t * _polynomial(_TAIL, t)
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


# The steps that pass over the subjects: censored outcomes, t weights and cross-products.
#
# They share the rows of one workspace, (row, subject), and are split into short loops that
# vectorise.

# X less its slopes' terms; the terms of Y's slopes; Y's conditional mean and reciprocal SD.
NET_X, FITTED_Y, MEAN, INVERSE_SD = range(4)
# A censored subject's standardised bounds, mirrored if need be so that far > |near|; their tails.
NEAR, FAR, SIGN, NEAR_TAIL, FAR_TAIL = range(4, 9)
SCRATCH = 9
WORK_ROWS = 10


@inner_kernel
def apply_slopes(columns: Floats, slopes: Floats, work: Floats) -> None:
    """Fill the rows NET_X and FITTED_Y."""
    x = len(columns) - 2
    effect = slopes[OUTCOME, x]
    for i in range(columns.shape[1]):
        work[NET_X, i] = columns[x, i]
        work[FITTED_Y, i] = effect * columns[x, i]
    for j in range(1, x):
        first, second = slopes[EXPOSURE, j], slopes[OUTCOME, j]
        for i in range(columns.shape[1]):
            work[NET_X, i] -= first * columns[j, i]
            work[FITTED_Y, i] += second * columns[j, i]


@inner_kernel
def predict(cluster: Floats, work: Floats, count: int) -> None:
    """Fill MEAN and INVERSE_SD as if the first ``count`` subjects were all in one cluster."""
    mean_x, mean_y, dependence = cluster[MEAN_X], cluster[MEAN_Y], cluster[DEPENDENCE]
    inverse_sd = 1 / math.sqrt(cluster[VARIANCE_E])
    for i in range(count):
        work[MEAN, i] = work[FITTED_Y, i] + mean_y + dependence * (work[NET_X, i] - mean_x)
        work[INVERSE_SD, i] = inverse_sd


@inner_kernel
def find_tails(subjects: Subjects, work: Floats) -> None:
    """Fill NEAR to FAR_TAIL from MEAN and INVERSE_SD. The tails' difference keeps its digits."""
    count = len(subjects.lower)
    mean, inverse_sd = work[MEAN], work[INVERSE_SD]
    near, far, sign = work[NEAR], work[FAR], work[SIGN]
    for i in range(count):
        lower = (subjects.lower[i] - mean[i]) * inverse_sd[i]
        upper = (subjects.upper[i] - mean[i]) * inverse_sd[i]
        near[i], far[i] = max(lower, -upper), max(upper, -lower)
        sign[i] = -1.0 if upper < -lower else 1.0
    for side in range(1 + subjects.two_sided):
        upper_tails(work[NEAR + side, :count], work[NEAR_TAIL + side])


@inner_kernel
def impute(subjects: Subjects, chain: Chain, k: int, weighted: bool, work: Floats) -> None:
    """Draw each censored Y from its truncated normal law, by inversion."""
    count = len(subjects.lower)
    mean, inverse_sd, p, z = work[MEAN], work[INVERSE_SD], work[SCRATCH], work[NEAR_TAIL]
    for c in range(k):
        mean_x, mean_y = chain.clusters[c, MEAN_X], chain.clusters[c, MEAN_Y]
        dependence = chain.clusters[c, DEPENDENCE]
        own_inverse_sd = 1 / math.sqrt(chain.clusters[c, VARIANCE_E])
        for i in range(count):
            own_mean = work[FITTED_Y, i] + mean_y + dependence * (work[NET_X, i] - mean_x)
            member = chain.labels[i] == c
            mean[i] = own_mean if member else mean[i]
            inverse_sd[i] = own_inverse_sd if member else inverse_sd[i]
    for i in range(count * weighted):
        inverse_sd[i] *= math.sqrt(chain.weights[i])
    find_tails(subjects, work)
    fill_uniform(chain.stream, p[:count])
    for i in range(count):
        p[i] = work[NEAR_TAIL, i] - p[i] * (work[NEAR_TAIL, i] - work[FAR_TAIL, i])
    upper_quantiles(p[:count], z)
    y = subjects.columns[-1]
    for i in range(count):
        bounded = min(max(z[i], work[NEAR, i]), work[FAR, i])
        y[i] = mean[i] + work[SIGN, i] * bounded / inverse_sd[i]


@inner_kernel
def draw_weights(y: Floats, chain: Chain, df: float, work: Floats) -> None:
    """Draw the gamma weights that make the one cluster's errors bivariate t."""
    cluster = chain.clusters[0]
    predict(cluster, work, len(y))
    for i in range(len(y)):
        r, z = work[NET_X, i] - cluster[MEAN_X], (y[i] - work[MEAN, i]) * work[INVERSE_SD, i]
        rate = (df + r * r / cluster[VARIANCE_X] + z * z) / 2
        chain.weights[i] = gamma(chain.stream, df / 2 + 1) / rate


@inner_kernel
def cross_products(
    columns: Floats, labels: Integers, weights: Floats, first: int, grams: Floats, masked: Floats
) -> None:
    """Fill each cluster's weighted cross-products that involve a column from ``first`` on."""
    for c in range(len(grams)):
        for i in range(len(labels)):
            masked[i] = weights[i] * (labels[i] == c)
        for j in range(first, len(columns)):
            for other in range(j + 1):
                grams[c, j, other] = grams[c, other, j] = _dot(masked, columns, j, other)


@summing_kernel
def _dot(weights: Floats, columns: Floats, j: int, other: int) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * columns[j, i] * columns[other, i]
    return total
