"""Draws of missing values from a linear or a multinomial logistic regression on the predictors."""

import math

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.jit import kernel
from simstudy.numerics.linear_algebra import (
    SINGULAR,
    add_multiple,
    cholesky,
    dot,
    solve_factored,
    solve_transposed,
)
from simstudy.numerics.newton import (
    NewtonWorkspace,
    advance,
    begin,
    finish,
    search_in_kernel,
    weighted_dot,
)
from simstudy.numerics.random import exponential, gamma, normal, uniform

# Draws of a numeric variable from its linear regression on the predictors.
#
# Arrays are (data set, …, row). ``observed`` is 1 or 0, and a ``target`` is 0 in its gaps.
# ``streams`` is (data set, copy, word), and each kernel fills the gaps of ``out``, which is (data
# set, copy, row). The models are those of van Buuren (2018), sections 3.2 and 3.4.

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
    """Fill in every row's prediction, with normal noise in the gaps if ``noisy``."""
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
    """Fill the gaps with observed values, drawn at random."""
    rows = np.empty(target.shape[1], dtype=np.int64)
    for b in range(len(target)):
        count = list_rows(observed[b], rows)
        for copy in range(out.shape[1]):
            for at in range(count, len(rows)):
                out[b, copy, rows[at]] = target[b, rows[int(uniform(streams[b, copy]) * count)]]


# Draws of a variable with few values from its multinomial logistic regression.
#
# The arrays are those of `linear`. A few light pseudo-observations of every category, about the
# predictors' mean, keep the fit finite under perfect prediction (White, Daniel and Royston 2010).

# The squared length of a step, in standard errors, at which the search ends.
_TOLERANCE = 1e-4
_PSEUDO_SDS = 0.5


@kernel
def draw_categories(
    bases: Floats,
    ranks: Integers,
    target: Floats,
    observed: Floats,
    bootstrap: bool,
    streams: Words,
    out: Floats,
) -> None:
    """Draw the gaps' categories. Coefficients come from their posterior, or from a resample."""
    n = target.shape[1]
    rows, labels, values = np.empty(n, dtype=np.int64), np.empty(n, dtype=np.int64), np.empty(n)
    for b in range(len(bases)):
        rank, count = ranks[b], list_rows(observed[b], rows)
        k = _label(target[b], rows, count, labels, values)
        x, y, weights = _augmented(bases[b], rank, rows, count, labels, k)
        size = (k - 1) * rank
        fitted, drawn, search = np.zeros(size), np.empty(size), search_in_kernel(size, _TOLERANCE)
        _maximise(x, y, weights, fitted, search)
        chances = np.empty(k)
        for copy in range(out.shape[1]):
            stream = streams[b, copy]
            if bootstrap:
                for at in range(count):
                    weights[at] = 0.0
                for _ in range(count):
                    weights[int(uniform(stream) * count)] += 1
                for j in range(size):
                    drawn[j] = fitted[j]
                _maximise(x, y, weights, drawn, search)
            else:
                for j in range(size):
                    drawn[j] = normal(stream)
                solve_transposed(search.information, size, drawn)
                add_multiple(drawn, 1.0, fitted)
            for at in range(count, n):
                choice = _choose(stream, bases[b], rows[at], rank, drawn, chances)
                out[b, copy, rows[at]] = values[choice]


@kernel
def _label(target: Floats, rows: Integers, count: int, labels: Integers, values: Floats) -> int:
    """Number the categories as they first appear, so that their codes do not matter."""
    k = 0
    for at in range(count):
        values[k], label = target[rows[at]], 0
        while values[label] != values[k]:
            label += 1
        labels[at], k = label, max(k, label + 1)
    return k


@kernel
def _augmented(
    basis: Floats, rank: int, rows: Integers, count: int, labels: Integers, k: int
) -> tuple[Floats, Floats, Floats]:
    """The observed rows and then the pseudo-observations: predictors, indicators and weights."""
    total = count + 2 * rank * k
    x, y, weights = np.zeros((rank, total)), np.zeros((k, total)), np.empty(total)
    for at in range(count):
        y[labels[at], at] = weights[at] = 1.0
        for j in range(rank):
            x[j, at] = basis[j, rows[at]]
    sd = basis[0, 0]
    for at in range(count, total):
        pair = (at - count) // 2
        x[pair // k, at] = _PSEUDO_SDS * sd * (1 - 2 * (at % 2))
        x[0, at], y[pair % k, at], weights[at] = sd, 1.0, 1 / (2 * k)
    return x, y, weights


@kernel
def _maximise(x: Floats, y: Floats, weights: Floats, beta: Floats, search: NewtonWorkspace) -> None:
    """Move ``beta`` to the maximum. The search keeps the information's Cholesky factor."""
    rank, total = x.shape
    p, work = np.empty(y.shape), np.empty(total)
    score, information = search.score, search.information
    begin(search, beta, 1.0)
    while True:
        likelihood = _probabilities(x, y, weights, search.theta, p)
        for c in range(len(y) - 1):
            for i in range(total):
                work[i] = y[c + 1, i] - p[c + 1, i]
            for j in range(rank):
                score[c * rank + j] = weighted_dot(weights, work, x[j])
            for d in range(c + 1):
                for i in range(total):
                    work[i] = weights[i] * p[c + 1, i] * ((c == d) - p[d + 1, i])
                for j in range(rank):
                    for other in range(j + 1):
                        value = weighted_dot(work, x[j], x[other])
                        information[c * rank + j, d * rank + other] = value
                        information[c * rank + other, d * rank + j] = value
        if not advance(search, likelihood):
            break
    finish(search, beta)


@kernel
def _probabilities(x: Floats, y: Floats, weights: Floats, beta: Floats, p: Floats) -> float:
    """Fill ``p``, (category, row), and return the log-likelihood."""
    k, rank = len(y), len(x)
    for c in range(k):
        for i in range(len(weights)):
            p[c, i] = 0.0
        for j in range(rank if c else 0):
            add_multiple(p[c], beta[(c - 1) * rank + j], x[j])
    likelihood = 0.0
    for i in range(len(weights)):
        top = own = total = 0.0
        for c in range(k):
            top, own = max(top, p[c, i]), own + y[c, i] * p[c, i]
        for c in range(k):
            p[c, i] = math.exp(p[c, i] - top)
            total += p[c, i]
        for c in range(k):
            p[c, i] /= total
        likelihood += weights[i] * (own - top - math.log(total))
    return likelihood


@kernel
def _choose(stream: Words, basis: Floats, i: int, rank: int, beta: Floats, chances: Floats) -> int:
    top = total = 0.0
    for c in range(len(chances)):
        chances[c] = 0.0
        for j in range(rank if c else 0):
            chances[c] += beta[(c - 1) * rank + j] * basis[j, i]
        top = max(top, chances[c])
    for c in range(len(chances)):
        total += math.exp(chances[c] - top)
        chances[c] = total
    point, chosen = total * uniform(stream), 0
    for c in range(len(chances) - 1):
        chosen += chances[c] <= point
    return chosen
