"""Structural mean models for a mismeasured exposure (Vansteelandt, Babanezhad and Goetghebeur)."""

import math
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.estimators.measurement_error_equations import (
    AR,
    AVERAGES,
    AW,
    AY,
    BR,
    BW,
    BY,
    Bounds,
    EquationMoments,
    average,
    moments_of,
    profile,
    solve,
    spread,
    theta_range,
)
from simstudy.estimators.method import (
    Options,
    Variable,
    endogenous_terms,
    identified,
    method,
    one_endogenous,
    one_instrument,
    should_be,
)
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import Estimates, wald
from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import inner_kernel, kernel
from simstudy.numerics.linear_algebra import SINGULAR


@kernel
def wald_fits(moments: Floats, share: float, bounds: Bounds) -> Floats:
    """(3, replicate): ψ̂, its standard error and δ̂. ``share`` is 0 to fix δ at 0, or else 1."""
    fits = np.empty((3, len(moments)))
    for replicate in range(len(moments)):
        own = moments[replicate]
        psi, slope = solve(own, share)
        theta = share * profile(own, psi)[0]
        delta = theta / psi
        least, greatest = theta_range(bounds, psi)
        if theta < least or theta > greatest:
            below, below_misfit = _nearest(own, bounds[0])
            above, above_misfit = _nearest(own, bounds[1])
            psi, delta = (below, bounds[0]) if below_misfit <= above_misfit else (above, bounds[1])
            theta = psi * delta
        fits[0, replicate] = psi
        fits[1, replicate] = spread(own, psi, theta, share, theta) / slope
        fits[2, replicate] = delta
    return fits


@inner_kernel
def _nearest(moments: Floats, delta: float) -> tuple[float, float]:
    """The ψ that minimises avg(ae)² + avg(be)² at this δ, and that minimum."""
    averages = moments[AVERAGES]
    slope_a = averages[AW] - delta * averages[AR]
    slope_b = averages[BW] - delta * averages[BR]
    psi = (slope_a * averages[AY] + slope_b * averages[BY]) / (slope_a**2 + slope_b**2)
    return psi, (averages[AY] - psi * slope_a) ** 2 + (averages[BY] - psi * slope_b) ** 2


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


# The five estimators of Vansteelandt, Babanezhad and Goetghebeur (2009).
#
# For ``Y ~ T + [W ~ R]``, with R a randomised 0/1 assignment, the model is E(Y − ψW + ψδR | T, R) =
# E(Y − ψW + ψδR | T): ψ is the effect of the true exposure, which W overstates by δ on average in
# the arm R = 1. δ is identified by covariates T that predict the exposure and do not modify its
# effect.
#
# Every method takes ``probability``, the known chance that R = 1 (by default the sample's share),
# or ``propensity``, an expression for each row's chance. ``bound`` is the prior limit Δ on |δ|,
# in the units of W, or the least and the greatest δ.

_Above = Annotated[float, Field(ge=0, allow_inf_nan=False)]
_Below = Annotated[float, Field(le=0, allow_inf_nan=False)]
Bound = Annotated[
    _Above | tuple[_Below, _Above],
    should_be("a number of at least 0, or two on either side of 0, as in [-0.1, 0.3]"),
]
Probability = Annotated[float, Field(gt=0, lt=1)] | None


def _intercept(model: Model, options: Options) -> str | None:
    return None if model.has_intercept else "needs an intercept"


def _covariate(model: Model, options: Options) -> str | None:
    if len(model.exogenous) > model.has_intercept:
        return None
    return "needs a covariate that predicts the exposure, written as T in Y ~ T + [W ~ R]"


def _one_chance(model: Model, options: Options) -> str | None:
    if options["probability"] is not None and options["propensity"] is not None:
        return "takes probability or propensity, and not both"
    return None


def _ratio(model: Model, options: Options) -> str | None:
    return "it divides by an estimated slope, and has no finite mean or variance"


def _ratio_without_covariates(model: Model, options: Options) -> str | None:
    return None if len(model.exogenous) > 1 else _ratio(model, options)


_TRIAL = (identified, one_endogenous, one_instrument, _intercept, _one_chance)
_trial_method = partial(method, *_TRIAL, terms=endogenous_terms, permutations=False)


@_trial_method(no_variance=_ratio_without_covariates)
def smm(
    design: Design, *, probability: Probability = None, propensity: Variable = None
) -> Estimates:
    """Structural mean model for a randomised instrument, ignoring measurement error.

    ψ̂ = avg(ay) / avg(aW), with a sandwich standard error and a Wald interval.
    """
    return _wald(design, design.shared(_assigned, probability), adjust=False)


@_trial_method(_covariate, no_variance=_ratio)
def smm_adjusted(
    design: Design, *, probability: Probability = None, propensity: Variable = None
) -> Estimates:
    """Structural mean model that also estimates the exposure's mean error.

    ψ̂ = avg(dy) / avg(dW), where d = a − b·avg(aR)/avg(bR). It has no finite mean, and is wild
    unless the covariates predict the exposure well. The diagnostic ``error_mean`` is δ̂.
    """
    return _wald(design, design.shared(_predicted, probability), adjust=True)


@_trial_method(_covariate)
def smm_bounded(
    design: Design, *, bound: Bound, probability: Probability = None, propensity: Variable = None
) -> Estimates:
    """Error-adjusted structural mean model, with the mean error held within a bound.

    It is `smm_adjusted` where δ̂ is within it. Elsewhere the equations have no solution, and it
    is the ψ and end of the bound that bring them nearest to zero in the sum of squares.
    """
    return _wald(design, design.shared(_predicted, probability), adjust=True, bound=bound)


@_trial_method(_covariate, impute=False, wald=False)
def smm_improved(
    design: Design, *, bound: Bound, probability: Probability = None, propensity: Variable = None
) -> Estimates:
    """Structural mean model that adjusts for error as far as the data can, with a score interval.

    ψ̂ solves avg(a·e(ψ, Pθ̂)) = 0, where P, the diagnostic ``weight``, is the estimated chance
    that δ̂(ψ) is within the bound. The p-value is that of the standard score test of no effect.
    """
    return _inverted(design, probability, bound, SCORE)


@_trial_method(_covariate, impute=False, wald=False)
def smm_uniform(
    design: Design, *, bound: Bound, probability: Probability = None, propensity: Variable = None
) -> Estimates:
    """The estimate of smm_improved, with an interval that is valid uniformly in the effect.

    It accepts ψ if the standard score test at level α − ε does, for some δ in a 1 − ε interval
    clipped to the bound, where ε = α|ψ| / (2 + 2|ψ|).
    """
    return _inverted(design, probability, bound, UNIFORM)


def _assigned(design: Design, probability: float | None) -> EquationMoments:
    """The moments, failing where the instrument does not move the exposure at all."""
    values, failures = design.shared(moments_of, probability)
    model = design.model
    reason = f"'{model.instruments[0]}' does not predict '{model.endogenous[0]}'"
    return EquationMoments(values, {**failures, reason: values[:, AVERAGES, AW] == 0})


def _predicted(design: Design, probability: float | None) -> EquationMoments:
    """The moments, failing also where the covariates say nothing of the mean error."""
    values, failures = design.shared(_assigned, probability)
    averages = values[:, AVERAGES]
    slope = averages[:, AW] - averages[:, AR] * averages[:, BW] / averages[:, BR]
    reason = f"no covariate predicts '{design.model.endogenous[0]}', so its error is not identified"
    return EquationMoments(values, {**failures, reason: slope <= SINGULAR * averages[:, AW]})


def _bounds(bound: Bound) -> Bounds:
    low, high = bound if isinstance(bound, tuple | list) else (-bound, bound)
    return float(low), float(high)


def _wald(
    design: Design, moments: EquationMoments, *, adjust: bool, bound: Bound = np.inf
) -> Estimates:
    estimate, se, error_mean = wald_fits(moments.values, float(adjust), _bounds(bound))[:, :, None]
    return wald(
        design.model.endogenous,
        estimate,
        se,
        design.level,
        diagnostics={"error_mean": error_mean[:, 0]} if adjust else {},
        failures=moments.failures,
    )


def _inverted(design: Design, probability: float | None, bound: Bound, test: int) -> Estimates:
    moments = design.shared(_predicted, probability)
    fits = inverted_fits(moments.values, _bounds(bound), 1 - design.level, test)
    estimate, lower, upper, p_value, weight = fits[:, :, None]
    return Estimates(
        design.model.endogenous,
        estimate,
        lower=lower,
        upper=upper,
        p_value=p_value,
        diagnostics={"weight": weight[:, 0]},
        failures=moments.failures,
    )
