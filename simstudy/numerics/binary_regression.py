"""Maximum likelihood for logit and probit models, by Newton's method."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import kernel, summing_kernel
from simstudy.numerics.linear_algebra import SINGULAR, cholesky, solve_factored
from simstudy.numerics.projection import add_multiple, dot, weighted_products

_CONVERGED, _SEPARATED, _UNFINISHED = range(3)
_MOST_STEPS = 100
# The root mean square of a step in the linear predictor at which the search ends.
_TOLERANCE = 1e-10
# Most fits have converged by this step, and are spared the test for separation.
_FIRST_SUSPECT_STEP = 8
_ROUNDING = 1e-10
# A log odds beyond this is as good as certain, and would lead to slow subnormal numbers.
_CERTAIN = 300.0
_FAR_NORMAL_TAIL = -35.0
_EXP_SERIES = np.array([1 / math.factorial(power) for power in range(12, -1, -1)])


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
    predictor = np.zeros(response.shape) if start is None else start.copy()
    score, weight = np.empty(response.shape), np.empty(response.shape)
    status = np.empty(len(basis), dtype=np.int64)
    signs = np.ascontiguousarray(2 * response - 1)
    _fit_each(basis, signs, probit, predictor, score, weight, status)
    return BinaryFit(predictor, score, weight, status == _SEPARATED, status == _UNFINISHED)


@kernel
def _fit_each(
    bases: Floats,
    signs: Floats,
    probit: bool,
    predictors: Floats,
    scores: Floats,
    weights: Floats,
    status: Integers,
) -> None:
    replicates, size, n = bases.shape
    information, step, change = np.empty((size, size)), np.empty(size), np.empty(n)
    for replicate in range(replicates):
        basis, sign, predictor = bases[replicate], signs[replicate, 0], predictors[replicate, 0]
        score, weight = scores[replicate, 0], weights[replicate, 0]
        status[replicate] = _UNFINISHED
        for number in range(_MOST_STEPS):
            _derivatives(sign, predictor, probit, score, weight)
            if number > 0 and _overshot(change, score):
                _halve(change, predictor)
                continue
            weighted_products(basis, weight, information)
            if cholesky(information, size, SINGULAR) < size:
                # The basis is orthonormal, so only vanishing weights can have made this singular.
                if number > 0 and math.isfinite(information[0, 0]):
                    status[replicate] = _SEPARATED
                break
            for column in range(size):
                step[column] = dot(basis[column], score)
            solve_factored(information, size, step)
            if dot(step, step) < n * _TOLERANCE**2:
                status[replicate] = _CONVERGED
                break
            _advance(basis, step, change, predictor)
            if number >= _FIRST_SUSPECT_STEP and _separates(sign, change):
                status[replicate] = _SEPARATED
                break


@summing_kernel
def _derivatives(
    sign: Floats, predictor: Floats, probit: bool, score: Floats, weight: Floats
) -> None:
    if probit:
        for subject in range(len(sign)):
            margin = sign[subject] * predictor[subject]
            if margin < _FAR_NORMAL_TAIL:
                mills = -margin - 1 / (margin + 2 / (margin + 3 / margin))
            else:
                density = math.exp(-margin * margin / 2) * math.sqrt(2 / math.pi)
                mills = density / math.erfc(-margin / math.sqrt(2))
            score[subject], weight[subject] = sign[subject] * mills, mills * (mills + margin)
        return
    for subject in range(len(sign)):
        odds = _exp(min(max(sign[subject] * predictor[subject], -_CERTAIN), _CERTAIN))
        miss = 1 / (1 + odds)
        score[subject], weight[subject] = sign[subject] * miss, odds * miss * miss


@summing_kernel
def _exp(x: float) -> float:
    """exp(x) for |x| < 700. Unlike a call to the C library, it lets a loop vectorise."""
    twos = np.floor(x * (1 / math.log(2)) + 0.5)
    rest, series = x - twos * math.log(2), 0.0
    for term in range(13):
        series = series * rest + _EXP_SERIES[term]
    return series * np.int64((np.int32(twos) + 1023) << 52).view(np.float64)


@summing_kernel
def _advance(basis: Floats, step: Floats, change: Floats, predictor: Floats) -> None:
    for subject in range(len(change)):
        change[subject] = 0.0
    for column in range(len(step)):
        add_multiple(change, step[column], basis[column])
    add_multiple(predictor, 1.0, change)


@summing_kernel
def _overshot(change: Floats, score: Floats) -> bool:
    """Whether the last step may have lowered the likelihood, judged without computing it.

    The log-likelihood is concave, so it rose if it is still rising. It also rose if no subject
    moved by more than 1, since the weights then changed too little.
    """
    slope = far = 0.0
    for subject in range(len(change)):
        slope += change[subject] * score[subject]
        far += 1.0 if abs(change[subject]) > 1 else 0.0
    return slope < 0 < far


@summing_kernel
def _halve(change: Floats, predictor: Floats) -> None:
    for subject in range(len(change)):
        change[subject] /= 2
        predictor[subject] -= change[subject]


@summing_kernel
def _separates(sign: Floats, change: Floats) -> bool:
    """Whether a step helps some subjects and harms none, so that it could go on for ever."""
    gain = loss = 0.0
    for subject in range(len(sign)):
        gain = max(gain, sign[subject] * change[subject])
        loss = max(loss, -sign[subject] * change[subject])
    return loss < _ROUNDING * gain
