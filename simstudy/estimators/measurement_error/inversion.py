"""The improved estimate, and the intervals that invert its score test and the uniform test."""

import math

import numpy as np

from simstudy.estimators.measurement_error.equations import (
    Bounds,
    average,
    profile,
    solve,
    spread,
    theta_range,
)
from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel, kernel

_ROOT, SCORE, UNIFORM = range(3)
_ROOT_STEPS = 32
# Steps five times finer leave mean lengths unchanged to three decimals.
_STEPS_PER_SE = 20
_FURTHEST_SES = 1000
_HALVINGS = 42
_SQRT_2 = math.sqrt(2)
_SQRT_2_PI = math.sqrt(2 * math.pi)


@kernel
def inverted_fits(moments: Floats, bounds: Bounds, alpha: float, test: int) -> Floats:
    """(5, replicate): ψ̂, the limits, the p-value at ψ = 0, and the weight P at ψ̂.

    The interval is the connected piece of the accepted set that holds ψ̂. A limit more than 1000
    standard errors of the standard estimate away is infinite.
    """
    fits = np.empty((5, len(moments)))
    # Plain integers, so that Numba compiles `_edge` once and not for each literal.
    root, pieces = np.int64(_ROOT).item(), np.int64(_ROOT_STEPS).item()
    for replicate in range(len(moments)):
        own = moments[replicate]
        standard, slope = solve(own, 0.0)
        gap = solve(own, 1.0)[0] - standard
        step = spread(own, standard, 0.0, 0.0, 0.0) / slope / _STEPS_PER_SE
        # The equation is a weighted mean of two straight lines, so its roots lie between theirs.
        psi = _edge(own, bounds, alpha, root, standard, gap / _ROOT_STEPS, pieces)
        if math.isinf(psi):
            psi = standard + gap
        steps = _STEPS_PER_SE * _FURTHEST_SES
        fits[0, replicate] = psi
        fits[1, replicate] = _edge(own, bounds, alpha, test, psi, -step, steps)
        fits[2, replicate] = _edge(own, bounds, alpha, test, psi, step, steps)
        fits[3, replicate] = _two_sided(_standard_score(own, 0.0, 0.0))
        fits[4, replicate] = _weights(own, bounds, psi)[0]
    return fits


@kernel
def _edge(
    moments: Floats, bounds: Bounds, alpha: float, test: int, start: float, step: float, steps: int
) -> float:
    """Step from ``start`` until the test first fails, then bisect; infinite if it never does."""
    inside, outside, halvings = start, math.nan, 0
    for taken in range(1, steps + _HALVINGS + 1):
        bracketed = not math.isnan(outside)
        if not bracketed and taken > steps:
            return math.copysign(math.inf, step)
        psi = (inside + outside) / 2 if bracketed else start + taken * step
        if test == UNIFORM:
            passes = _uniform_accepts(moments, bounds, alpha, psi)
        else:
            score = _improved_score(moments, bounds, psi)
            passes = score * step > 0 if test == _ROOT else _two_sided(score) >= alpha
        inside, outside = (psi, outside) if passes else (inside, psi)
        halvings += bracketed
        if halvings == _HALVINGS or math.isnan(psi):
            break
    return (inside + outside) / 2


@inner_kernel
def _weights(moments: Floats, bounds: Bounds, psi: float) -> tuple[float, float, float]:
    """P, the estimated chance that δ̂(ψ) is within the bound; d(Pθ̂)/dθ̂; and θ̂(ψ)."""
    theta, se = profile(moments, psi)
    least, greatest = theta_range(bounds, psi)
    low, high = (least - theta) / se, (greatest - theta) / se
    weight = (math.erf(high / _SQRT_2) - math.erf(low / _SQRT_2)) / 2
    return weight, weight + (_density(low) - _density(high)) * theta / se, theta


@inner_kernel
def _improved_score(moments: Floats, bounds: Bounds, psi: float) -> float:
    weight, derivative, theta = _weights(moments, bounds, psi)
    shrunk = weight * theta
    return average(moments, psi, shrunk) / spread(moments, psi, shrunk, derivative, theta)


@inner_kernel
def _standard_score(moments: Floats, psi: float, theta: float) -> float:
    return average(moments, psi, theta) / spread(moments, psi, theta, 0.0, 0.0)


@inner_kernel
def _uniform_accepts(moments: Floats, bounds: Bounds, alpha: float, psi: float) -> bool:
    """Whether some δ in a 1 − ε interval, clipped to the bound, passes at level α − ε."""
    spent = alpha / 2 * abs(psi) / (1 + abs(psi))
    theta, se = profile(moments, psi)
    reach = _two_sided_quantile(spent) * se if spent > 0 else 0.0
    least, greatest = theta_range(bounds, psi)
    low = _standard_score(moments, psi, min(max(theta - reach, least), greatest))
    high = _standard_score(moments, psi, min(max(theta + reach, least), greatest))
    return low * high <= 0 or _two_sided(min(abs(low), abs(high))) >= alpha - spent


@inner_kernel
def _density(z: float) -> float:
    return math.exp(-z * z / 2) / _SQRT_2_PI


@inner_kernel
def _two_sided(z: float) -> float:
    return math.erfc(abs(z) / _SQRT_2)


@inner_kernel
def _two_sided_quantile(p: float) -> float:
    """The inverse of `_two_sided`: Abramowitz and Stegun's 26.2.22, then two Halley steps."""
    t = math.sqrt(-2 * math.log(p / 2))
    z = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    for _ in range(2):
        newton = (_two_sided(z) - p) / (2 * _density(z))
        z += newton / (1 - z * newton / 2)
    return z
