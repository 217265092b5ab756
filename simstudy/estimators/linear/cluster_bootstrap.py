"""Bootstraps of least squares from each cluster's X'X and X'u, which never return to the rows.

They draw the resamples that refitting would. X is in an orthonormal basis, and the kernels work on
many resamples side by side, so that their inner loops vectorise.
"""

from collections.abc import Callable

import numpy as np

from simstudy.estimators.linear.factor import transformed
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.estimators.linear.residuals import k_class_variance
from simstudy.inference.bootstrap import Draws, is_joint
from simstudy.inference.design import Design, without_instruments
from simstudy.inference.estimates import Estimates, Variance, usable_estimate
from simstudy.inference.groups import units_of
from simstudy.inference.hypothesis import read_hypothesis
from simstudy.inference.options import CLUSTER_ERRORS, MULTIPLIERS, ROW_ERRORS, InferencePlan
from simstudy.inference.resampling import draw_multipliers, draw_units, sampling_units, streams
from simstudy.inference.sandwich import Sandwich
from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.jit import helper_kernel, kernel
from simstudy.numerics.linear_algebra import cholesky, combine, solve_factored
from simstudy.numerics.random import next_word, start_stream

# The whole sample's X'X is the identity, so a resample's with a smaller pivot is singular.
_LEAST_PIVOT = 1e-5
_SIDE_BY_SIDE = 32_768


def term_contrasts(design: Design, plan: InferencePlan) -> Floats:
    """The contrasts that are reported: each coefficient, and then any single hypothesis."""
    terms = transformed(design).model.regressors
    tested = read_hypothesis(plan.test, terms, design.model).contrasts if plan.test else ()
    return np.vstack([np.eye(len(terms)), *(tested if len(tested) == 1 else ())])


@np.errstate(all="ignore")
def pairs_by_cluster_sums(design: Design, whole: Estimates, plan: InferencePlan) -> Draws | None:
    """The cluster bootstrap's draws, or None if they need the rows."""
    design, studentised = without_instruments(design), plan.interval == "t"
    if design.cluster is None or design.absorb is not None or is_joint(whole):
        return None
    if studentised and plan.se not in ("cr0", "cr1", "cr1s"):
        return None
    sandwich = Sandwich(design, _variance(design), plan)
    bread, basis, residuals, _ = sandwich.scores
    assert residuals is not None
    clusters, units, k = units_of(design), design.shared(sampling_units), basis.shape[1]
    factors = [*basis.swapaxes(0, 1), residuals]
    sums = np.stack([clusters.product_sums(basis, factor) for factor in factors], axis=1)
    contrasts, places = np.unique(term_contrasts(design, plan), axis=0, return_inverse=True)
    along, places = np.ascontiguousarray(contrasts @ bread), places.ravel()
    errors = np.zeros((design.replicates, along.shape[1], plan.bootstrap))
    variances = np.zeros_like(errors) if studentised else errors[:, :0].copy()
    sizes = np.zeros((design.replicates, 1, plan.bootstrap))
    drawn = streams(design, "bootstrap"), units.counts, units.starts, units.order, units.bounds
    _pairs(*drawn, sums, along, errors, variances, sizes)
    estimate = np.where(sizes > k, usable_estimate(whole)[:, :, None] + errors[:, places], np.nan)
    if not studentised:
        return Draws(estimate)
    variances *= sandwich.scale(clusters.counts)
    if plan.se == "cr1s":
        n = design.counts[:, None, None]
        variances *= (sizes - 1) / (sizes - k) * (n - k) / (n - 1)
    return Draws(estimate, np.sqrt(variances)[:, places])


def wild_by_cluster_sums(
    design: Design, plan: InferencePlan
) -> Callable[[Floats, Floats], Floats] | None:
    """A function from a contrast and a column to the five numbers of each wild resample.

    Those are, for the fit's residuals plus t times the column, the contrast's error a + bt and
    its variance c + 2dt + et². None if they need the rows.
    """
    if design.cluster is not None:
        suits = plan.se in CLUSTER_ERRORS
    else:
        suits = plan.se in ROW_ERRORS and design.absorb is None
    if not suits:
        return None
    sandwich = Sandwich(design, _variance(design), plan)
    _, rows, residuals, _ = sandwich.scores
    basis, units = sandwich.basis(), sandwich.units
    if sandwich.failures or residuals is None:
        return None

    def curves(along: Floats, column: Floats) -> Floats:
        corrected = combine(along, sandwich.rows)
        stacked = np.concatenate([combine(along, rows), corrected, basis], axis=1)
        sums = np.stack([units.product_sums(stacked, each) for each in (residuals, column)], axis=1)
        out = np.zeros((design.replicates, 5, plan.bootstrap))
        law, reach = MULTIPLIERS.index(plan.multipliers), units.product_sums(basis, corrected[:, 0])
        _wild(streams(design, "wild"), law, units.counts, sums, reach, out)
        out[:, 2:] *= sandwich.scale(units.counts)
        return out

    return curves


def _variance(design: Design) -> Variance:
    data = transformed(design)
    return k_class_variance(data, data.shared(fixed_kappa, 0.0), 0.0)


@helper_kernel
def _add(target: Floats, multiple: float, source: Floats) -> None:
    for lane in range(len(target)):
        target[lane] += multiple * source[lane]


@helper_kernel
def _add_products(target: Floats, left: Floats, right: Floats) -> None:
    for lane in range(len(target)):
        target[lane] += left[lane] * right[lane]


@helper_kernel
def _fill(target: Floats, value: float) -> None:
    for lane in range(len(target)):
        target[lane] = value


@kernel
def _pairs(
    keys: Words,
    counts: Integers,
    starts: Integers,
    order: Integers,
    bounds: Integers,
    sums: Floats,
    along: Floats,
    errors: Floats,
    variances: Floats,
    sizes: Floats,
) -> None:
    """Fit the resamples. ``sums`` has each cluster's X'X in k rows, and X'u in the last."""
    k, terms, resamples = sums.shape[2], along.shape[1], errors.shape[2]
    state, picks = np.empty(4, dtype=np.uint64), np.empty(order.shape[1], dtype=np.int64)
    matrix, vector, drawn = np.empty((k, k)), np.empty(k), np.empty(len(picks))
    step = max(_SIDE_BY_SIDE // max(order.shape[1], k * k), 8)
    for r in range(len(sums)):
        for first in range(0, resamples, step):
            lanes = min(step, resamples - first)
            times, totals = np.zeros((counts[r], lanes)), np.zeros((k + 1, k, lanes))
            solved, space = np.empty((terms + 1, k, lanes)), np.empty((k + 2, lanes))
            _count_picks(state, keys[r], first, order[r], bounds[r], drawn, picks, times)
            for g in range(counts[r]):
                _add(sizes[r, 0, first : first + lanes], starts[r, g + 1] - starts[r, g], times[g])
                for i in range(k + 1):
                    for j in range(min(i + 1, k)):
                        _add(totals[i, j], sums[r, i, j, g], times[g])
            _solve_lanes(totals, along[r, : variances.shape[1]], matrix, vector, solved)
            for term in range(terms):
                for j in range(k):
                    _add(errors[r, term, first : first + lanes], along[r, term, j], solved[0, j])
            for g in range(counts[r] if variances.shape[1] else 0):
                for i in range(k):
                    _fill(space[i], sums[r, k, i, g])
                    for j in range(k):
                        _add(space[i], -sums[r, i, j, g], solved[0, j])
                for term in range(terms):
                    _fill(space[k], 0.0)
                    _fill(space[k + 1], 0.0)
                    for i in range(k):
                        _add_products(space[k], solved[term + 1, i], space[i])
                    _add_products(space[k + 1], space[k], times[g])
                    _add_products(variances[r, term, first : first + lanes], space[k], space[k + 1])


@helper_kernel
def _count_picks(
    state: Words,
    key: Words,
    first: int,
    order: Integers,
    bounds: Integers,
    space: Floats,
    picks: Integers,
    times: Floats,
) -> None:
    for lane in range(times.shape[1]):
        start_stream(state, key, first + lane)
        next_word(state)
        draw_units(state, order, bounds, space, picks)
        for at in range(len(times)):
            times[picks[at], lane] += 1


@helper_kernel
def _solve_lanes(
    totals: Floats, along: Floats, matrix: Floats, vector: Floats, out: Floats
) -> None:
    """Each resample's (X'X)⁻¹ times X'u, and then times each contrast."""
    k = len(vector)
    for lane in range(out.shape[2]):
        for i in range(k):
            for j in range(i + 1):
                matrix[i, j] = totals[i, j, lane]
        is_regular = cholesky(matrix, k, 0.0) == k
        for i in range(k):
            is_regular &= matrix[i, i] > _LEAST_PIVOT
        for target in range(len(along) + 1):
            for i in range(k):
                vector[i] = along[target - 1, i] if target else totals[k, i, lane]
            solve_factored(matrix, k, vector)
            for i in range(k):
                out[target, i, lane] = vector[i] if is_regular else np.nan


@kernel
def _wild(
    keys: Words, law: int, counts: Integers, sums: Floats, reach: Floats, out: Floats
) -> None:
    """``sums`` has each cluster's products of both kinds of error with the contrast's row, that
    row corrected for leverage, and the basis. ``reach`` has those of the corrected row and basis.
    """
    m, resamples = reach.shape[1], out.shape[2]
    state, drawn = np.empty(4, dtype=np.uint64), np.empty(reach.shape[2])
    step = max(_SIDE_BY_SIDE // reach.shape[2], 8)
    for r in range(len(out)):
        for first in range(0, resamples, step):
            lanes = min(step, resamples - first)
            multipliers, totals = np.empty((counts[r], lanes)), np.zeros((2, m, lanes))
            scores, last = np.empty((2, lanes)), first + lanes
            _draw_lanes(state, keys[r], first, law, drawn[: counts[r]], multipliers)
            for g in range(counts[r]):
                for kind in range(2):
                    _add(out[r, kind, first:last], sums[r, kind, 0, g], multipliers[g])
                    for j in range(m):
                        _add(totals[kind, j], sums[r, kind, 2 + j, g], multipliers[g])
            _add_variances(sums[r], reach[r], multipliers, totals, scores, out[r], first)


@helper_kernel
def _draw_lanes(state: Words, key: Words, first: int, law: int, drawn: Floats, out: Floats) -> None:
    for lane in range(out.shape[1]):
        draw_multipliers(state, key, first + lane, law, drawn)
        for g in range(len(drawn)):
            out[g, lane] = drawn[g]


@helper_kernel
def _add_variances(
    sums: Floats,
    reach: Floats,
    multipliers: Floats,
    totals: Floats,
    scores: Floats,
    out: Floats,
    first: int,
) -> None:
    """Sum the products of each cluster's two scores, net of what the refit takes from them."""
    own, other = scores[0], scores[1]
    squares, mixed, others = out[2, first:], out[3, first:], out[4, first:]
    for g in range(len(multipliers)):
        a, b = sums[0, 1, g], sums[1, 1, g]
        for lane in range(len(own)):
            own[lane], other[lane] = a * multipliers[g, lane], b * multipliers[g, lane]
        for j in range(len(reach)):
            _add(own, -reach[j, g], totals[0, j])
            _add(other, -reach[j, g], totals[1, j])
        for lane in range(len(own)):
            a, b = own[lane], other[lane]
            squares[lane] += a * a
            mixed[lane] += a * b
            others[lane] += b * b
