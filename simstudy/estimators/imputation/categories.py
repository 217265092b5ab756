"""Draws of a variable with few values from its multinomial logistic regression.

The arrays are those of `linear`. A few light pseudo-observations of every category, about the
predictors' mean, keep the fit finite under perfect prediction (White, Daniel and Royston 2010).
"""

import math

import numpy as np

from simstudy.estimators.imputation.linear import list_rows
from simstudy.numerics.algebra.linear_algebra import solve_transposed
from simstudy.numerics.algebra.newton import Search, advance, begin, finish, search_in_kernel
from simstudy.numerics.algebra.predictors import weighted_dot
from simstudy.numerics.algebra.projection import add_multiple
from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.draws.random import normal, uniform
from simstudy.numerics.jit import kernel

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
    """Coefficients come from their approximate posterior, or from a fit to a resample."""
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
def _maximise(x: Floats, y: Floats, weights: Floats, beta: Floats, search: Search) -> None:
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
