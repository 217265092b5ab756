"""Censored data sets, checked and centred once for every method that fits them."""

from dataclasses import dataclass

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import any_of
from simstudy.numerics.algebra.linear_algebra import SINGULAR, cholesky
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import kernel


@dataclass(frozen=True, eq=False)
class CensoredData:
    """A batch of data sets. Nothing in the rows of an unusable replicate has a meaning.

    Attributes
    ----------
    columns
        (replicate, column, subject): the design's, with one last column for the outcome, which
        holds the recorded time or an interval's midpoint.
    lower, upper
        (replicate, subject): the outcome's bounds.
    centre
        (replicate, column): what was taken from each column and from the bounds. It is zero for
        the intercept, and throughout a model without one.
    gram
        (replicate, column, column): the cross-products of ``columns``.
    """

    columns: Floats
    lower: Floats
    upper: Floats
    centre: Floats
    gram: Floats
    failures: dict[str, Booleans]
    usable: Booleans


def censored_data(design: Design) -> CensoredData:
    """Check and centre a batch. Call it through ``design.shared``."""
    lower, upper = design.bounds
    predictors = design.columns[:, : -len(design.model.outcome)]
    with np.errstate(all="ignore"):
        columns = np.concatenate([predictors, _recorded(lower, upper)[:, None]], axis=1)
        centre = np.zeros(columns.shape[:2])
        if design.model.has_intercept and design.n:
            centre[:, 1:] = columns[:, 1:].mean(axis=2)
        columns -= centre[:, :, None]
        gram = columns @ columns.transpose(0, 2, 1)
        failures = _failures(design, gram)
        lower, upper = lower - centre[:, -1:], upper - centre[:, -1:]
    usable = ~any_of(failures, design.replicates)
    return CensoredData(columns, lower, upper, centre, gram, failures, usable)


def uncentre(centre: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Coefficients and standard errors for the original columns, from those for centred ones."""
    to_intercept = -centre[:, :-1]
    to_intercept[:, 0] = 1
    variance = np.einsum("rjj->rj", covariance).copy()
    variance[:, 0] = ((covariance * to_intercept[:, None]).sum(axis=2) * to_intercept).sum(axis=1)
    estimate = estimate.copy()
    estimate[:, 0] = (estimate * to_intercept).sum(axis=1) + centre[:, -1]
    return estimate, np.sqrt(variance)


def _recorded(lower: Floats, upper: Floats) -> Floats:
    """The finite bound or the midpoint; the others' mean where both ends are open."""
    open_below, open_above = lower == -np.inf, upper == np.inf
    recorded = np.where(open_above, lower, np.where(open_below, upper, (lower + upper) / 2))
    unknown = open_below & open_above
    if not unknown.any():
        return recorded
    known_total = np.where(unknown, 0, recorded).sum(axis=1, keepdims=True)
    return np.where(unknown, known_total / (~unknown).sum(axis=1, keepdims=True), recorded)


def _failures(design: Design, gram: Floats) -> dict[str, Booleans]:
    lower, upper = design.bounds
    names = design.model.columns[: -len(design.model.outcome)]
    rank = _ranks(gram)
    too_few = np.full(design.replicates, design.n <= len(names))
    return {
        f"too few subjects: the model needs at least {len(names) + 1}": too_few,
        "a lower bound is above its upper bound": (lower > upper).any(axis=1),
        "no events: every outcome is right-censored": (upper == np.inf).all(axis=1),
        "no events: every outcome is left-censored": (lower == -np.inf).all(axis=1),
        "the data hold a missing or infinite value": ~np.isfinite(gram).all(axis=(1, 2)),
        **{
            f"{name} is constant or collinear with the columns before it": rank == position
            for position, name in enumerate(names)
        },
        "the recorded outcomes are constant or fitted exactly": rank == len(names),
    }


@kernel
def _ranks(gram: Floats) -> Integers:
    """How many leading columns of each data set are linearly independent."""
    factors = gram.copy()
    ranks = np.empty(len(gram), dtype=np.int64)
    for replicate in range(len(gram)):
        ranks[replicate] = cholesky(factors[replicate], gram.shape[1], SINGULAR)
    return ranks
