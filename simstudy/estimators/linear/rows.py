"""What needs each subject's own row: residuals, and the scores behind robust standard errors.

Each is a combination of the design's columns, with multiples that come from its triangular factor.
"""

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, Scores, Variance
from simstudy.estimators.inference.sums import combine, transposed
from simstudy.estimators.linear.factor import factorise
from simstudy.estimators.linear.transform import root_weights
from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import kernel
from simstudy.numerics.linear_algebra import invert_lower
from simstudy.numerics.projection import inverse_or_nan


def to_basis(design: Design) -> Floats:
    """The multiples that make the first-stage columns orthonormal. Use ``design.shared``."""
    factor = design.shared(factorise)
    return _inverted(factor.lower[:, : factor.predictors, : factor.predictors].copy())


def first_stage_basis(design: Design) -> Floats:
    """Orthonormal: the exogenous columns, then the instruments. Use ``design.shared``."""
    return combine(design.shared(to_basis), design.columns)


def to_residuals(design: Design, estimate: Floats) -> Floats:
    """The multiples that give y − Xβ, as (replicate, 1, column)."""
    w, z = len(design.model.exogenous), len(design.model.instruments)
    multiples = np.zeros((design.replicates, 1, len(design.model.columns)))
    multiples[:, 0, :w], multiples[:, 0, w + z : -1] = -estimate[:, :w], -estimate[:, w:]
    multiples[:, 0, -1] = 1
    return multiples


def to_first_stage_residuals(design: Design) -> Floats:
    """(replicate, endogenous, column)."""
    factor = design.shared(factorise)
    p, size = factor.predictors, factor.lower.shape[1]
    multiples = np.tile(np.eye(size)[p:-1], (design.replicates, 1, 1))
    multiples[:, :, :p] = -factor.lower[:, p:-1, :p] @ design.shared(to_basis)
    return multiples


def fitted_rows(design: Design) -> Floats:
    """The exogenous columns' basis, then what the instruments add to each endogenous column."""
    factor, multiples = design.shared(factorise), design.shared(to_basis)
    if not design.model.endogenous:
        return combine(multiples[:, : factor.exogenous], design.columns)
    added = factor.explained[:, :-1] @ multiples[:, factor.exogenous :]
    return combine(np.concatenate([multiples[:, : factor.exogenous], added], 1), design.columns)


def bread(design: Design, moments: Floats) -> Floats:
    """For rows like `fitted_rows`, whose last ones have these products with X."""
    factor, k = design.shared(factorise), len(design.model.regressors)
    w = factor.exogenous
    out = np.zeros((design.replicates, k, k))
    out[:, :w, :w] = transposed(design.shared(to_basis)[:, :w, :w])
    if k > w:
        out[:, w:, w:] = inverse_or_nan(moments)
        slopes = out[:, :w, :w] @ transposed(factor.lower[:, factor.predictors : -1, :w])
        out[:, :w, w:] = -slopes @ out[:, w:, w:]
    return out


def k_class_moments(design: Design, kappa: Floats | float) -> Floats:
    """X'(I − κM)X for the endogenous columns, net of the exogenous ones."""
    factor = design.shared(factorise)
    explained, unexplained = factor.explained[:, :-1], factor.unexplained[:, :-1, :-1]
    kept = 1 - np.reshape(kappa, (-1, 1, 1))
    return explained @ transposed(explained) + kept * (unexplained @ transposed(unexplained))


def unit_covariance(design: Design, kappa: Floats | float) -> Floats:
    """(X'(I − κM)X)⁻¹."""
    w, moments = len(design.model.exogenous), k_class_moments(design, kappa)
    outer = bread(design, moments)
    return outer[:, :, :w] @ transposed(outer[:, :, :w]) + (
        outer[:, :, w:] @ moments @ transposed(outer[:, :, w:])
    )


def k_class_variance(design: Design, fit: Estimates, kappa: Floats | float) -> Variance:
    """The scores use the first stage's fitted values, whatever κ is."""

    def covariance() -> Floats:
        assert fit.se is not None
        unit = unit_covariance(design, kappa)
        return unit * (fit.se[:, -1] ** 2 / unit[:, -1, -1])[:, None, None]

    def scores() -> Scores:
        assert fit.estimate is not None
        return Scores(
            bread(design, k_class_moments(design, kappa)),
            design.shared(fitted_rows),
            combine(to_residuals(design, fit.estimate), design.columns)[:, 0],
            root_weights(design),
        )

    return Variance(covariance, scores)


@kernel
def _inverted(triangles: Floats) -> Floats:
    """Without pivoting, so that columns of any scale keep their digits."""
    for replicate in range(len(triangles)):
        invert_lower(triangles[replicate], triangles.shape[1])
    return triangles
