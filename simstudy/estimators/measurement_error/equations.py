"""The estimating equations of one data set, as forms in six averages and their covariance.

With index functions a and b (see `moments`), θ = ψδ and residual e(ψ, θ) = y − ψW + θR, the
equations are avg(ae) = 0 for ψ and avg(be) = 0 for δ. Working in θ removes every division by ψ,
so ψ = 0 is an ordinary point, and a trial ψ costs the same at any sample size.
"""

import math

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel

AY, AW, AR, BY, BW, BR = range(6)
PRODUCTS = 6
AVERAGES = PRODUCTS
"""``moments`` is (7, 6): the covariance of the six averages, then this row of the averages."""

Bounds = tuple[float, float]
"""The least and the greatest δ that are thought possible."""


@inner_kernel
def theta_range(bounds: Bounds, psi: float) -> tuple[float, float]:
    """The least and the greatest θ that the bounds allow."""
    return min(psi * bounds[0], psi * bounds[1]), max(psi * bounds[0], psi * bounds[1])


@inner_kernel
def average(moments: Floats, psi: float, theta: float) -> float:
    """avg(a·e(ψ, θ))."""
    averages = moments[AVERAGES]
    return averages[AY] - psi * averages[AW] + theta * averages[AR]


@inner_kernel
def _cross(moments: Floats, i: int, j: int, psi: float, theta_i: float, theta_j: float) -> float:
    """The covariance of two equations, whose products start at ``i`` and ``j``."""
    total = 0.0
    for row in range(3):
        weight = 1.0 if row == 0 else -psi if row == 1 else theta_i
        covariances = moments[i + row]
        total += weight * (covariances[j] - psi * covariances[j + 1] + theta_j * covariances[j + 2])
    return total


@inner_kernel
def spread(moments: Floats, psi: float, theta: float, share: float, theta_b: float) -> float:
    """The standard error of avg(a·e(ψ, θ) − share·k·b·e(ψ, θ_b)), where k = avg(aR)/avg(bR)."""
    k = share * moments[AVERAGES, AR] / moments[AVERAGES, BR]
    variance = _cross(moments, AY, AY, psi, theta, theta)
    if k != 0:
        variance += k * k * _cross(moments, BY, BY, psi, theta_b, theta_b)
        variance -= 2 * k * _cross(moments, AY, BY, psi, theta, theta_b)
    return math.sqrt(max(variance, 0.0))


@inner_kernel
def profile(moments: Floats, psi: float) -> tuple[float, float]:
    """θ̂(ψ), which solves the equation for δ, and its standard error."""
    averages = moments[AVERAGES]
    theta = (psi * averages[BW] - averages[BY]) / averages[BR]
    return theta, math.sqrt(max(_cross(moments, BY, BY, psi, theta, theta), 0.0)) / averages[BR]


@inner_kernel
def solve(moments: Floats, share: float) -> tuple[float, float]:
    """ψ̂ and the slope of its equation: standard if ``share`` is 0, error-adjusted if it is 1."""
    averages = moments[AVERAGES]
    k = share * averages[AR] / averages[BR]
    slope = averages[AW] - k * averages[BW]
    return (averages[AY] - k * averages[BY]) / slope, abs(slope)
