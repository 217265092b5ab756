"""Double-robust linear IV estimators for a binary instrument (Vansteelandt and Didelez)."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from simstudy.estimators.columns import not_binary, not_fitted
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.estimators.method import Options, endogenous_terms, method
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import Estimates, Scores, Variance, wald
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.glm import fit_binary
from simstudy.numerics.linear_algebra import (
    cross,
    inverse_or_nan,
    orthonormalise,
    project,
    sandwich,
    weighted_fit,
)


class Products(NamedTuple):
    """Columns that are one base column and its products with covariates, as in X + X:V.

    ``base`` is a position among those columns, and ``covariates`` among the exogenous ones.
    """

    base: int
    covariates: tuple[int, ...]


@lru_cache(maxsize=256)
def as_products(names: Sequence[str], exogenous: Sequence[str]) -> Products | None:
    for position, base in enumerate(names):
        products = {_factors(f"{base}:{name}"): index for index, name in enumerate(exogenous)}
        others = [_factors(name) for name in names if name != base]
        if all(other in products for other in others):
            return Products(position, tuple(products[other] for other in others))
    return None


def _factors(name: str) -> tuple[str, ...]:
    return tuple(sorted(name.split(":")))


def one_binary_instrument(model: Model, options: Options) -> str | None:
    """Require one instrument. Its products with covariates may stand, as the methods form them."""
    if not model.endogenous or not model.instruments:
        return "needs an instrument, written as in Y ~ C + [X ~ Z]"
    if not model.exogenous:
        return "needs an intercept or a covariate for its working models"
    if as_products(model.instruments, model.exogenous) is None:
        return f"takes one binary instrument, not {', '.join(model.instruments)}"
    return None


def one_exposure(model: Model, options: Options) -> str | None:
    if model.endogenous and as_products(model.endogenous, model.exogenous) is None:
        return (
            "takes one exposure and its products with covariates, as in Y ~ V + [X + X:V ~ Z], "
            f"not {', '.join(model.endogenous)}"
        )
    return None


def ratio_without_covariates(model: Model, options: Options) -> str | None:
    if len(model.exogenous) > 1:
        return None
    return "without covariates it is Wald's ratio, which has no finite mean or variance"


def sandwich_needs_full_solve(model: Model, options: Options) -> str | None:
    if options["se"] == "sandwich" and options["passes"] is not None:
        return "has sandwich standard errors only for the full solve: leave out 'passes'"
    return None


# The fits that the double-robust estimators have in common. Call each through ``design.shared``.
#
# C is the covariates, Z the instrument, X the exposure and p the probability that Z is 1. An index
# is a linear function e = Cα that says how strongly the instrument moves a row's exposure.
# Every array is (replicate, column, row).

Failures = dict[str, Booleans]


class ColumnRoles(NamedTuple):
    """A design's columns by role.

    Attributes
    ----------
    covariates
        An orthonormal basis of C.
    modifiers
        An orthonormal basis of 1 and the effect modifiers, or None if there are none.
    exposure
        The position of X in ``responses``.
    responses
        The endogenous columns, then the outcome.
    """

    covariates: Floats
    modifiers: Floats | None
    instrument: Floats
    instrument_name: str
    exposure: int
    responses: Floats
    failures: Failures


class InstrumentModel(NamedTuple):
    """Z − p, p(1 − p) and logit p, with the basis in which p was fitted (None if it is known)."""

    residual: Floats
    variance: Floats
    predictor: Floats
    basis: Floats | None
    failures: Failures


class Arms(NamedTuple):
    """The regression of X on (C, ZC), which is one regression on C for each value of Z.

    ``effect`` is the gap between the two fits of the exposure: Cα, for the coefficients α of ZC.
    If C has an intercept, ``fitted`` is right only up to a constant.
    """

    effect: Floats
    fitted: Floats
    failures: Failures


def variables(design: Design) -> ColumnRoles:
    """The design's columns by role, with any failures."""
    model = design.model
    exposures = as_products(model.endogenous, model.exogenous)
    instruments = as_products(model.instruments, model.exogenous)
    assert exposures is not None
    assert instruments is not None
    name = model.instruments[instruments.base]
    instrument = design.instruments[:, instruments.base, None]
    modifiers = None
    if exposures.covariates:
        ones = np.ones_like(instrument)
        modifiers = orthonormalise(ones, design.exogenous[:, exposures.covariates]).basis
    return ColumnRoles(
        orthonormalise(design.exogenous).basis,
        modifiers,
        instrument,
        name,
        exposures.base,
        design.columns[:, -len(model.endogenous) - 1 :],
        {**design.shared(fixed_kappa, 0.0).failures, **not_binary("instrument", name, instrument)},
    )


def exposure_by_arm(design: Design) -> Arms:
    data = design.shared(variables)
    z, x = data.instrument, data.responses[:, :-1]
    if design.model.has_intercept:  # Else X's location would cost the gap its digits.
        x = x - x[:, :, :1]
    on, off = (weighted_fit(data.covariates, arm, arm * x) for arm in (z, 1 - z))
    effects = on - off
    reason = f"a covariate is constant or collinear at one value of '{data.instrument_name}'"
    singular = np.isnan(effects[:, 0, 0])
    return Arms(effects[:, data.exposure, None], off + z * effects, {reason: singular})


def two_stage_moments(design: Design) -> Floats:
    """The equations of TSLS with instruments ZC, as (replicate, effect, response)."""
    data, fitted = design.shared(variables), design.shared(exposure_by_arm).fitted
    return cross(fitted - project(data.covariates, fitted), data.responses)


def instrument_model(design: Design, probability: float | None) -> InstrumentModel:
    """The known probability, or else the logistic regression of Z on C."""
    data = design.shared(variables)
    if probability is None:
        return _logistic(data, "instrument model", data.covariates, None, data.failures)
    shape = data.instrument.shape
    variance = np.full(shape, probability * (1 - probability))
    predictor = np.full(shape, math.log(probability / (1 - probability)))
    return InstrumentModel(data.instrument - probability, variance, predictor, None, data.failures)


def efficient_index(design: Design, probability: float | None) -> Floats:
    return _index(design.shared(variables), design.shared(instrument_model, probability))


def extended_index(design: Design, probability: float | None) -> tuple[Floats, InstrumentModel]:
    """The efficient index, fitted again under the instrument model that it extends."""
    first = design.shared(efficient_index, probability)
    extended = _extend(design, probability, first, design.shared(instrument_model, probability))
    return _index(design.shared(variables), extended), extended


def extended_model(design: Design, probability: float | None) -> InstrumentModel:
    """The instrument model extended by `extended_index`."""
    index, first = design.shared(extended_index, probability)
    model = design.model
    if probability is None and model.has_intercept and len(model.exogenous) <= 2:
        return first  # With C = (1, V), every index extends the model to the same powers of V.
    return _extend(design, probability, index, first)


def for_each_effect(data: ColumnRoles, index: Floats) -> Floats:
    """The index of each coefficient's equation: e, and e times each effect modifier."""
    return index if data.modifiers is None else index * data.modifiers


def times_covariates(data: ColumnRoles, index: Floats) -> Floats:
    """eC, for each coefficient's e in turn."""
    products = for_each_effect(data, index)[:, :, None] * data.covariates[:, None]
    return products.reshape(len(index), -1, index.shape[2])


def _extend(
    design: Design, probability: float | None, index: Floats, near: InstrumentModel
) -> InstrumentModel:
    """Add eC to the instrument model. The search starts from the nearest point to ``near``."""
    data, plain = design.shared(variables), design.shared(instrument_model, probability)
    products = times_covariates(data, index)
    if plain.basis is None:
        basis = orthonormalise(products).basis
    else:
        # The intercept's product is e itself, which C already spans.
        basis = orthonormalise(plain.basis, products[:, int(design.model.has_intercept) :]).basis
    start = plain.predictor
    if near is not plain:
        start = start + project(basis, near.predictor - start)
    return _logistic(data, "extended instrument model", basis, start, near.failures)


def _index(data: ColumnRoles, model: InstrumentModel) -> Floats:
    """Cα, with α from the regression of X on (Z − p)C alone."""
    x = data.responses[:, data.exposure, None]
    return weighted_fit(data.covariates, model.residual**2, model.residual * x)


def _logistic(
    data: ColumnRoles, title: str, basis: Floats, start: Floats | None, earlier: Failures
) -> InstrumentModel:
    fit = fit_binary(basis, data.instrument, start=start)
    failures = dict(earlier)
    for reason, replicates in not_fitted(title, data.instrument_name, fit).items():
        failures[reason] = replicates | failures.get(reason, False)
    return InstrumentModel(fit.score, fit.weight, fit.predictor, basis, failures)


# The equation that all four estimators solve: Σ g (Y − m − Xψ) = 0, with g = e (Z − p).
#
# m is a least-squares fit of Y − Xψ. The root is consistent if either p or m is right, whatever the
# index e. With effect modifiers, X and g have one column for each coefficient.

StandardErrors = Literal["naive", "sandwich"]


class OutcomeModel(NamedTuple):
    """The orthonormal basis in which m is fitted, and the weights of that fit, if any."""

    basis: Floats
    weights: Floats | None = None

    def residuals(self, targets: Floats) -> Floats:
        if self.weights is None:
            return targets - project(self.basis, targets)
        return targets - weighted_fit(self.basis, self.weights, self.weights * targets)

    def adjust(self, instruments: Floats) -> Floats:
        """The columns whose products with Y equal those of ``instruments`` with Y's residuals."""
        if self.weights is None:
            return self.residuals(instruments)
        return instruments - self.weights * weighted_fit(self.basis, self.weights, instruments)


def solve(
    design: Design,
    index: Floats,
    instrument: InstrumentModel,
    outcome: OutcomeModel,
    *,
    se: StandardErrors,
    passes: int | None = None,
    failures: Failures | None = None,
) -> Estimates:
    """Find ψ exactly, or by ``passes`` rounds of fitting m and then ψ, starting from TSLS."""
    data = design.shared(variables)
    failures = instrument.failures | (failures or {})
    index = for_each_effect(data, index)
    g = index * instrument.residual
    partialled = outcome.residuals(data.responses)
    moments = cross(g, partialled)
    naive_bread = inverse_or_nan(cross(g, data.responses[:, :-1]))
    if passes is None:
        effects = _root(moments)
    else:
        failures |= design.shared(exposure_by_arm).failures
        effects = _root(design.shared(two_stage_moments))
        for _ in range(passes):
            effects = effects + naive_bread @ (moments[:, :, -1:] - moments[:, :, :-1] @ effects)
    residual = _contrast(effects) @ partialled

    @np.errstate(all="ignore")
    def stacked() -> Scores:
        rows = outcome.adjust(g) * residual - _instrument_scores(instrument, index * residual)
        return Scores(inverse_or_nan(moments[:, :, :-1]), rows)

    own = Scores(naive_bread, g * residual) if se == "naive" else stacked()
    covariance = _covariance(own)
    errors = np.sqrt(covariance.diagonal(axis1=1, axis2=2))
    variance = Variance(lambda: covariance, stacked if passes is None else lambda: own)
    estimate = effects[:, :, 0]
    unsolved = ~np.isfinite((estimate + errors).sum(axis=1))
    failures[f"instrument '{data.instrument_name}' does not identify the effect"] = unsolved
    terms = design.model.endogenous
    return wald(terms, estimate, errors, design.level, failures=failures, variance=variance)


def _root(moments: Floats) -> Floats:
    return inverse_or_nan(moments[:, :, :-1]) @ moments[:, :, -1:]


def _contrast(effects: Floats) -> Floats:
    """The row (−ψ, 1), which turns the columns (X, Y) into Y − Xψ."""
    return np.concatenate([-effects, np.ones((len(effects), 1, 1))], axis=1).swapaxes(1, 2)


def _instrument_scores(model: InstrumentModel, sensitivity: Floats) -> Floats | float:
    """What each row takes from the equation through its part in the fit of p."""
    if model.basis is None:
        return 0.0
    return model.residual * weighted_fit(model.basis, model.variance, model.variance * sensitivity)


def _covariance(scores: Scores) -> Floats:
    """The sample covariance of the influence function, over n."""
    rows, n = scores.rows, scores.rows.shape[2]
    sums = rows.sum(axis=2, keepdims=True)
    meat = (cross(rows, rows) - cross(sums, sums) / n) * n / (n - 1)
    return sandwich(scores.bread, meat)


# The four estimators, each a choice of index e, instrument model p and outcome model m.
#
# ``probability`` is the known chance that the instrument is 1, which replaces its logistic
# regression on the covariates C. ``passes`` stops after that many rounds from the TSLS estimate,
# instead of solving the equation. ``se="naive"`` takes p and m as known, and ``"sandwich"`` allows
# for their estimation.
#
# With effect modifiers, each coefficient has an equation whose index is e times its modifier. The
# extended models then hold the products of all those indices with C.

Probability = Annotated[float, Field(gt=0, lt=1)] | None
Passes = Annotated[int, Field(ge=1, le=1000)] | None

_double_robust = partial(
    method,
    one_binary_instrument,
    one_exposure,
    terms=endogenous_terms,
    permutations=False,
    sandwich="scores",
    robust="hc0",
    clustered="cr1",
    no_variance=ratio_without_covariates,
)


@_double_robust(sandwich_needs_full_solve)
def loc_eff(
    design: Design,
    *,
    probability: Probability = None,
    passes: Passes = None,
    se: StandardErrors = "naive",
) -> Estimates:
    """The locally efficient double-robust IV estimator.

    e = Cα, where α holds the coefficients of ZC in the regression of X on (C, ZC), and m is the
    least-squares fit on C.
    """
    with np.errstate(all="ignore"):
        arms = design.shared(exposure_by_arm)
        instrument = design.shared(instrument_model, probability)
        outcome = OutcomeModel(design.shared(variables).covariates)
        return solve(
            design, arms.effect, instrument, outcome, se=se, passes=passes, failures=arms.failures
        )


@_double_robust(sandwich_needs_full_solve)
def eem(
    design: Design,
    *,
    probability: Probability = None,
    passes: Passes = None,
    se: StandardErrors = "naive",
) -> Estimates:
    """Double-robust IV by empirical efficiency maximisation.

    e = Cα, where α comes from the regression of X on (Z − p)C alone, and m is the fit on C with
    weights e²(Z − p)². With effect modifiers the weights are summed over the equations, taken in
    an orthonormal basis, so that the modifiers' origins and units do not matter.
    """
    with np.errstate(all="ignore"):
        index = design.shared(efficient_index, probability)
        instrument = design.shared(instrument_model, probability)
        data = design.shared(variables)
        squares = (for_each_effect(data, index) * instrument.residual) ** 2
        outcome = OutcomeModel(data.covariates, squares.sum(axis=1, keepdims=True))
        return solve(design, index, instrument, outcome, se=se, passes=passes)


@_double_robust()
def br_beta(
    design: Design, *, probability: Probability = None, se: StandardErrors = "naive"
) -> Estimates:
    """Bias-reduced double-robust IV, with an extended outcome model.

    m is the fit on (C, e p(1 − p) C), which makes the estimate insensitive to small errors in p.
    The index is that of `eem`, fitted again after its products with C have joined the model for p.
    """
    with np.errstate(all="ignore"):
        index, extended = design.shared(extended_index, probability)
        instrument = design.shared(instrument_model, probability)
        data = design.shared(variables)
        products = times_covariates(data, index * instrument.variance)
        outcome = OutcomeModel(orthonormalise(data.covariates, products).basis)
        return solve(design, index, instrument, outcome, se=se, failures=extended.failures)


@_double_robust()
def br_gamma(
    design: Design, *, probability: Probability = None, se: StandardErrors = "naive"
) -> Estimates:
    """Bias-reduced double-robust IV, with an extended instrument model.

    p is the logistic fit on (C, eC), with the index of `br_beta`. Then Σ e(Z − p)C = 0, so m drops
    out of the estimate. For the standard error, m is the fit on C with weights p(1 − p).
    """
    with np.errstate(all="ignore"):
        index, _ = design.shared(extended_index, probability)
        instrument = design.shared(extended_model, probability)
        outcome = OutcomeModel(design.shared(variables).covariates, instrument.variance)
        return solve(design, index, instrument, outcome, se=se)
