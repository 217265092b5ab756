"""Newton's method for the censored linear model.

With θ = (β/σ, 1/σ) a standardised residual is z = y θ[-1] − x'θ[:-1]. That is linear in θ, so the
log-likelihood of a log-concave error law is concave and step halving cannot stall short of the top.
"""

import math

import numpy as np

from simstudy.estimators.survival.error_laws import log_density, log_probability
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.jit import inner_kernel, kernel
from simstudy.numerics.linear_algebra import SINGULAR, cholesky, invert_factored, solve_factored

_MOST_EVALUATIONS = 100
# The squared length of a step, in standard errors.
_CONVERGED = 1e-14
_ROUNDING = 1e-11
# At a true maximum the steps shrink quadratically. On the way to an infinite one they shrink by
# a steady factor near 1/e, because the standard errors grow without limit.
_STEADY_SHRINKAGE = 0.05
# An interval narrower than this, in SDs, has a probability that the density gives more exactly.
_NARROW = 1e-5


@kernel
def maximise(
    law: int, columns: Floats, lower: Floats, upper: Floats, theta: Floats, usable: Booleans
) -> tuple[Floats, Floats]:
    """Move each row of ``theta`` to its maximum; return its covariance and the log-likelihood.

    The log-likelihood is NaN for a replicate that is not usable or has no finite maximum.
    """
    replicates, size = theta.shape
    covariance = np.zeros((replicates, size, size))
    log_likelihood = np.empty(replicates)
    work = np.empty((2, size))
    for row in range(replicates):
        log_likelihood[row] = math.nan
        if usable[row]:
            log_likelihood[row] = _climb(
                law, columns[row], lower[row], upper[row], theta[row], covariance[row], work
            )
    return covariance, log_likelihood


@inner_kernel
def _climb(
    law: int, x: Floats, lower: Floats, upper: Floats, theta: Floats, matrix: Floats, work: Floats
) -> float:
    size = len(theta)
    score, step = work[0], work[1]
    best, last_length = -math.inf, math.inf
    for j in range(size):
        step[j] = 0.0
    for _ in range(_MOST_EVALUATIONS):
        value = _evaluate(law, x, lower, upper, theta, score, matrix)
        if not value >= best - _ROUNDING * abs(best):
            for j in range(size):
                step[j] /= 2
                theta[j] -= step[j]
            continue
        if cholesky(matrix, size, SINGULAR) < size:
            break
        for j in range(size):
            step[j] = score[j]
        solve_factored(matrix, size, step)
        length = 0.0
        for j in range(size):
            length += step[j] * score[j]
            theta[j] += step[j]
        if length < _CONVERGED:
            invert_factored(matrix, size)
            return value if length < _STEADY_SHRINKAGE * last_length else math.nan
        best, last_length = value, length
    return math.nan


@inner_kernel
def _evaluate(
    law: int, x: Floats, lower: Floats, upper: Floats, theta: Floats, score: Floats, matrix: Floats
) -> float:
    """The log-likelihood; fills ``score`` and the lower triangle of the information ``matrix``."""
    last = len(theta) - 1
    precision = theta[last]
    if not precision > 0:
        return math.nan
    for j in range(last + 1):
        score[j] = 0.0
        for k in range(j + 1):
            matrix[j, k] = 0.0
    total, densities = 0.0, 0
    for i in range(len(lower)):
        if lower[i] == -math.inf and upper[i] == math.inf:
            continue
        fitted = 0.0
        for j in range(last):
            fitted += x[j, i] * theta[j]
        width = upper[i] - lower[i]
        if width * precision < _NARROW:
            y = lower[i] + width / 2
            value, d, dd = log_density(law, y * precision - fitted)
            dy, ddy, ddyy = d * y, dd * y, dd * y * y
            total += value + (math.log(width) if width > 0 else 0.0)
            densities += 1
        else:
            value, d, dy, dd, ddy, ddyy = _censored(law, lower[i], upper[i], fitted, precision)
            total += value
        score[last] += dy
        matrix[last, last] -= ddyy
        for j in range(last):
            score[j] -= d * x[j, i]
            matrix[last, j] += ddy * x[j, i]
            for k in range(j + 1):
                matrix[j, k] -= dd * x[j, i] * x[k, i]
    score[last] += densities / precision
    matrix[last, last] += densities / precision**2
    return total + densities * math.log(precision)


@inner_kernel
def _censored(
    law: int, lower: float, upper: float, fitted: float, precision: float
) -> tuple[float, float, float, float, float, float]:
    """An interval's log probability, and its derivatives in a shift s of z and in 1/σ = p.

    In order: the value, ∂s, ∂p, ∂s², ∂s∂p and ∂p².
    """
    value = log_probability(law, lower * precision - fitted, upper * precision - fitted)
    d = dy = dd = ddy = ddyy = 0.0
    for y, sign in ((lower, -1.0), (upper, 1.0)):
        if math.isinf(y):
            continue
        height, slope, _ = log_density(law, y * precision - fitted)
        ratio = sign * math.exp(height - value)
        if ratio != 0:
            d += ratio
            dy += ratio * y
            dd += ratio * slope
            ddy += ratio * slope * y
            ddyy += ratio * slope * y * y
    return value, d, dy, dd - d * d, ddy - d * dy, ddyy - dy * dy
