"""Buckley and James's least squares for a right-censored outcome."""

import numpy as np

from simstudy.estimators.method import method
from simstudy.estimators.survival.accelerated_failure import censored_data, uncentre
from simstudy.inference.design import Design, without_instruments
from simstudy.inference.estimates import Estimates, any_of, wald_limits
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.linear_algebra import SINGULAR

_MOST_ITERATIONS = 512
# The root mean square change in the fitted values, as a share of the outcome's.
_SETTLED = 1e-7
_NEGLIGIBLE_WANDERING = 0.1


@method(censoring=True)
def buckley_james(design: Design) -> Estimates:
    """Least squares for a right-censored outcome, with no law assumed for the errors.

    Each censored Y is replaced by x'β + E(e | e > its residual), under the Kaplan–Meier law of
    the residuals, and β is refitted until it settles. The largest residual counts as an event.
    The iteration often ends in a cycle, whose mean is reported. It ignores any instruments.

    The covariance is Buckley and James's (1979): that of least squares on the events alone, with
    their residuals about this fit. It is a heuristic, which the bootstrap can replace.

    Returns
    -------
    Estimates
        With the diagnostic ``iterations``.
    """
    data = without_instruments(design).shared(censored_data)
    events = data.lower == data.upper
    size = len(design.model.regressors)
    failures = {
        **data.failures,
        "an outcome is left- or interval-censored, which aft allows": (
            ~events & ~(np.isfinite(data.lower) & (data.upper == np.inf))
        ).any(axis=1),
    }
    estimate = np.full((design.replicates, size), np.nan)
    covariance = np.full((design.replicates, size, size), np.nan)
    wandering, iterations = estimate.copy(), np.zeros(design.replicates)
    for row in np.flatnonzero(~any_of(failures, design.replicates)):
        # With the events first, a stable sort ranks them below censored residuals that tie.
        order = np.argsort(~events[row], kind="stable")
        columns, is_event = data.columns[row][:, order], events[row, order]
        if _events_identify(columns[:-1, is_event]):
            cycle, iterations[row] = _iterate(columns[:-1], columns[-1], is_event)
            estimate[row], wandering[row] = cycle.mean(axis=0), cycle.std(axis=0)
            covariance[row] = _covariance(columns[:, is_event], estimate[row])
    failures["the events alone do not identify every coefficient"] = iterations == 0
    unsettled = wandering**2 > _NEGLIGIBLE_WANDERING**2 * np.einsum("rjj->rj", covariance)
    estimate, se = uncentre(data.centre, estimate, covariance)
    return Estimates(
        design.model.regressors,
        estimate,
        se,
        *wald_limits(estimate, se, design.level),
        diagnostics={"iterations": iterations},
        failures=failures,
        warnings={"the iteration wanders by over 0.1 standard errors": unsettled.any(axis=1)},
    )


def _events_identify(x: Floats) -> bool:
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    if x.shape[1] <= len(x) or not lengths.all():
        return False
    unit = x / lengths
    return bool(np.linalg.eigvalsh(unit @ unit.T)[0] > SINGULAR)


def _iterate(x: Floats, y: Floats, events: Booleans) -> tuple[Floats, int]:
    """The coefficients of the last cycle, (step, term), and the number of iterations.

    Cycles are found as Brent does: by a return to a checkpoint that moves at each power of two.
    """
    gram = x @ x.T
    projection = np.linalg.solve(gram, x)
    tolerance = _SETTLED**2 * (y @ y)
    coefficients = checkpoint = projection @ y
    cycle: list[Floats] = []
    for iteration in range(1, _MOST_ITERATIONS + 1):
        fitted = coefficients @ x
        coefficients = projection @ (fitted + _expected_residuals(y - fitted, events))
        cycle.append(coefficients)
        change = coefficients - checkpoint
        if change @ gram @ change <= tolerance:
            break
        if iteration.bit_count() == 1 and iteration < _MOST_ITERATIONS:
            checkpoint, cycle = coefficients, []
    return np.array(cycle), iteration


def _expected_residuals(residuals: Floats, events: Booleans) -> Floats:
    """An event's residual, or the Kaplan–Meier mean of those beyond a censored one."""
    order = np.argsort(residuals, kind="stable")
    ranked, is_event = residuals[order], events[order][:-1]
    survival = np.cumprod(1 - is_event / np.arange(len(ranked), 1, -1))
    area_beyond = np.cumsum((survival * np.diff(ranked))[::-1])[::-1]
    expected = residuals.copy()
    expected[order[:-1]] += np.where(is_event, 0, area_beyond / survival)
    return expected


def _covariance(columns: Floats, coefficients: Floats) -> Floats:
    x, y = columns[:-1], columns[-1]
    return np.var(y - coefficients @ x, ddof=len(x)) * np.linalg.inv(x @ x.T)
