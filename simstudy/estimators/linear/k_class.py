"""The k-class: β = (X'(I − κM)X)⁻¹ X'(I − κM)y.

X holds all regressors and M takes residuals on the exogenous columns and the instruments.
Residuals are y − Xβ, variances divide by n − k, and intervals use Student's t on n − k.
"""

import math

import numpy as np

from simstudy.estimators.linear.factor import Factor, collinearity, factorise, free_rows
from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates, critical_value, critical_values
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import inner_kernel, kernel
from simstudy.numerics.linear_algebra import COLLINEAR, ROUNDING, SINGULAR, cholesky, invert_lower


def fixed_kappa(design: Design, kappa: float) -> Estimates:
    """The fit with classical standard errors. Call it through ``design.shared``."""
    return k_class(design, np.full(design.replicates, kappa))


def liml_kappa(design: Design) -> Floats:
    """1 / (1 − ρ²), for the least canonical correlation ρ of (X, y) with the instruments."""
    factor = design.shared(factorise)
    if factor.instruments == len(design.model.endogenous):
        return np.ones(design.replicates)
    partialled = factor.lower[:, factor.predictors :, factor.exogenous :]
    basis, _ = np.linalg.qr(partialled.swapaxes(1, 2))
    explained = basis[:, : factor.instruments]
    least = np.linalg.eigvalsh(explained.swapaxes(1, 2) @ explained)[:, 0]
    with np.errstate(divide="ignore"):
        return 1 / (1 - least)


def k_class(design: Design, kappa: Floats) -> Estimates:
    """The k-class estimates for this κ, with classical standard errors."""
    factor = design.shared(factorise)
    terms = design.model.regressors
    replicates, free = design.replicates, free_rows(design)
    results = np.empty((5, replicates, len(terms)))
    strength = np.empty(replicates)
    stuck = np.empty(replicates, dtype=np.int64)
    critical = np.empty(replicates)
    if design.sizes is None and free is design.counts:
        critical[:] = critical_value(design.level, design.n - len(terms))
    else:
        critical[:] = critical_values(design.level, free.astype(float) - len(terms))
    shape = (factor.exogenous, factor.instruments)
    failures = factor.failures
    if _solve(factor.lower, kappa, shape, free, critical, results, strength, stuck):
        failures = failures | _unidentified(design, factor, stuck, instrumented=bool(kappa.any()))
    return Estimates(
        terms,
        results[0],
        results[1],
        results[2],
        results[3],
        diagnostics={"first_stage_f": strength} if factor.instruments else {},
        failures=failures,
        df=results[4],
    )


def _unidentified(
    design: Design, factor: Factor, stuck: Integers, *, instrumented: bool
) -> dict[str, Booleans]:
    """Reasons for the replicates that stopped at an endogenous regressor."""
    # A regressor that even OLS cannot separate from the others is no fault of the instruments.
    failures = dict(design.shared(fixed_kappa, 0.0).failures) if instrumented else {}
    for index, name in enumerate(design.model.endogenous):
        if instrumented:
            failures[f"the instruments do not identify the effect of '{name}'"] = stuck == index
        else:
            failures |= collinearity(design, factor.predictors + index, stuck == index)
    return failures


@kernel
def _solve(
    factors: Floats,
    kappa: Floats,
    shape: tuple[int, int],
    free: Integers,
    critical: Floats,
    results: Floats,
    strength: Floats,
    stuck: Integers,
) -> bool:
    """Fill estimates, SEs, limits, df and the least first-stage F; say if any replicate is stuck.

    ``stuck`` is the first endogenous regressor that is not identified, or else their number.
    """
    exogenous, instruments = shape
    size = factors.shape[1]
    predictors, k = exogenous + instruments, results.shape[2]
    endogenous = k - exogenous
    # ``system`` becomes the factor of [X y]'(I − κM)[X y], and then its inverse.
    system, moments = np.empty((k + 1, k + 1)), np.empty((endogenous + 1, endogenous + 1))
    any_stuck = False
    for replicate in range(len(factors)):
        lower, n = factors[replicate], free[replicate]
        ratio = _partialled_moments(lower, exogenous, predictors, kappa[replicate], moments)
        strength[replicate] = ratio * (n - predictors) / instruments
        stuck[replicate] = _factor_system(lower, exogenous, instruments, moments, system)
        if stuck[replicate] < endogenous:
            any_stuck = True
            for row in range(k + 1):
                system[row, 0] = math.nan
        invert_lower(system, k)
        for term in range(k):
            estimate = variance = 0.0
            for row in range(term, k):
                estimate += system[row, term] * system[k, row]
                variance += system[row, term] * system[row, term]
            results[0, replicate, term], results[1, replicate, term] = estimate, variance
        squares = 0.0
        for coordinate in range(exogenous, size):
            residual = lower[size - 1, coordinate]
            for term in range(exogenous, k):
                residual -= results[0, replicate, term] * lower[term + instruments, coordinate]
            squares += residual * residual
        for term in range(k):
            se = math.sqrt(results[1, replicate, term] * squares / (n - k))
            results[1, replicate, term] = se
            results[2, replicate, term] = results[0, replicate, term] - critical[replicate] * se
            results[3, replicate, term] = results[0, replicate, term] + critical[replicate] * se
            results[4, replicate, term] = n - k
    return any_stuck


@inner_kernel
def _partialled_moments(
    lower: Floats, exogenous: int, predictors: int, kappa: float, moments: Floats
) -> float:
    """Fill [X y]'(I − κM)[X y] net of the exogenous columns; return the least ESS / RSS of X."""
    least = math.inf
    for row in range(len(moments)):
        for column in range(row + 1):
            a, b = predictors + row, predictors + column
            explained = unexplained = 0.0
            for coordinate in range(exogenous, predictors):
                explained += lower[a, coordinate] * lower[b, coordinate]
            for coordinate in range(predictors, b + 1):
                unexplained += lower[a, coordinate] * lower[b, coordinate]
            moments[row, column] = explained + (1 - kappa) * unexplained
            if column == row < len(moments) - 1 and explained < least * unexplained:
                least = explained / unexplained
    return least


@inner_kernel
def _factor_system(
    lower: Floats, exogenous: int, instruments: int, moments: Floats, system: Floats
) -> int:
    """Join the factor of ``moments`` to the exogenous block; return the first unidentified X."""
    endogenous = len(moments) - 1
    # The outcome's row is complete before its pivot is tested, and that pivot is never used.
    stuck = min(cholesky(moments, endogenous + 1, SINGULAR), endogenous)
    for row in range(len(system)):
        source = row if row < exogenous else row + instruments
        for column in range(row + 1):
            if column < exogenous:
                system[row, column] = lower[source, column]
            else:
                system[row, column] = moments[row - exogenous, column - exogenous]
    for index in range(stuck):
        source, floor = exogenous + instruments + index, 0.0
        for coordinate in range(source + 1):
            share = ROUNDING if coordinate == 0 < exogenous else COLLINEAR
            floor += share * lower[source, coordinate] * lower[source, coordinate]
        if moments[index, index] * moments[index, index] <= floor:
            return index
    return stuck
