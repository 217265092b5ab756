"""The five estimators of Vansteelandt, Babanezhad and Goetghebeur (2009).

For ``Y ~ T + [W ~ R]``, with R a randomised 0/1 assignment, the model is
E(Y − ψW + ψδR | T, R) = E(Y − ψW + ψδR | T): ψ is the effect of the true exposure, which W
overstates by δ on average in the arm R = 1. δ is identified by covariates T that predict the
exposure and do not modify its effect.

Every method takes ``probability``, the known chance that R = 1 (by default the sample's share),
or ``propensity``, an expression for each subject's chance. ``bound`` is the prior limit Δ on |δ|,
in the units of W, or the least and the greatest δ.
"""

from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.estimators.design import Design, Model
from simstudy.estimators.estimates import Estimates, wald
from simstudy.estimators.measurement_error.equations import AR, AVERAGES, AW, BR, BW, Bounds
from simstudy.estimators.measurement_error.inversion import SCORE, UNIFORM, inverted_fits
from simstudy.estimators.measurement_error.moments import Moments, moments_of
from simstudy.estimators.measurement_error.wald import wald_fits
from simstudy.estimators.method import (
    Options,
    Variable,
    endogenous_terms,
    identified,
    method,
    one_endogenous,
    one_instrument,
)
from simstudy.estimators.option_forms import should_be
from simstudy.numerics.algebra.linear_algebra import SINGULAR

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


def _assigned(design: Design, probability: float | None) -> Moments:
    """The moments, failing where the instrument does not move the exposure at all."""
    values, failures = design.shared(moments_of, probability)
    model = design.model
    reason = f"'{model.instruments[0]}' does not predict '{model.endogenous[0]}'"
    return Moments(values, {**failures, reason: values[:, AVERAGES, AW] == 0})


def _predicted(design: Design, probability: float | None) -> Moments:
    """The moments, failing also where the covariates say nothing of the mean error."""
    values, failures = design.shared(_assigned, probability)
    averages = values[:, AVERAGES]
    slope = averages[:, AW] - averages[:, AR] * averages[:, BW] / averages[:, BR]
    reason = f"no covariate predicts '{design.model.endogenous[0]}', so its error is not identified"
    return Moments(values, {**failures, reason: slope <= SINGULAR * averages[:, AW]})


def _bounds(bound: Bound) -> Bounds:
    low, high = bound if isinstance(bound, tuple | list) else (-bound, bound)
    return float(low), float(high)


def _wald(design: Design, moments: Moments, *, adjust: bool, bound: Bound = np.inf) -> Estimates:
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
