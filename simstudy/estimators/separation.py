"""The limit of a likelihood that has no maximum, because some coefficients grow without bound.

Each row of such a model is a *comparison* x with a sign: its likelihood stays above zero only if
x'β stays finite (0), or else may go to +∞ (1) or to −∞ (−1). The comparisons that some direction
of β takes to infinity together are *separated*. They drop out in the limit, and the others decide
which coefficients are finite.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.estimators.complete_cases import only_rows
from simstudy.estimators.method import Options, Separation
from simstudy.estimators.survival.risk_sets import RiskSets, risk_sets
from simstudy.inference.design import INTERCEPT, Design
from simstudy.numerics.arrays import Booleans, Floats, Integers, violations
from simstudy.numerics.glm import GlmData, fit_glm
from simstudy.numerics.linear_algebra import linear_relations, orthonormalise
from simstudy.numerics.newton import CONVERGED

# A row with a smaller residual may be separated. Whether it is, is then decided exactly.
_PREDICTED = 1e-7


class Limit(NamedTuple):
    """The data whose fit is the limit, and the regressors' relations in them.

    Attributes
    ----------
    dependent
        (replicate, regressor): those that follow from the ones before them.
    ties
        (replicate, regressor, regressor): for each of these a combination that is zero.
    sides
        (replicate, row): 1 or −1 where a row's linear predictor is infinite, and else 0.
    """

    design: Design
    dependent: Booleans
    ties: Floats
    sides: Floats


def limit(design: Design, used: Booleans, separation: Separation, options: Options) -> Limit:
    """The `Limit` of the ``used`` rows. Where none is separated, no regressor is dependent."""
    names = design.model.regressors
    at = [design.model.columns.index(name) for name in names]
    if separation == "risk sets":
        return _cox_limit(only_rows(design, used), at, np.zeros(used.shape))
    columns = np.where(used[:, None], design.columns[:, at], 0.0)
    signs = np.where(used, separation(design, options), 0.0)
    separated, dependent, ties = _separated(columns, signs)
    return Limit(only_rows(design, used & ~separated), dependent, ties, signs * separated)


def _separated(columns: Floats, signs: Floats) -> tuple[Booleans, Booleans, Floats]:
    """The separated comparisons, and `Limit.dependent` and `Limit.ties` among the others.

    They are those that a logistic regression of the signs predicts perfectly. Its search stops
    when the clearest of them are, so it is repeated without these until it finds a maximum.
    """
    count, size, n = columns.shape
    response, kept, open_ = (signs + 1) / 2, np.asarray(columns.any(axis=1)), np.arange(count)
    while len(open_):
        weights, ones = kept[open_].astype(float), np.ones(len(open_))
        basis = orthonormalise(columns[open_] * weights[:, None]).basis
        sample = GlmData(basis, response[open_], weights, np.zeros((1, n)), np.full(len(open_), n))
        start = np.zeros((len(open_), size))
        fit = fit_glm("binomial", "logit", sample, start, units=ones, wanted=ones > 0)
        predicted = kept[open_] & (signs[open_] != 0) & (np.abs(fit.score) < _PREDICTED)
        predicted &= (fit.status != CONVERGED)[:, None]
        kept[open_] &= ~predicted
        open_ = open_[predicted.any(axis=1)]
    dependent, slopes = linear_relations(columns * kept[:, None])
    ties = slopes - np.eye(size) * dependent[:, None]
    separated = violations(ties, columns) & ~kept
    return separated, dependent & separated.any(axis=1, keepdims=True), ties


def _cox_limit(design: Design, at: list[int], sides: Floats) -> Limit:
    """The `Limit` of Cox's model, whose comparisons are an event's row minus one at risk.

    Those that remain link rows into strata.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    sets, count, n = design.shared(risk_sets)[0], design.replicates, design.n
    each = [_pairs(sets, r, size) for r, size in enumerate(design.counts)]
    pairs = np.zeros((3, count, max(1, *(own.shape[1] for own in each))), np.int64)
    for r, own in enumerate(each):
        pairs[:, r, : own.shape[1]] = own
    columns = design.columns[:, at]
    first, second = (np.take_along_axis(columns, rows[:, None], axis=2) for rows in pairs[:2])
    separated, dependent, ties = _separated(first - second, pairs[2].astype(float))
    if design.model.has_intercept:  # It is in no comparison, and has no coefficient.
        dependent[:, design.model.regressors.index(INTERCEPT)] = ties[:, 0] = False
    ends = (pairs[:2] + n * np.arange(count)[:, None])[:, ~separated]
    links = coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count * n, count * n))
    strata = connected_components(links, directed=False)[1].reshape(count, 1, n)
    strata = strata * design.present[:, None].astype(float)
    return Limit(replace(design, strata=strata), dependent, ties, sides)


def _pairs(sets: RiskSets, r: int, size: int) -> Integers:
    """(3, pair): an event's row, a row at risk then, and the sign. They imply all other pairs.

    Each row is compared with the last event at which it is at risk. The events before that follow
    in a chain, which has a gap wherever an event's row was not at risk at the event before.
    """
    places, strata, runs = np.arange(size), sets.strata[r], sets.ties[r]
    stops = strata[1 : strata[0] + 1]
    stop = stops[np.searchsorted(stops, places, side="right")]
    if sets.exits.shape[1]:
        stop = np.where(sets.exits[r, :size] < 0, stop, sets.exits[r, :size])
    # The last of a run of tied events stands for them all.
    edges = np.zeros(size + 1, np.int64)
    edges[runs[1 : 2 * runs[0] + 1 : 2]] += 1
    edges[runs[2 : 2 * runs[0] + 1 : 2] - 1] -= 1
    is_tied = edges.cumsum()[:size] > 0
    events = np.flatnonzero((sets.events[r, :size] > 0) & ~is_tied)
    last, end = np.searchsorted(events, places, side="right"), np.searchsorted(events, stop)
    at_risk = last < end
    gaps = 1 + np.flatnonzero(~at_risk[events[:-1]])
    low = np.searchsorted(gaps, last, side="right")
    counts = np.maximum(np.searchsorted(gaps, end) - low, 0)
    further = gaps[np.arange(counts.sum()) + np.repeat(low - counts.cumsum() + counts, counts)]
    rows = np.concatenate([places[at_risk], np.repeat(places, counts)])
    compared = events[np.concatenate([last[at_risk], further])]
    signs = np.concatenate([~is_tied[at_risk], np.ones(len(further), dtype=bool)])
    return np.stack([sets.order[r, compared], sets.order[r, rows], signs])
