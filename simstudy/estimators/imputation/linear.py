"""Draws of a numeric variable from its linear regression on the predictors.

Arrays are (data set, …, subject). ``observed`` is 1 or 0, and a ``target`` is 0 in its gaps.
``streams`` is (data set, copy, word), and each kernel fills the gaps of ``out``, which is
(data set, copy, subject). The models are those of van Buuren (2018), sections 3.2 and 3.4.
"""

import math

import numpy as np

from simstudy.numerics.algebra.linear_algebra import SINGULAR, cholesky, solve_factored
from simstudy.numerics.algebra.predictors import weighted_dot
from simstudy.numerics.algebra.projection import add_multiple, dot
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.draws.random import exponential, gamma, normal, uniform
from simstudy.numerics.jit import kernel

# Where a copy's coefficients come from.
ESTIMATED, POSTERIOR, BOOTSTRAP = range(3)

_DONORS = 5
# Shares of a sum of squares: below these, what is left of a column is rounding.
_ROUNDING, _UNEXPLAINED = 1e-26, 1e-8


@kernel
def orthonormalise_observed(
    columns: Floats, observed: Floats, needed: Floats, ranks: Integers, unseen: Booleans
) -> None:
    """Replace the first ``ranks`` columns by a basis that is orthonormal in the observed rows.

    The first column holds ones. One that is not finite is passed over, and so is one that those
    before it explain. It is ``unseen`` if they do not also explain it in the ``needed`` rows.
    """
    for b in range(len(columns)):
        basis, seen, rank = columns[b], observed[b], 0
        for j in range(len(basis)):
            own = basis[j]
            floor = _ROUNDING * dot(own, own)
            if not floor < math.inf:
                continue
            centred = 0.0
            for earlier in range(rank):
                add_multiple(own, -weighted_dot(seen, own, basis[earlier]), basis[earlier])
                if earlier == 0:
                    centred = weighted_dot(seen, own, own)
            left = weighted_dot(seen, own, own)
            if left > SINGULAR * centred + floor:
                scale, into = 1 / math.sqrt(left), basis[rank]
                for i in range(len(own)):
                    into[i] = own[i] * scale
                rank += 1
            else:
                unseen[b, j] = weighted_dot(needed[b], own, own) > _UNEXPLAINED * centred + floor
        ranks[b] = rank


@kernel
def draw_linear(
    bases: Floats,
    ranks: Integers,
    target: Floats,
    observed: Floats,
    source: int,
    noisy: bool,
    streams: Words,
    out: Floats,
) -> None:
    """Every row's prediction, with normal noise in the gaps if ``noisy``."""
    size, n = bases.shape[1:]
    estimated, drawn, gram = np.empty(size), np.empty(size), np.empty((size, size))
    residuals, weights, rows = np.empty(n), np.empty(n), np.empty(n, dtype=np.int64)
    for b in range(len(bases)):
        basis, rank, seen = bases[b], ranks[b], observed[b]
        count = list_rows(seen, rows)
        for i in range(n):
            residuals[i] = target[b, i]
        for j in range(rank):
            estimated[j] = weighted_dot(seen, residuals, basis[j])
            add_multiple(residuals, -estimated[j], basis[j])
        squares = weighted_dot(seen, residuals, residuals)
        # The divisor of van Buuren's algorithm 3.2, which is one less than the usual.
        divisor = max(count - rank - 1, 1)
        for copy in range(out.shape[1]):
            stream, values = streams[b, copy], out[b, copy]
            sd = math.sqrt(squares / divisor)
            if source == BOOTSTRAP:
                left = _refit(stream, basis, rank, residuals, rows, count, weights, gram, drawn)
                sd = math.sqrt(left / divisor)
            else:
                if source == POSTERIOR:
                    sd = math.sqrt(squares / (2 * gamma(stream, (divisor + 1) / 2)))
                for j in range(rank):
                    drawn[j] = sd * normal(stream) if source == POSTERIOR else 0.0
            for i in range(n):
                values[i] = 0.0
            for j in range(rank):
                add_multiple(values, estimated[j] + drawn[j], basis[j])
            for at in range(count, n if noisy else count):
                values[rows[at]] += sd * normal(stream)


@kernel
def list_rows(seen: Floats, rows: Integers) -> int:
    """Put the observed rows first, and return their number."""
    count, last = 0, len(seen)
    for i in range(len(seen)):
        if seen[i]:
            rows[count] = i
            count += 1
        else:
            last -= 1
            rows[last] = i
    return count


@kernel
def _refit(
    stream: Words,
    basis: Floats,
    rank: int,
    residuals: Floats,
    rows: Integers,
    count: int,
    weights: Floats,
    gram: Floats,
    change: Floats,
) -> float:
    """The change in the coefficients on a resample, and its residual sum of squares.

    If a resample loses a rare category, the Bayesian bootstrap's weights take its place.
    """
    for attempt in range(2):
        for i in range(len(weights)):
            weights[i] = 0.0
        for at in range(count):
            if attempt:
                weights[rows[at]] = exponential(stream)
            else:
                weights[rows[int(uniform(stream) * count)]] += 1
        for j in range(rank):
            change[j] = weighted_dot(weights, residuals, basis[j])
            for other in range(j + 1):
                gram[j, other] = weighted_dot(weights, basis[j], basis[other])
        if cholesky(gram, rank, _UNEXPLAINED) == rank:
            break
    solve_factored(gram, rank, change)
    squares = weighted_dot(weights, residuals, residuals)
    for j in range(rank):
        squares -= change[j] * weighted_dot(weights, residuals, basis[j])
    return max(squares, 0.0)


@kernel
def draw_donors(
    means: Floats, values: Floats, observed: Floats, streams: Words, out: Floats
) -> None:
    """Replace each gap's prediction by the value of one of the five donors nearest to it.

    ``means`` and ``values`` are the donors', sorted by the first. Donors that tie, as under
    discrete predictors, all have a chance. Their values are resampled for each copy, which
    carries the uncertainty of their mean into the spread between copies.
    """
    n = means.shape[1]
    first, ties, pool = np.empty(n, dtype=np.int64), np.empty(n, dtype=np.int64), np.empty(n)
    for b in range(len(means)):
        mean, count = means[b], round(dot(observed[b], observed[b]))
        close = 1e-9 * (mean[count - 1] - mean[0])
        for at in range(count):
            first[at] = first[at - 1] if at and mean[at] - mean[at - 1] <= close else at
            ties[first[at]] = at + 1 - first[at]
        for copy in range(out.shape[1]):
            stream, drawn = streams[b, copy], out[b, copy]
            for at in range(count):
                pool[at] = values[b, first[at] + int(uniform(stream) * ties[first[at]])]
            for i in range(n):
                if not observed[b, i]:
                    rank = int(uniform(stream) * min(_DONORS, count))
                    start = first[_nearest(mean, count, drawn[i], rank)]
                    drawn[i] = pool[start + int(uniform(stream) * ties[start])]


@kernel
def _nearest(ordered: Floats, count: int, value: float, rank: int) -> int:
    """The place of the element that is nearest to ``value`` but for ``rank`` others."""
    above, high = 0, count
    while above < high:
        middle = (above + high) // 2
        above, high = (middle + 1, high) if ordered[middle] < value else (above, middle)
    below, chosen = above - 1, 0
    for _ in range(rank + 1):
        if above == count or (below >= 0 and value - ordered[below] < ordered[above] - value):
            chosen, below = below, below - 1
        else:
            chosen, above = above, above + 1
    return chosen


@kernel
def draw_observed(target: Floats, observed: Floats, streams: Words, out: Floats) -> None:
    """Observed values, at random."""
    rows = np.empty(target.shape[1], dtype=np.int64)
    for b in range(len(target)):
        count = list_rows(observed[b], rows)
        for copy in range(out.shape[1]):
            for at in range(count, len(rows)):
                out[b, copy, rows[at]] = target[b, rows[int(uniform(streams[b, copy]) * count)]]
