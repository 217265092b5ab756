"""What needs each subject's own row: leverages, and the weights behind robust standard errors."""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.linear.factor import factorise
from simstudy.numerics.arrays import Floats
from simstudy.numerics.projection import cross, inverse_or_nan


class Rows(NamedTuple):
    """A design's projections. The first axis is the replicate, and the last the subject.

    Attributes
    ----------
    basis
        Orthonormal; it spans the exogenous columns W and then the instruments.
    exogenous_weights
        (W'W)⁻¹W'.
    slopes
        (replicate, exogenous, endogenous + 1): the coefficients of X and y on W.
    partialled
        The residuals of X and y on W.
    first_stage_residuals
        The residuals of X on W and the instruments.
    """

    basis: Floats
    exogenous_weights: Floats
    slopes: Floats
    partialled: Floats
    first_stage_residuals: Floats

    @property
    def endogenous(self) -> Floats:
        return self.partialled[:, :-1]

    def weights(self, endogenous_weights: Floats) -> Floats:
        """H such that β = Hy, given its rows for the endogenous regressors."""
        exogenous = self.exogenous_weights - self.slopes[:, :, :-1] @ endogenous_weights
        return np.concatenate([exogenous, endogenous_weights], axis=1)

    def residuals(self, estimate: Floats) -> Floats:
        """y − Xβ, as (replicate, 1, subject)."""
        effects = estimate[:, None, self.slopes.shape[1] :]
        return self.partialled[:, -1:] - effects @ self.endogenous


@np.errstate(all="ignore")
def project(design: Design) -> Rows:
    """Call it through ``design.shared``."""
    factor = design.shared(factorise)
    exogenous, predictors = factor.exogenous, factor.predictors
    # An upper triangle is inverted without pivoting, so columns of any scale keep their digits.
    inverse = np.linalg.inv(factor.lower[:, :predictors, :predictors].swapaxes(1, 2))
    basis = inverse.swapaxes(1, 2) @ design.columns[:, :predictors]
    on_exogenous = factor.lower[:, predictors:, :exogenous]
    partialled = design.columns[:, predictors:] - on_exogenous @ basis[:, :exogenous]
    return Rows(
        basis,
        inverse[:, :exogenous, :exogenous] @ basis[:, :exogenous],
        inverse[:, :exogenous, :exogenous] @ on_exogenous.swapaxes(1, 2),
        partialled,
        partialled[:, :-1] - factor.explained[:, :-1] @ basis[:, exogenous:],
    )


@np.errstate(all="ignore")
def robust_se(design: Design, estimate: Floats, kappa: Floats | float) -> Floats:
    """HC1 standard errors of a k-class fit, whose scores use the first stage's fitted values."""
    rows = design.shared(project)
    instruments = rows.endogenous - np.reshape(kappa, (-1, 1, 1)) * rows.first_stage_residuals
    bread = inverse_or_nan(cross(instruments, rows.endogenous))
    weights = rows.weights(bread @ (rows.endogenous - rows.first_stage_residuals))
    return standard_errors(weights, rows.residuals(estimate), robust=True)


def standard_errors(weights: Floats, residuals: Floats, *, robust: bool) -> Floats:
    """The root diagonal of H Ω H' n / (n − k), with Ω the squared residuals or their mean."""
    k, n = weights.shape[1:]
    squares = residuals**2 if robust else (residuals**2).mean(axis=2, keepdims=True)
    return np.sqrt((weights**2 * squares).sum(axis=2) * n / (n - k))
