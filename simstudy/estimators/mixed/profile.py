"""The likelihood of a linear mixed model, with β and σ² profiled out, and its maximum.

The outcome's covariance is σ²V(u). The likelihood needs of the data only log det V and the matrix
M = [X y]'V⁻¹[X y], which a structure of random effects works out from a few sums for each group.
That is so cheap that derivatives are taken by differences.

As in lme4, sinh(u) holds the entries of a Cholesky factor. Their signs are free, so a variance of
zero is an ordinary maximum, which Newton's method reaches as fast as any other.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import batch_kernel, helper_kernel
from simstudy.numerics.linear_algebra import (
    cholesky,
    invert_factored,
    solve_lower,
    solve_transposed,
)
from simstudy.numerics.newton import Search, advance, begin, finish, new_search

# A parameter this near zero is zero. Its variance is a millionth of that of a group's mean.
_ZERO = 1e-3
# Less curvature than this says nothing about a parameter.
FLAT = 2e-4
_NUDGE = 0.05


class Rows(NamedTuple):
    """``basis`` is an orthonormal basis of [X y], as (replicate, column, subject)."""

    basis: Floats
    weights: Floats
    sizes: Integers


class Structure(NamedTuple):
    """How random effects enter, as two kernels and their data.

    Attributes
    ----------
    summarise
        ``(rows, data, replicate)`` puts that replicate's sums in ``data``.
    reduce
        ``(data, replicate, u, M)`` fills the lower triangle of M and returns log det V.
    start
        The first u: 1 on the diagonal of the Cholesky factor, and 0 elsewhere.
    covariances
        From u, (replicate, parameter), gives the variance components over σ².
    """

    summarise: Callable[[Rows, Any, int], None]
    reduce: Callable[[Any, int, Floats, Floats], float]
    data: Any
    start: Floats
    covariances: Callable[[Floats], Floats]


class MixedFit(NamedTuple):
    """All in the basis of [X y].

    Attributes
    ----------
    sensitivity
        (replicate, parameter, column, column): the derivatives of ``covariance`` in combinations
        of u that are uncorrelated and have a variance of 1.
    curvature
        The least information about any entry of u, given those before it.
    """

    u: Floats
    coefficients: Floats
    covariance: Floats
    sensitivity: Floats
    residual_variance: Floats
    log_likelihood: Floats
    curvature: Floats
    status: Integers


def maximise(rows: Rows, structure: Structure, reml: bool, wanted: Booleans) -> MixedFit:
    replicates, size, parameters = len(wanted), rows.basis.shape[1] - 1, len(structure.start)
    fit = MixedFit(
        np.tile(structure.start, (replicates, 1)),
        np.zeros((replicates, size)),
        np.zeros((replicates, size, size)),
        np.zeros((replicates, parameters, size, size)),
        np.zeros(replicates),
        np.zeros(replicates),
        np.zeros(replicates),
        np.zeros(replicates, np.int64),
    )
    search = new_search(parameters, concave=False, tolerance=1e-13, longest=1.5)
    matrix, fit_each = (
        np.empty((size + 1, size + 1)),
        _fitter(structure.summarise, structure.reduce),
    )
    chosen = np.flatnonzero(wanted)
    fit_each(rows, structure.data, chosen, structure.start, reml, search, matrix, fit)
    return fit


@cache
def _fitter(summarise: Callable[..., None], reduce: Callable[..., float]) -> Callable[..., None]:
    @helper_kernel
    def profile(data: Any, r: int, u: Floats, df: float, reml: bool, matrix: Floats) -> float:
        """The log-likelihood. It leaves the Cholesky factor of M in ``matrix``."""
        log_determinant, size = reduce(data, r, u, matrix), len(matrix) - 1
        if cholesky(matrix, size + 1, 0.0) <= size:
            return math.nan
        for j in range(size if reml else 0):
            log_determinant += 2 * math.log(matrix[j, j])
        variance = matrix[size, size] ** 2 / df
        return -(log_determinant + df * (1 + math.log(2 * math.pi * variance))) / 2

    @batch_kernel
    def fit_each(
        rows: Rows,
        data: Any,
        replicates: Integers,
        start: Floats,
        reml: bool,
        search: Search,
        matrix: Floats,
        fit: MixedFit,
    ) -> None:
        size, parameters = len(matrix) - 1, len(search.theta)
        for r in replicates:
            summarise(rows, data, r)
            df, u = float(rows.sizes[r] - size * reml), fit.u[r]
            h = 2e-5 * rows.sizes[r] ** (1 / 3)  # Rounding errors grow with the number of rows.
            begin(search, u, 1.0)
            is_searching = True
            while is_searching:
                centre = profile(data, r, search.theta, df, reml, matrix)
                for j in range(parameters):
                    for k in range(j, -1, -1):
                        _displace(search.theta, j, k, h, u)
                        above = profile(data, r, u, df, reml, matrix) - centre
                        _displace(search.theta, j, k, -h, u)
                        below = profile(data, r, u, df, reml, matrix) - centre
                        _differences(search, j, k, above, below, h)
                _leave_saddles(search)
                is_searching = advance(search, centre)
            fit.status[r] = finish(search, u)
            for j in range(parameters):
                u[j] = 0.0 if start[j] and abs(u[j]) < _ZERO else u[j]
            for j in range(parameters):
                for sign in (1.0, -1.0):
                    _displace(u, j, j, sign * h, search.theta)
                    profile(data, r, search.theta, df, reml, matrix)
                    _add_covariance(matrix, sign / (2 * h * df), fit.sensitivity[r, j])
            fit.log_likelihood[r] = profile(data, r, u, df, reml, matrix)
            _conclude(matrix, df, search, fit, r)

    return fit_each


@helper_kernel
def _displace(centre: Floats, j: int, k: int, distance: float, out: Floats) -> None:
    for at in range(len(centre)):
        out[at] = centre[at] + (distance if (at == j) | (at == k) else 0.0)


@helper_kernel
def _differences(search: Search, j: int, k: int, above: float, below: float, h: float) -> None:
    """From the changes at ±h along both j and k. The two diagonal entries must be known."""
    information = search.information
    information[j, k] = -(above + below) / (h * h)
    if j == k:
        search.score[j] = (above - below) / (2 * h)
    else:
        information[j, k] = (information[j, k] - information[j, j] - information[k, k]) / 2


@helper_kernel
def _leave_saddles(search: Search) -> None:
    """At zero the slope is zero by symmetry, even where the likelihood rises on both sides."""
    for j in range(len(search.theta)):
        rise = -search.information[j, j]
        if rise > FLAT and abs(search.score[j]) < _NUDGE * rise:
            search.score[j] = math.copysign(_NUDGE * rise, search.score[j])


@helper_kernel
def _add_covariance(factor: Floats, multiple: float, out: Floats) -> None:
    """Add a multiple of (X'V⁻¹X)⁻¹ times the residual sum of squares. It destroys the factor."""
    size = len(out)
    invert_factored(factor, size)
    for j in range(size):
        for k in range(size):
            out[j, k] += multiple * factor[size, size] ** 2 * factor[j, k]


@helper_kernel
def _conclude(factor: Floats, df: float, search: Search, fit: MixedFit, r: int) -> None:
    size, parameters, slopes = len(factor) - 1, len(search.theta), search.step
    for j in range(size):
        fit.coefficients[r, j] = factor[size, j]
    solve_transposed(factor, size, fit.coefficients[r])
    fit.residual_variance[r] = factor[size, size] ** 2 / df
    _add_covariance(factor, 1 / df, fit.covariance[r])
    fit.curvature[r] = math.inf
    for at in range(parameters):
        fit.curvature[r] = min(fit.curvature[r], search.information[at, at] ** 2)
    for j in range(size):
        for k in range(size):
            for at in range(parameters):
                slopes[at] = fit.sensitivity[r, at, j, k]
            solve_lower(search.information, parameters, slopes)
            for at in range(parameters):
                fit.sensitivity[r, at, j, k] = slopes[at]
