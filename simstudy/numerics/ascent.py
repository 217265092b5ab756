"""Newton's method for an objective of unknown shape and units, from a start that may be far off.

As with `simstudy.numerics.newton`, which serves the built-in models, the caller keeps the loop::

    begin(search, start)
    while advance(search, objective(search.theta, search.score, search.information), unit):
        pass

Where the objective is not concave, a step uses the sizes of the information's eigenvalues. They
are taken after scaling by its diagonal, so that the units of the parameters do not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import helper_kernel
from simstudy.numerics.linear_algebra import cholesky, solve_factored

# LEVEL: no more can be gained, but the information is singular. RECEDING: nor can it, and the
# information fades as on the way to infinity. STALLED: no step goes uphill, as at a kink.
UNFINISHED, CONVERGED, RECEDING, UNSTARTED, LEVEL, STALLED = range(6)

FLAT = 1e-11
"""An eigenvalue of the scaled information that is smaller counts as zero."""
_MOST_EVALUATIONS = 1000
_ROUNDING = 1e-12
# Of the decrement, score' × step, which is the step's squared length in standard errors.
_TOLERANCE, _NEAR, _NOISE = 1e-13, 1e-8, 1e-4

STATUS, BEST, _DECREMENT, _EVALUATIONS, _CUTS, _NEAR_STEPS, _VOLUME, _IS_STEADY = range(8)


class Ascent(NamedTuple):
    """The workspace of one search at a time.

    Attributes
    ----------
    theta
        The point at which to evaluate, and at last the maximum.
    score, information
        The caller fills in the gradient, and the lower triangle of minus the Hessian.
    longest
        The most that a step may change each parameter.
    step
        The last whole step.
    kept
        The information at the best point, and at one a few steps before the end.
    state
        Its entries `STATUS` and `BEST` say how the search ended, and at what value.
    """

    theta: Floats
    score: Floats
    information: Floats
    longest: Floats
    step: Floats
    kept: Floats
    state: Floats
    best: Floats
    scales: Floats
    vectors: Floats


def new_ascent(size: int) -> Ascent:
    (theta, score, step, best, scales), matrices = np.zeros((5, size)), np.zeros((4, size, size))
    longest, state = np.full(size, np.inf), np.zeros(8)
    return Ascent(
        theta, score, matrices[0], longest, step, matrices[1:3], state, best, scales, matrices[3]
    )


@helper_kernel
def begin(search: Ascent, start: Floats) -> None:
    for j in range(len(start)):
        search.theta[j] = search.best[j] = start[j]
    for j in range(len(search.state)):
        search.state[j] = 0.0
    search.state[BEST], search.state[_DECREMENT], search.state[_VOLUME] = -np.inf, np.inf, np.inf


@helper_kernel
def advance(search: Ascent, value: float, unit: float) -> bool:
    """Given the objective at ``theta``, move that on. False means that the search is over.

    ``unit`` is the objective's scale, which is 1 for a log-likelihood.
    """
    theta, step, state, size = search.theta, search.step, search.state, len(search.theta)
    state[_EVALUATIONS] += 1
    total = value
    for j in range(size):
        total += search.score[j]
        for k in range(j + 1):
            total += search.information[j, k]
    gain = value - state[BEST]
    if not (math.isfinite(total) and gain >= -_ROUNDING * (abs(value) + unit)):
        return _retreat(search, math.isfinite(total))
    for j in range(size):
        search.best[j] = theta[j]
        for k in range(j + 1):
            search.kept[0, j, k] = search.kept[0, k, j] = search.information[j, k]
            if state[_NEAR_STEPS] == 0 and state[_DECREMENT] > _NOISE * unit * 1e-3:
                search.kept[1, j, k] = search.kept[1, k, j] = search.information[j, k]
    volume, decrement, share = _direction(search, unit), 0.0, 1.0
    for j in range(size):
        decrement += step[j] * search.score[j]
        share = min(share, search.longest[j] / abs(step[j]))
    is_near = decrement * share < _NEAR * unit
    if is_near and state[_NEAR_STEPS] == 0:
        state[_IS_STEADY] = decrement > 0.02 * state[_DECREMENT]
    state[_NEAR_STEPS] = state[_NEAR_STEPS] + 1 if is_near else 0
    # Only where the information has settled too is it a maximum, and not a ridge or a plateau.
    has_settled = abs(volume - state[_VOLUME]) < 0.05
    state[BEST], state[_DECREMENT], state[_VOLUME], state[_CUTS] = value, decrement, volume, 0
    if has_settled and (decrement < _TOLERANCE * unit or state[_NEAR_STEPS] > 3):
        state[STATUS] = CONVERGED
    elif state[_NEAR_STEPS] > 3:
        state[STATUS] = RECEDING if state[_IS_STEADY] else LEVEL
        return False
    for j in range(size):
        theta[j] += share * step[j]
    state[_DECREMENT] = decrement if state[STATUS] == UNFINISHED else 0.0
    return state[STATUS] == UNFINISHED and state[_EVALUATIONS] < _MOST_EVALUATIONS


@helper_kernel
def _retreat(search: Ascent, is_finite: bool) -> bool:
    state, has_moved = search.state, False
    state[_CUTS] += 1
    share = 0.5 if is_finite and state[_CUTS] < 3 else 0.2
    for j in range(len(search.theta)):
        search.theta[j] = search.best[j] + share * (search.theta[j] - search.best[j])
        has_moved |= search.theta[j] != search.best[j]
    if state[_EVALUATIONS] == 1:
        state[STATUS] = UNSTARTED
    elif not has_moved or state[_CUTS] > 60:
        state[STATUS] = STALLED
    return state[STATUS] == UNFINISHED and state[_EVALUATIONS] < _MOST_EVALUATIONS


@helper_kernel
def _direction(search: Ascent, unit: float) -> float:
    """Set the step. Return the information's log determinant, or NaN if it is not positive."""
    matrix, step, scales, size = search.information, search.step, search.scales, len(search.step)
    if cholesky(matrix, size, FLAT) == size:
        volume = 0.0
        for j in range(size):
            step[j] = search.score[j]
            volume += 2 * math.log(matrix[j, j])
        solve_factored(matrix, size, step)
        return volume
    for j in range(size):
        step[j], scales[j] = 0.0, math.sqrt(abs(search.kept[0, j, j]))
        scales[j] = 1 / scales[j] if scales[j] > 1e-150 else 1.0
        for k in range(j + 1):
            matrix[j, k] = matrix[k, j] = search.kept[0, j, k] * scales[j] * scales[k]
    _diagonalise(matrix, search.vectors)
    for k in range(size):
        slope, curvature = 0.0, matrix[k, k]
        for j in range(size):
            slope += search.vectors[k, j] * scales[j] * search.score[j]
        length = abs(slope) / max(abs(curvature), FLAT)
        if curvature < -1e-4:  # At a saddle there is no slope to follow.
            length = max(length, math.sqrt(0.01 * unit / -curvature))
        for j in range(size):
            step[j] += math.copysign(length, slope) * search.vectors[k, j] * scales[j]
    return math.nan


@helper_kernel
def _diagonalise(matrix: Floats, vectors: Floats) -> None:
    """Jacobi's rotations leave the eigenvalues on the diagonal, and their vectors as rows."""
    size = len(matrix)
    for j in range(size):
        for k in range(size):
            vectors[j, k] = j == k
    for _ in range(30):
        is_done = True
        for j in range(size):
            for k in range(j):
                if abs(matrix[j, k]) > 1e-15 * (abs(matrix[j, j]) + abs(matrix[k, k]) + 1e-3):
                    angle = math.atan(2 * matrix[j, k] / (matrix[j, j] - matrix[k, k])) / 2
                    c, s, is_done = math.cos(angle), math.sin(angle), False
                    for i in range(size):
                        x, y = matrix[i, j], matrix[i, k]
                        matrix[i, j], matrix[i, k] = c * x + s * y, c * y - s * x
                    for i in range(size):
                        x, y = matrix[j, i], matrix[k, i]
                        matrix[j, i], matrix[k, i] = c * x + s * y, c * y - s * x
                        x, y = vectors[j, i], vectors[k, i]
                        vectors[j, i], vectors[k, i] = c * x + s * y, c * y - s * x
        if is_done:
            break
