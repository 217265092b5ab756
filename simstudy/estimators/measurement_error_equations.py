"""The estimating equations of the structural mean models, and the sample moments in them."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.inference.design import Design
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import inner_kernel, kernel, summing_kernel
from simstudy.numerics.linear_algebra import SINGULAR, cholesky, solve_factored

# The estimating equations of one data set, as forms in six averages and their covariance.
#
# With index functions a and b (see `moments`), θ = ψδ and residual e(ψ, θ) = y − ψW + θR, the
# equations are avg(ae) = 0 for ψ and avg(be) = 0 for δ. Working in θ removes every division by ψ,
# so ψ = 0 is an ordinary point, and a trial ψ costs the same at any sample size.

AY, AW, AR, BY, BW, BR = range(6)
PRODUCTS = 6
AVERAGES = PRODUCTS
"""The position of the averages in the (7, 6) ``moments``, after their covariance."""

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


# One pass over the rows, shared by every estimator and every bound.
#
# Y and W are regressed on the covariates in the arm R = 0, and replaced by their residuals y and W
# from those lines. The index is m, the least-squares line of that W in the arm R = 1. With b = R −
# P(R = 1 | covariates) and a = bm, everything else follows from the averages of (ay, aW, aR, by,
# bW, bR) and their covariance. Where the arm R = 0 is unexposed, its line for W is zero.

_FINE, _NOT_BINARY, _SMALL_ARM, _COLLINEAR, _NOT_FINITE = range(5)


class EquationMoments(NamedTuple):
    """The equations' moments. ``values`` is (replicate, 7, 6), and NaN where a fit failed."""

    values: Floats
    failures: dict[str, Booleans]


def moments_of(design: Design, probability: float | None) -> EquationMoments:
    """The moments of the estimating equations. Use ``design.shared``.

    A ``probability`` of None is each row's ``propensity`` if the design has it, and else the
    sample's share.
    """
    values = np.full((design.replicates, PRODUCTS + 1, PRODUCTS), np.nan)
    faults = np.zeros((design.replicates, 2), dtype=np.int64)
    chances = np.empty((design.replicates, design.n))
    if design.propensity is not None:
        chances[:] = design.propensity[:, 0]
    elif probability is None:
        chances[:] = design.instruments[:, 0].sum(axis=1, keepdims=True) / design.n
    else:
        chances[:] = probability
    _moments(design.columns, chances, values, faults)
    found = np.unique(faults[faults[:, 0] != _FINE], axis=0) if faults.any() else ()
    failures: dict[str, Booleans] = {}
    for fault in found:
        failures[_reason(design, *fault)] = (faults == fault).all(axis=1)
    if design.propensity is not None:
        reason = "a propensity is not between 0 and 1"
        failures[reason] = np.logical_not(((chances > 0) & (chances < 1)).all(axis=1))
    return EquationMoments(values, failures)


def _reason(design: Design, fault: int, detail: int) -> str:
    model = design.model
    instrument = model.instruments[0]
    if fault == _NOT_FINITE:
        return f"'{model.columns[detail]}' has a missing, infinite or overflowing value"
    if fault == _NOT_BINARY:
        return f"instrument '{instrument}' is not binary (0 or 1)"
    if fault == _SMALL_ARM:
        return f"too few subjects have '{instrument}' = {detail} to fit the covariates"
    column, arm = divmod(detail, 2)
    return f"'{model.exogenous[column]}' is constant or collinear where '{instrument}' = {arm}"


@kernel
def _moments(columns: Floats, chances: Floats, out: Floats, faults: Integers) -> None:
    replicates, size, n = columns.shape
    covariates = size - 4
    centred = np.empty((covariates + 1, n))
    gram = np.empty((covariates + 1, covariates + 1))
    lines = np.empty((3, n))
    products = np.empty((PRODUCTS, n))
    for replicate in range(replicates):
        data = columns[replicate]
        assigned = data[size - 3]
        fault, detail = _check(data)
        for line in range(3 if fault == _FINE else 0):
            arm = line // 2
            response = data[size - 1 - line] if arm == 0 else lines[1]
            rank = _fit_line(data, arm, response, centred, gram, lines[line])
            if rank < covariates:
                fault, detail = _COLLINEAR, 2 * (rank + 1) + arm
                break
        faults[replicate, 0], faults[replicate, 1] = fault, detail
        if fault == _FINE:
            _average_products(assigned, chances[replicate], lines, products, out[replicate])


@summing_kernel
def _check(data: Floats) -> tuple[int, int]:
    size, n = data.shape
    for column in range(size):
        squares = 0.0
        for subject in range(n):
            squares += data[column, subject] ** 2
        if not squares < np.inf:
            return _NOT_FINITE, column
    ones = zeros = 0
    for subject in range(n):
        ones += data[size - 3, subject] == 1
        zeros += data[size - 3, subject] == 0
    if ones + zeros < n:
        return _NOT_BINARY, 0
    if min(ones, zeros) <= size - 3:
        return _SMALL_ARM, int(ones < zeros)
    return _FINE, 0


@summing_kernel
def _fit_line(
    data: Floats, arm: int, response: Floats, centred: Floats, gram: Floats, residual: Floats
) -> int:
    """Fit in one arm, and give every row's residual. Returns the number of usable slopes."""
    size, n = data.shape
    slopes = size - 4
    assigned = data[size - 3]
    member = 0
    while assigned[member] != arm:
        member += 1
    for row in range(slopes + 1):
        values = data[row + 1] if row < slopes else response
        # Measured from one of the arm's own values, a constant column is exactly zero.
        origin, total, count = values[member], 0.0, 0.0
        for subject in range(n):
            weight = 1.0 if assigned[subject] == arm else 0.0
            centred[row, subject] = values[subject] - origin
            total += weight * centred[row, subject]
            count += weight
        for subject in range(n):
            centred[row, subject] -= total / count
        for column in range(min(row + 1, slopes)):
            total = 0.0
            for subject in range(n):
                weight = 1.0 if assigned[subject] == arm else 0.0
                total += weight * centred[row, subject] * centred[column, subject]
            gram[row, column] = total
    rank = cholesky(gram, slopes, SINGULAR)
    solve_factored(gram, rank, gram[slopes])
    for subject in range(n):
        residual[subject] = centred[slopes, subject]
    for row in range(rank):
        slope = gram[slopes, row]
        for subject in range(n):
            residual[subject] -= slope * centred[row, subject]
    return rank


@summing_kernel
def _average_products(
    assigned: Floats, chances: Floats, residuals: Floats, products: Floats, out: Floats
) -> None:
    """Fill the products' averages and covariance. ``residuals`` holds y, W, and W − m."""
    n = len(assigned)
    for row in range(3):
        factor = residuals[row] if row < 2 else assigned
        for subject in range(n):
            product = (assigned[subject] - chances[subject]) * factor[subject]
            products[row + 3, subject] = product
            products[row, subject] = product * (residuals[1, subject] - residuals[2, subject])
    for row in range(PRODUCTS):
        total = 0.0
        for subject in range(n):
            total += products[row, subject]
        out[AVERAGES, row] = mean = total / n
        for subject in range(n):
            products[row, subject] -= mean
        for column in range(row + 1):
            total = 0.0
            for subject in range(n):
                total += products[row, subject] * products[column, subject]
            out[row, column] = out[column, row] = total / (n * (n - 1.0))
