"""A mixed model's profiled likelihood, its maximum and Satterthwaite's degrees of freedom."""

import math
from collections.abc import Callable
from copy import deepcopy
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from simstudy.estimators.columns import to_terms
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import batch_kernel, helper_kernel
from simstudy.numerics.linear_algebra import cholesky
from simstudy.numerics.newton import CONVERGED, NewtonWorkspace, advance, begin, finish, new_search

# The likelihood of a linear mixed model, with β and σ² profiled out, and its maximum.
#
# The outcome's covariance is σ²V(u). The likelihood needs of the data only log det V and the matrix
# M = [X y]'V⁻¹[X y], which a structure of random effects works out from a few sums for each group.
# That is so cheap that derivatives are taken by differences.
#
# As in lme4, sinh(u) holds the entries of a Cholesky factor. Their signs are free, so a variance of
# zero is an ordinary maximum, which Newton's method reaches as fast as any other.

# A parameter this near zero is zero. Its variance is a millionth of that of a group's mean.
_ZERO = 1e-3
# Less curvature than this says nothing about a parameter.
FLAT = 2e-4
_NUDGE = 0.05
# A second search starts from standard deviations ten times those of a group's mean.
_FAR = 3.0


class MixedData(NamedTuple):
    """A mixed model's data. ``basis`` is orthonormal for [X y], as (replicate, column, row)."""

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
    is_doubtful
        The replicates in which a maximum with every variance at zero may be only a local one.
    """

    summarise: Callable[[MixedData, Any, int], None]
    reduce: Callable[[Any, int, Floats, Floats], float]
    data: Any
    start: Floats
    covariances: Callable[[Floats], Floats]
    is_doubtful: Booleans | bool = False


class MixedFit(NamedTuple):
    """A mixed model's fits to a batch, all in the basis of [X y].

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
    residual_df: Floats
    log_likelihood: Floats
    curvature: Floats
    status: Integers


class _Found(NamedTuple):
    """Cholesky factors: of the information about u, and of M at u and at ±h along each axis."""

    u: Floats
    information: Floats
    factors: Floats
    log_likelihood: Floats
    status: Integers


def maximise(rows: MixedData, structure: Structure, reml: bool, wanted: Booleans) -> MixedFit:
    """The fits that maximise the profiled likelihood, in the ``wanted`` replicates."""
    replicates, size, parameters = len(wanted), rows.basis.shape[1], len(structure.start)
    found = _Found(
        np.tile(structure.start, (replicates, 1)),
        np.zeros((replicates, parameters, parameters)),
        np.zeros((replicates, 1 + 2 * parameters, size, size)),
        np.zeros(replicates),
        np.zeros(replicates, np.int64),
    )
    df = rows.sizes.astype(float) - (size - 1) * reml
    h = 2e-5 * np.cbrt(rows.sizes)  # Rounding errors grow with the number of rows.
    search = new_search(parameters, concave=False, tolerance=1e-13, longest=1.5)
    fit_each, chosen = _fitter(structure.summarise, structure.reduce), np.flatnonzero(wanted)
    fit_each(rows, structure.data, chosen, structure.start, df, h, reml, search, found)
    if len(chosen := np.flatnonzero(structure.is_doubtful & (np.abs(found.u).max(axis=1) < _ZERO))):
        other = deepcopy(found)
        other.u[:] = _FAR * structure.start
        fit_each(rows, structure.data, chosen, structure.start, df, h, reml, search, other)
        is_better = (other.status == CONVERGED) & (
            other.log_likelihood > found.log_likelihood + 1e-6
        )
        for values, others in zip(found, other, strict=True):
            values[is_better] = others[is_better]

    factors = found.factors
    inverses = to_terms(factors.reshape(-1, size, size)).reshape(factors.shape)[..., :-1, :-1]
    variances = factors[..., -1, -1] ** 2 / df[:, None]
    covariances = variances[..., None, None] * (inverses @ inverses.swapaxes(2, 3))
    slopes = (covariances[:, 1::2] - covariances[:, 2::2]).reshape(replicates, parameters, -1)
    whitening = to_terms(found.information).swapaxes(1, 2) / (2 * h[:, None, None])
    return MixedFit(
        found.u,
        (inverses[:, 0] @ factors[:, 0, -1, :-1, None])[:, :, 0],
        covariances[:, 0],
        (whitening @ slopes).reshape(replicates, parameters, size - 1, size - 1),
        variances[:, 0],
        df,
        found.log_likelihood,
        np.diagonal(found.information, axis1=1, axis2=2).min(axis=1) ** 2,
        found.status,
    )


@cache
def _fitter(summarise: Callable[..., None], reduce: Callable[..., float]) -> Callable[..., None]:
    @batch_kernel
    def fit_each(
        rows: MixedData,
        data: Any,
        replicates: Integers,
        start: Floats,
        dfs: Floats,
        steps: Floats,
        reml: bool,
        search: NewtonWorkspace,
        found: _Found,
    ) -> None:
        theta = search.theta
        for r in replicates:
            summarise(rows, data, r)
            u, matrix, df, h = found.u[r], found.factors[r, 0], dfs[r], steps[r]
            begin(search, u, 1.0)
            is_searching = True
            while is_searching:
                centre = _profile(reduce(data, r, theta, matrix), matrix, df, reml)
                for j in range(len(u)):
                    for k in range(j, -1, -1):
                        _displace(theta, j, k, h, u)
                        above = _profile(reduce(data, r, u, matrix), matrix, df, reml) - centre
                        _displace(theta, j, k, -h, u)
                        below = _profile(reduce(data, r, u, matrix), matrix, df, reml) - centre
                        _differences(search, j, k, above, below, h)
                _leave_saddles(search)
                is_searching = advance(search, centre)
            found.status[r] = finish(search, u)
            _conclude(search, start, u, found.information[r])
            # The maximum itself comes last, so that it is what stays in ``data``.
            for at in range(2 * len(u), -1, -1):
                axis, matrix = (at - 1) // 2, found.factors[r, at]
                _displace(u, axis, axis, h if at % 2 else -h, theta)
                found.log_likelihood[r] = _profile(reduce(data, r, theta, matrix), matrix, df, reml)

    return fit_each


@helper_kernel
def _profile(log_determinant: float, matrix: Floats, df: float, reml: bool) -> float:
    """The log-likelihood. It turns M into its Cholesky factor."""
    size = len(matrix) - 1
    if cholesky(matrix, size + 1, 0.0) <= size:
        return math.nan
    for j in range(size if reml else 0):
        log_determinant += 2 * math.log(matrix[j, j])
    variance = matrix[size, size] * matrix[size, size] / df
    return -(log_determinant + df * (1 + math.log(2 * math.pi * variance))) / 2


@helper_kernel
def _displace(centre: Floats, j: int, k: int, distance: float, out: Floats) -> None:
    for at in range(len(centre)):
        out[at] = centre[at] + (distance if (at == j) | (at == k) else 0.0)


@helper_kernel
def _differences(
    search: NewtonWorkspace, j: int, k: int, above: float, below: float, h: float
) -> None:
    """Fill derivatives from the changes at ±h along j and k, once the diagonal is known."""
    information = search.information
    information[j, k] = -(above + below) / (h * h)
    if j == k:
        search.score[j] = (above - below) / (2 * h)
    else:
        information[j, k] = (information[j, k] - information[j, j] - information[k, k]) / 2


@helper_kernel
def _leave_saddles(search: NewtonWorkspace) -> None:
    """Move off a saddle at zero, where the slope is zero by symmetry."""
    for j in range(len(search.theta)):
        rise = -search.information[j, j]
        if rise > FLAT and abs(search.score[j]) < _NUDGE * rise:
            search.score[j] = math.copysign(_NUDGE * rise, search.score[j])


@helper_kernel
def _conclude(search: NewtonWorkspace, start: Floats, u: Floats, information: Floats) -> None:
    for j in range(len(u)):
        u[j] = 0.0 if start[j] and abs(u[j]) < _ZERO else u[j]
        for k in range(j + 1):
            information[j, k] = search.information[j, k]


# Satterthwaite's degrees of freedom, as lmerTest gives them.
#
# An estimated variance v has ν = 2/Var(log v). At the maximum, log σ² given u has the variance 2/df
# and is uncorrelated with u, whose part follows by the delta method.


class Satterthwaite(NamedTuple):
    """Satterthwaite's degrees of freedom. The arrays are as in `MixedFit`, but of the terms."""

    covariance: Floats
    sensitivity: Floats
    residual_df: Floats

    def of_terms(self) -> Floats:
        """The degrees of freedom of each term, as (replicate, term)."""
        return self._of_each(self.covariance, self.sensitivity)

    def of_test(self, contrasts: Floats) -> Floats:
        """The denominator df for the F test of (contrast, term), by Fai and Cornelius's rule."""
        covariance = contrasts @ self.covariance @ contrasts.T
        is_finite = np.isfinite(covariance).all(axis=(1, 2), keepdims=True)
        axes = np.linalg.eigh(np.where(is_finite, covariance, 0))[1].swapaxes(1, 2) @ contrasts
        each = self._of_each(
            axes @ self.covariance @ axes.swapaxes(1, 2),
            axes[:, None] @ self.sensitivity @ axes.swapaxes(1, 2)[:, None],
        )
        expected = (each / (each - 2)).sum(axis=1)
        pooled = np.where((each > 2).all(axis=1), 2 * expected / (expected - len(contrasts)), 2)
        return np.where(np.ptp(each, axis=1) < 1e-8, each[:, 0], pooled)

    def _of_each(self, covariance: Floats, sensitivity: Floats) -> Floats:
        spread = (np.diagonal(sensitivity, axis1=2, axis2=3) ** 2).sum(axis=1)
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        return 2 / (2 / self.residual_df[:, None] + spread / variances**2)
