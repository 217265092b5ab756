"""The fits that the double-robust estimators have in common. Call each through ``design.shared``.

C is the covariates, Z the instrument, X the exposure and p the probability that Z is 1. An index
is a linear function e = Cα that says how strongly the instrument moves a subject's exposure.
Every array is (replicate, column, subject).
"""

import math
from typing import NamedTuple

import numpy as np

from simstudy.estimators.binary_checks import not_binary, not_fitted
from simstudy.estimators.design import Design
from simstudy.estimators.double_robust.roles import as_products
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.numerics.algebra.projection import cross, orthonormalise, project, weighted_fit
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.glm.binary_regression import fit_binary

Failures = dict[str, Booleans]


class Variables(NamedTuple):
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


def variables(design: Design) -> Variables:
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
    return Variables(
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


def for_each_effect(data: Variables, index: Floats) -> Floats:
    """The index of each coefficient's equation: e, and e times each effect modifier."""
    return index if data.modifiers is None else index * data.modifiers


def times_covariates(data: Variables, index: Floats) -> Floats:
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


def _index(data: Variables, model: InstrumentModel) -> Floats:
    """Cα, with α from the regression of X on (Z − p)C alone."""
    x = data.responses[:, data.exposure, None]
    return weighted_fit(data.covariates, model.residual**2, model.residual * x)


def _logistic(
    data: Variables, title: str, basis: Floats, start: Floats | None, earlier: Failures
) -> InstrumentModel:
    fit = fit_binary(basis, data.instrument, start=start)
    failures = dict(earlier)
    for reason, replicates in not_fitted(title, data.instrument_name, fit).items():
        failures[reason] = replicates | failures.get(reason, False)
    return InstrumentModel(fit.score, fit.weight, fit.predictor, basis, failures)
