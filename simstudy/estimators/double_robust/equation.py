"""The equation that all four estimators solve: Σ g (Y − m − Xψ) = 0, with g = e (Z − p).

m is a least-squares fit of Y − Xψ. The root is consistent if either p or m is right, whatever the
index e. With effect modifiers, X and g have one column for each coefficient.
"""

from typing import Literal, NamedTuple

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.double_robust.working_models import (
    Failures,
    InstrumentModel,
    exposure_by_arm,
    for_each_effect,
    two_stage_moments,
    variables,
)
from simstudy.estimators.estimates import Estimates, Scores, Variance, wald
from simstudy.numerics.algebra.projection import (
    cross,
    inverse_or_nan,
    project,
    sandwich,
    weighted_fit,
)
from simstudy.numerics.arrays import Floats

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
    """What each subject takes from the equation through its part in the fit of p."""
    if model.basis is None:
        return 0.0
    return model.residual * weighted_fit(model.basis, model.variance, model.variance * sensitivity)


def _covariance(scores: Scores) -> Floats:
    """The sample covariance of the influence function, over n."""
    rows, n = scores.rows, scores.rows.shape[2]
    sums = rows.sum(axis=2, keepdims=True)
    meat = (cross(rows, rows) - cross(sums, sums) / n) * n / (n - 1)
    return sandwich(scores.bread, meat)
