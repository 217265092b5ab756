"""Newton's method with step halving, and the sums that it needs from a linear predictor."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats, Integers, for_kernels
from simstudy.numerics.jit import batch_kernel, helper_kernel, kernel, row_of
from simstudy.numerics.linear_algebra import (
    SINGULAR,
    add_multiple,
    cholesky,
    dot,
    invert_factored,
    solve_factored,
    weighted_products,
)

# Newton's method with step halving, which every likelihood here is maximised by.
#
# The caller keeps the loop, so that the solver is compiled once for all models::
#
#     begin(search, unit)
#     while advance(search, log_likelihood(search.theta, search.score, search.information)):
#         pass
#
# Progress is measured by the decrement, score' × step: the step's squared length in standard
# errors. It does not depend on how the parameters are scaled.

# A search is unstarted if its first point has no likelihood, or no information.
UNFINISHED, CONVERGED, DIVERGED, UNSTARTED = range(4)

_MOST_EVALUATIONS = 200
_ROUNDING = 1e-11
# Near a maximum the decrement shrinks quadratically. On the way to one at infinity it shrinks by
# a steady factor, near 1/e, because the standard errors grow without limit.
_NEAR = 1e-9
_STEADY_SHRINKAGE = 0.05
# After a decrement this small, whatever is left is rounding error.
_SETTLED = 1e-14
_LEAST_SHIFT = 1e-8

_STATUS, _UNIT, _BEST, _DECREMENT, _EVALUATIONS = range(5)


class NewtonWorkspace(NamedTuple):
    """The workspace of one search at a time.

    Attributes
    ----------
    theta
        The point at which to evaluate, and at last the maximum.
    score, information
        The caller fills in the gradient, and the lower triangle of minus the Hessian. Once the
        search has converged, ``information`` holds the Cholesky factor of that.
    spare
        A matrix that the caller may use while it evaluates.
    concave
        If not, the information is shifted where that is needed to make a step go uphill.
    tolerance
        The decrement at which to stop. The last step is still taken.
    longest
        The most that a step may change any parameter.
    """

    theta: Floats
    score: Floats
    information: Floats
    step: Floats
    spare: Floats
    state: Floats
    concave: bool
    tolerance: float
    longest: float


def new_search(
    size: int, *, concave: bool = True, tolerance: float = 1e-18, longest: float = math.inf
) -> NewtonWorkspace:
    (theta, score, step), (information, spare) = np.zeros((3, size)), np.zeros((2, size, size))
    return NewtonWorkspace(
        theta, score, information, step, spare, np.zeros(5), concave, tolerance, longest
    )


@kernel
def search_in_kernel(size: int, tolerance: float) -> NewtonWorkspace:
    """`new_search` for a concave likelihood whose size only a kernel knows."""
    theta, score, step = np.empty(size), np.empty(size), np.empty(size)
    information, spare = np.empty((size, size)), np.empty((size, size))
    return NewtonWorkspace(
        theta, score, information, step, spare, np.empty(5), True, tolerance, math.inf
    )


@helper_kernel
def begin(search: NewtonWorkspace, start: Floats, unit: float) -> None:
    """Start a search. ``unit`` is the log-likelihood's scale: 1, bar weights or a dispersion."""
    for j in range(len(search.theta)):
        search.theta[j] = start[j]
    state = search.state
    state[_STATUS], state[_UNIT], state[_EVALUATIONS] = UNFINISHED, unit, 0
    state[_BEST], state[_DECREMENT] = -math.inf, math.inf


@helper_kernel
def finish(search: NewtonWorkspace, theta: Floats) -> int:
    """Copy the last point into ``theta``, and return the status."""
    for j in range(len(search.theta)):
        theta[j] = search.theta[j]
    return int(search.state[_STATUS])


@helper_kernel
def invert_information(search: NewtonWorkspace, covariance: Floats) -> None:
    """Fill ``covariance`` with the inverse information of a search that has converged."""
    for j in range(len(covariance)):
        for k in range(j + 1):
            covariance[j, k] = search.information[j, k]
    invert_factored(covariance, len(covariance))


@helper_kernel
def advance(search: NewtonWorkspace, value: float) -> bool:
    """Given the log-likelihood at ``theta``, move that on. False means that the search is over."""
    theta, step, state, size = search.theta, search.step, search.state, len(search.theta)
    state[_EVALUATIONS] += 1
    is_first = state[_EVALUATIONS] == 1
    if state[_EVALUATIONS] > _MOST_EVALUATIONS:
        return False
    if is_first and not math.isfinite(value):
        state[_STATUS] = UNSTARTED
        return False
    if not value >= state[_BEST] - _ROUNDING * (abs(state[_BEST]) + state[_UNIT]):
        for j in range(size):
            step[j] /= 2
            theta[j] -= step[j]
        return True
    shift = _factorise(search)
    if math.isnan(shift):
        # In a concave likelihood, only weights that vanish can take away information.
        state[_STATUS] = UNSTARTED if is_first else DIVERGED if search.concave else UNFINISHED
        return False
    for j in range(size):
        step[j] = search.score[j]
    solve_factored(search.information, size, step)
    decrement, longest = 0.0, 0.0
    for j in range(size):
        decrement += step[j] * search.score[j] / state[_UNIT]
        longest = max(longest, abs(step[j]))
    for j in range(size):
        step[j] *= search.longest / longest if longest > search.longest else 1.0
        theta[j] += step[j]
    last, state[_DECREMENT], state[_BEST] = state[_DECREMENT], decrement, value
    if decrement < search.tolerance or (last < _SETTLED and decrement < _NEAR):
        state[_STATUS] = CONVERGED
    elif _STEADY_SHRINKAGE * last < decrement < min(last, _NEAR) and shift == 0:
        state[_STATUS] = DIVERGED
    return state[_STATUS] == UNFINISHED


@helper_kernel
def _factorise(search: NewtonWorkspace) -> float:
    """Return what was added to the diagonal of the information, or NaN if it has no factor."""
    matrix, kept, size = search.information, search.spare, len(search.theta)
    largest, shift, has_margin = 0.0, 0.0, True
    for j in range(size):
        for k in range(j + 1):
            kept[j, k] = matrix[j, k]
            largest = max(largest, abs(matrix[j, k]))
    for _ in range(64):
        if cholesky(matrix, size, SINGULAR) < size:
            if search.concave:
                break
            shift, has_margin = max(2 * shift, _LEAST_SHIFT * largest, 1e-300), False
        elif has_margin:
            return shift
        else:  # A shift that only just suffices would give a step without bound.
            shift, has_margin = 1.5 * shift, True
        for j in range(size):
            for k in range(j + 1):
                matrix[j, k] = kept[j, k] + (shift if j == k else 0.0)
    return math.nan


@helper_kernel
def predict(basis: Floats, offset: Floats, theta: Floats, predictor: Floats) -> None:
    for i in range(len(predictor)):
        predictor[i] = offset[i]
    for j in range(len(basis)):
        add_multiple(predictor, theta[j], basis[j])


@helper_kernel
def accumulate(basis: Floats, scores: Floats, weights: Floats, search: NewtonWorkspace) -> None:
    """The coefficients' score and information, from each row's in its linear predictor."""
    weighted_products(basis, weights, search.information)
    for j in range(len(basis)):
        search.score[j] = dot(scores, basis[j])


@helper_kernel
def weighted_dot(weights: Floats, left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i] * left[i] * right[i]
    return total


def coordinates(basis: Floats, values: Floats, sizes: Integers) -> Floats:
    """Each column's sum of products with ``values``, with a rounding that padding cannot change."""
    out = np.empty((len(sizes), basis.shape[1]))
    _fill_coordinates(basis, values, sizes, out)
    return out


@batch_kernel
def _fill_coordinates(basis: Floats, values: Floats, sizes: Integers, out: Floats) -> None:
    for r in range(len(sizes)):
        for j in range(basis.shape[1]):
            out[r, j] = dot(row_of(values, r)[: sizes[r]], row_of(basis, r)[j])


def weighted_sums(values: Floats, weights: Floats, sizes: Integers) -> Floats:
    return coordinates(for_kernels(values[:, None]), weights, sizes)[:, 0]
