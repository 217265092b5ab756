"""The four estimators, each a choice of index e, instrument model p and outcome model m.

``probability`` is the known chance that the instrument is 1, which replaces its logistic
regression on the covariates C. ``passes`` stops after that many rounds from the TSLS estimate,
instead of solving the equation. ``se="naive"`` takes p and m as known, and ``"sandwich"`` allows
for their estimation.

With effect modifiers, each coefficient has an equation whose index is e times its modifier. The
extended models then hold the products of all those indices with C.
"""

from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.estimators.design import Design
from simstudy.estimators.double_robust.equation import OutcomeModel, StandardErrors, solve
from simstudy.estimators.double_robust.roles import (
    one_binary_instrument,
    one_exposure,
    ratio_without_covariates,
    sandwich_needs_full_solve,
)
from simstudy.estimators.double_robust.working_models import (
    efficient_index,
    exposure_by_arm,
    extended_index,
    extended_model,
    for_each_effect,
    instrument_model,
    times_covariates,
    variables,
)
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.method import endogenous_terms, method
from simstudy.numerics.algebra.projection import orthonormalise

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
