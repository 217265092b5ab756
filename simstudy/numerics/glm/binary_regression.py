"""Logit and probit models as a stage of another estimator, which needs each subject's score."""

from typing import NamedTuple

import numpy as np

from simstudy.numerics.algebra.newton import CONVERGED, DIVERGED
from simstudy.numerics.arrays import Booleans, Floats, for_kernels
from simstudy.numerics.glm.fitting import Sample, fit_glm


class BinaryFit(NamedTuple):
    """Subjects' values are (replicate, 1, subject), and mean nothing where the fit failed.

    Attributes
    ----------
    predictor
        The linear predictor η.
    score, weight
        The first derivative of a subject's log-likelihood in η, and minus the second. For the
        logit they are y − p and p(1 − p).
    separated
        The likelihood has no maximum, as the columns predict some responses perfectly.
    unfinished
        The search did not converge.
    """

    predictor: Floats
    score: Floats
    weight: Floats
    separated: Booleans
    unfinished: Booleans


def fit_binary(
    basis: Floats, response: Floats, *, start: Floats | None = None, probit: bool = False
) -> BinaryFit:
    """Regress a (replicate, 1, subject) response of zeros and ones on an orthonormal basis.

    The linear predictor moves from ``start`` within the span of the basis, so any part of
    ``start`` outside that span is an offset.
    """
    replicates, size, n = basis.shape
    sample = Sample(
        for_kernels(basis),
        for_kernels(response[:, 0]),
        np.ones((1, n)),
        np.zeros((1, n)) if start is None else for_kernels(start[:, 0]),
        np.full(replicates, n),
    )
    fit = fit_glm(
        "binomial",
        "probit" if probit else "logit",
        sample,
        np.zeros((replicates, size)),
        units=np.ones(replicates),
        wanted=np.ones(replicates, dtype=bool),
        observed=True,
    )
    predictor, score, weight = (rows[:, None] for rows in (fit.predictor, fit.score, fit.weight))
    separated = fit.status == DIVERGED
    return BinaryFit(predictor, score, weight, separated, ~separated & (fit.status != CONVERGED))
