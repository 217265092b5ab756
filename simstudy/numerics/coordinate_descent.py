"""Penalised likelihoods along a falling sequence of λ (Friedman, Hastie and Tibshirani, 2010).

Coordinate descent minimises a quadratic model of the mean loss. The model's matrix is worked out
only for the columns that enter, and is kept until it stops giving quick progress.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import formula_kernel, helper_kernel, kernel
from simstudy.numerics.linear_algebra import cholesky, dot, solve_factored
from simstudy.numerics.newton import weighted_dot

_MOST_SWEEPS, _MOST_ROUNDS, _MOST_MISSES = 10_000, 300, 3
ROUGH, EXACT = 1e-8, 1e-20
"""Tolerances for the gain from one coefficient's move, as a share of the null model's loss."""

PREDICTOR, SCORE, WEIGHT, SPARE = range(4)
"""The rows of a likelihood's work, which has four more of its own."""


class PathData(NamedTuple):
    """The data of a penalised fit. ``columns`` is (replicate, column, row), led by ones or zeros.

    Any columns beyond those that have coefficients are ignored.
    ``start`` is that column's coefficient, and ``own`` is whatever else the likelihood needs.
    """

    columns: Floats
    response: Floats
    weights: Floats
    offset: Floats
    sizes: Integers
    start: Floats
    own: Any


class Penalty(NamedTuple):
    """A penalty whose slope is ``lasso``·λ up to ``bend``·λ, and falls to zero at ``flat``·λ.

    Both limits apply to a coefficient times its information, as in R's ncvreg. A further
    ``ridge``·λβ²/2 has a factor for each replicate.
    """

    lasso: float
    bend: float
    flat: float
    ridge: Floats
    centres: bool
    standardises: bool


class _Model(NamedTuple):
    """The quadratic model. ``entered[0]`` counts the columns after it, which ``matrix`` has."""

    beta: Floats
    slope: Floats
    information: Floats
    matrix: Floats
    entered: Integers
    active: Integers
    factor: Floats
    step: Floats


Shape = tuple[float, float, float, float]
"""At one λ: the lasso's slope, the ridge's curvature, and the limits of the falling part."""


@formula_kernel
def _piece(size: float, information: float, shape: Shape) -> tuple[float, float, float, float]:
    """The slope and curvature of all but the ridge, and the sizes between which those hold."""
    lasso, _, bend, flat = shape
    if size * information < bend:
        return lasso, 0.0, 0.0, bend / information
    if size * information >= flat:
        return 0.0, 0.0, flat / information, math.inf
    fall = lasso / (flat - bend)
    slope = fall * (flat - size * information)
    return slope, -fall * information, bend / information, flat / information


@helper_kernel
def _cost(beta: Floats, information: Floats, shape: Shape) -> float:
    (lasso, ridge, bend, flat), total = shape, 0.0
    for j in range(1, len(beta)):
        if beta[j] != 0:
            size = min(abs(beta[j]) * information[j], flat)
            lost = (size - bend) ** 2 / (2 * (flat - bend)) if size > bend else 0.0
            total += lasso * (size - lost) / information[j] + ridge * beta[j] ** 2 / 2
    return total


@formula_kernel
def _thresholded(z: float, curvature: float, information: float, shape: Shape) -> float:
    """The β that minimises curvature·β²/2 − zβ plus the penalty."""
    lasso, ridge, bend, flat = shape
    size = max(abs(z) - lasso, 0.0) * (1 / (curvature + ridge))
    if size * information > bend:
        fall = lasso / (flat - bend)
        falling = (abs(z) - fall * flat) / (curvature - fall * information)
        size = min(falling, abs(z) / curvature)
    return math.copysign(size, z) + 0.0


@formula_kernel
def _move(model: _Model, j: int, change: float) -> None:
    model.beta[j] += change
    slope, row = model.slope, model.matrix[j]
    for k in range(len(slope)):
        slope[k] -= change * row[k]


@helper_kernel
def _descend(model: _Model, shape: Shape, tolerance: float) -> bool:
    """Minimise over the columns that have entered. Says whether that succeeded."""
    beta, slope, count = model.beta, model.slope, model.entered[0]
    for sweep in range(1, _MOST_SWEEPS):
        gain = 0.0
        for at in range(1, count + 1):
            j = model.entered[at]
            if beta[j] == 0 and abs(slope[j]) <= shape[0] and j > 0:
                continue
            curvature = max(model.matrix[j, j], model.information[j])
            z = slope[j] + curvature * beta[j]
            new = _thresholded(z, curvature, model.information[j], shape) if j else z / curvature
            change = new - beta[j]
            if change != 0:
                _move(model, j, change)
                gain = max(gain, curvature * change * change)
        if not gain > tolerance:
            return True
        if sweep % (4 + count // 4) == 0:
            _leap(model, shape)
    return False


@helper_kernel
def _leap(model: _Model, shape: Shape) -> None:
    """Newton's step in the nonzero coefficients, as far as each stays in its piece of the penalty.

    Sweeps alone crawl where columns are nearly collinear.
    """
    beta, step, active, size = model.beta, model.step, model.active, 0
    for at in range(1, model.entered[0] + 1):
        j = model.entered[at]
        if beta[j] != 0 and size < len(step):
            slope, curvature, _, _ = _piece(abs(beta[j]), model.information[j], shape)
            active[size] = j
            for k in range(size + 1):
                model.factor[size, k] = model.matrix[j, active[k]]
            model.factor[size, size] += (curvature + shape[1]) * (j > 0)
            pull = math.copysign(slope, beta[j]) + shape[1] * beta[j]
            step[size] = model.slope[j] - pull * (j > 0)
            size += 1
    if cholesky(model.factor, size, 1e-13) < size:
        return
    solve_factored(model.factor, size, step)
    share = 1.0
    for k in range(size):
        j = active[k]
        if j > 0 and shape[0] > 0 and step[k] != 0:
            _, _, low, high = _piece(abs(beta[j]), model.information[j], shape)
            room = high - abs(beta[j]) if step[k] * beta[j] > 0 else abs(beta[j]) - low
            share = min(share, room / abs(step[k]))
    for k in range(size):
        _move(model, active[k], share * step[k])


@helper_kernel
def _standardise(
    columns: Floats, weights: Floats, penalty: Penalty, x: Floats, centres: Floats, scales: Floats
) -> None:
    """A column that is constant becomes zero, and so never enters."""
    for j in range(len(x)):
        source, target = columns[j], x[j]
        mean = dot(weights, source) if j else 0.0
        for i in range(len(weights)):
            target[i] = source[i] - mean
        sd = math.sqrt(weighted_dot(weights, target, target))
        scale = (1 / sd if penalty.standardises else 1.0) if sd > 1e-13 * abs(mean) else 0.0
        centres[j], scales[j] = mean * penalty.centres, scale
        for i in range(len(weights)):
            target[i] = (source[i] - centres[j]) * scale


@helper_kernel
def _predict(columns: Floats, offset: Floats, beta: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = offset[i]
    for j in range(len(beta)):
        if beta[j] != 0:
            column, multiple = columns[j], beta[j]
            for i in range(len(out)):
                out[i] += multiple * column[i]


@cache
def path_kernels(
    evaluate: Callable[..., float], curve: Callable[..., None], is_quadratic: bool
) -> tuple[Callable[..., None], Callable[..., None]]:
    """The kernels that fit a likelihood's paths, and that give its loss along them.

    ``evaluate(data, r, weights, work)`` returns the loss at the row `PREDICTOR`, and fills `SCORE`
    and `WEIGHT`. Then ``curve(data, r, column, work)`` puts the column times the loss's second
    derivative into `SPARE`.
    """

    @helper_kernel
    def solve(data: PathData, r: int, rows: Any, model: _Model, shape: Shape, limit: float) -> bool:
        """Minimise at one λ, and say if it converged. The model is up to date before and after."""
        x, weights, work, before, trend, loss = rows
        n, beta, entered, information = len(weights), model.beta, model.entered, model.information
        for round in range(_MOST_ROUNDS):
            if round % 3 == 2 and not is_quadratic:
                entered[0] = 0
                for j in range(len(beta)):
                    model.matrix[j, j] = 0.0
            count = entered[0]
            for j in range(len(beta)):
                before[j] = beta[j]
                is_wanted = j == 0 or beta[j] != 0 or abs(model.slope[j]) > shape[0] * (1 + 1e-12)
                if is_wanted and model.matrix[j, j] == 0 and information[j] > 0:
                    curve(data, r, x[j, :n], work)
                    for k in range(len(beta)):
                        is_known = k != j and model.matrix[k, k] > 0 and is_quadratic
                        model.matrix[j, k] = (
                            model.matrix[k, j] if is_known else dot(work[SPARE, :n], x[k])
                        )
                    model.matrix[j, j] = max(model.matrix[j, j], 1e-12 * information[j])
                    entered[0] += 1
                    entered[entered[0]] = j
            if is_quadratic and round and count == entered[0]:
                return True
            highest = 0.0 if is_quadratic else loss[0] + _cost(beta, information, shape)
            for j in range(0 if round else len(beta)):  # The lasso's path is nearly straight.
                if trend[j] != 0 and (beta[j] + trend[j]) * beta[j] > 0:
                    _move(model, j, trend[j])
            if not _descend(model, shape, limit):
                return False
            if is_quadratic:
                continue
            gain = 0.0
            for j in range(len(beta)):
                gain = max(gain, information[j] * (beta[j] - before[j]) ** 2)
            for _ in range(40):
                _predict(x, data.offset[r], beta, work[PREDICTOR, :n])
                loss[0] = evaluate(data, r, weights, work)
                if loss[0] + _cost(beta, information, shape) <= highest + 1e-11 * (
                    abs(highest) + 1
                ):
                    break
                for j in range(len(beta)):
                    beta[j] = (beta[j] + before[j]) / 2
            # The penalty's limits follow the information, and could swing for ever undamped.
            share = 1.0 if round < 10 else 0.3
            for j in range(len(beta)):
                model.slope[j] = dot(work[SCORE, :n], x[j])
                if shape[3] < math.inf or beta[j] != 0:
                    now = weighted_dot(work[WEIGHT, :n], x[j], x[j])
                    information[j] += share * (now - information[j])
            if gain <= limit and count == entered[0]:
                return math.isfinite(loss[0])
        return False

    @kernel
    def paths(
        data: PathData,
        penalty: Penalty,
        lambdas: Floats,
        tolerance: float,
        out: Floats,
        top: Floats,
    ) -> None:
        """Fill ``out``, (replicate, λ, column), where the fit converges.

        ``top`` gets the largest slope at the null model, which is the lasso's first λ.
        """
        p, length = out.shape[2], data.columns.shape[2]
        x, work, table = np.empty((p, length)), np.empty((SPARE + 5, length)), np.empty((7, p))
        padded = (p + 31) // 32 * 32  # A loop's last few entries would cost more than the rest.
        most, matrix, slope = min(p, 1000), np.zeros((p, padded)), np.zeros(padded)
        entered, active = np.zeros(p + 1, np.int64), np.zeros(p, np.int64)
        beta, information, before, trend, last, centres, scales = table
        factor, step, loss = np.empty((most, most)), np.empty(most), np.empty(1)
        model = _Model(beta, slope, information, matrix, entered, active, factor, step)
        shares, ratio = np.empty(length), 0.5 if penalty.flat == math.inf else 0.93
        for r in range(len(lambdas)):
            if not lambdas[r, 0] >= 0:
                continue
            n, total, unit, entered[0] = data.sizes[r], 0.0, 0.0, 0
            weights = shares[:n]
            for i in range(n):
                total += data.weights[r, i]
            for i in range(n):
                weights[i] = data.weights[r, i] / total
            _standardise(data.columns[r], weights, penalty, x, centres, scales)
            for j in range(p):
                beta[j], matrix[j, j] = data.start[r] if j == 0 else 0.0, 0.0
                trend[j] = 0.0
            _predict(x, data.offset[r], beta, work[PREDICTOR, :n])
            loss[0], total = evaluate(data, r, weights, work), 0.0
            for i in range(n):
                unit, total = unit + work[SCORE, i] ** 2 / weights[i], total + work[WEIGHT, i]
            for j in range(p):
                slope[j] = dot(work[SCORE, :n], x[j])
                information[j] = weighted_dot(work[WEIGHT, :n], x[j], x[j])
            rows, unit = (
                (x, weights, work, before, trend, loss),
                unit / total + 1e-8 * (not is_quadratic),
            )
            null = (1e300, 0.0, math.inf, math.inf)
            if not (math.isfinite(loss[0]) and solve(data, r, rows, model, null, EXACT * unit)):
                continue
            top[r], at, misses = 0.0, 0, 0
            for j in range(1, p):
                top[r] = max(top[r], abs(slope[j]))
            now, fall = top[r] / max(penalty.lasso, 1e-3), 0.0
            while at < lambdas.shape[1] and misses < _MOST_MISSES:
                is_there = now * ratio <= lambdas[r, at] * 1.03 or now < 1e-4 * top[r]
                now, was = lambdas[r, at] if is_there else now * ratio, now
                share = (was - now) / fall if 0 < was - now < fall and ratio == 0.5 else 0.0
                for j in range(p):
                    trend[j], last[j] = share * (beta[j] - last[j]) if share else 0.0, beta[j]
                fall = was - now
                shape = (now * penalty.lasso, now * penalty.ridge[r], math.inf, math.inf)
                if penalty.flat < math.inf and now > 0:
                    shape = (now, 0.0, now * penalty.bend, now * penalty.flat)
                limit = unit * (tolerance if is_there else ROUGH)
                if not solve(data, r, rows, model, shape, limit):
                    misses += 1
                elif is_there:
                    for j in range(p):
                        out[r, at, j] = beta[j] * scales[j]
                    out[r, at, 0] -= dot(out[r, at], centres)
                at += is_there

    @kernel
    def losses(data: PathData, coefficients: Floats, out: Floats) -> None:
        work = np.empty((SPARE + 5, data.columns.shape[2]))
        for r in range(len(out)):
            n = data.sizes[r]
            for at in range(out.shape[1]):
                _predict(data.columns[r], data.offset[r], coefficients[r, at], work[PREDICTOR, :n])
                out[r, at] = evaluate(data, r, data.weights[r, :n], work)

    return paths, losses
