"""The likelihood of the censored linear model, and its maximum.

With θ = (β/σ, 1/σ) a standardised residual is z = y θ[-1] − x'θ[:-1]. That is linear in θ, so the
log-likelihood of a log-concave error law is concave and step halving cannot stall short of the top.
"""

import math

import numpy as np

from simstudy.estimators.survival.error_laws import log_density, log_probability
from simstudy.numerics.algebra.newton import (
    CONVERGED,
    Search,
    advance,
    begin,
    finish,
    invert_information,
    new_search,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import inner_kernel, kernel

_TOLERANCE = 1e-14
# An interval narrower than this, in SDs, has a probability that the density gives more exactly.
_NARROW = 1e-5


def maximise(
    law: int, columns: Floats, lower: Floats, upper: Floats, theta: Floats, usable: Booleans
) -> tuple[Floats, Floats]:
    """Move each row of ``theta`` to its maximum; return its covariance and the log-likelihood.

    The log-likelihood is NaN for a replicate that is not usable or has no finite maximum.
    """
    replicates, size = theta.shape
    covariance, log_likelihood = np.zeros((replicates, size, size)), np.full(replicates, np.nan)
    search, rows = new_search(size, tolerance=_TOLERANCE), np.flatnonzero(usable)
    _climb_each(law, columns, lower, upper, rows, search, theta, covariance, log_likelihood)
    return covariance, log_likelihood


@kernel
def _climb_each(
    law: int,
    columns: Floats,
    lower: Floats,
    upper: Floats,
    rows: Integers,
    search: Search,
    theta: Floats,
    covariance: Floats,
    log_likelihood: Floats,
) -> None:
    for row in rows:
        begin(search, theta[row], 1.0)
        while True:
            value = _evaluate(
                law, columns[row], lower[row], upper[row], search.theta, search.score,
                search.information,
            )  # fmt: skip
            if not advance(search, value):
                break
        if finish(search, theta[row]) == CONVERGED:
            log_likelihood[row] = value
            invert_information(search, covariance[row])


@kernel
def row_scores(law: int, columns: Floats, lower: Floats, upper: Floats, theta: Floats) -> Floats:
    """(replicate, parameter, subject): the gradient of each subject's log-likelihood."""
    size = theta.shape[1]
    out, x = np.empty(columns.shape), np.empty((size, 1))
    score, matrix = np.zeros(size), np.empty((size, size))
    for r in range(len(out)):
        for i in range(lower.shape[1]):
            for j in range(size):
                x[j, 0] = columns[r, j, i]
            _evaluate(law, x, lower[r, i : i + 1], upper[r, i : i + 1], theta[r], score, matrix)
            for j in range(size):
                out[r, j, i] = score[j]
    return out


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
