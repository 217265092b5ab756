"""A likelihood whose groups' normal effects are integrated out by adaptive quadrature.

With h the logarithm of a group's integrand, m its mode and RR' the inverse of −h''(m), the group
adds log Σ w exp h(m + Rz) + log det R (Liu and Pierce, 1994). The score is exact: it allows for
the change in m and R with θ. The information is from differences of that score.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.ascent import BEST, STATUS, UNSTARTED, Ascent, advance, begin, new_ascent
from simstudy.numerics.jit import batch_kernel, helper_kernel
from simstudy.numerics.linear_algebra import (
    add_multiple,
    cholesky,
    dot,
    invert_lower,
    solve_factored,
)
from simstudy.numerics.models import Maxima, ModelData, place, total
from simstudy.numerics.programs import Program, load, new_registers, run

_MODE, _NODE, _SHIFT = range(3)
_MOST_STEPS = 200


class Integral(NamedTuple):
    """The programs' last inputs are a group's q effects u, q numbers v and q × q numbers C.

    Attributes
    ----------
    programs
        With l a row's log-likelihood, they give: l, and its first and minus its second derivatives
        in u; l, and its derivatives in u and the other inputs; and those of v'l_u + tr(C l_uu).
    nodes, log_weights
        (node, q): the points z. The weights are divided by the normal's kernel, exp(−z'z/2).
    codes, counts
        (replicate, row): each row's group; and the number of each replicate's groups.
    """

    programs: tuple[Program, Program, Program]
    nodes: Floats
    log_weights: Floats
    codes: Integers
    counts: Integers


class _GroupArrays(NamedTuple):
    """But for ``registers``, ``slopes`` (input, row) and ``spare``, the first axis is the group.

    ``given`` are the inputs u, v and C, and ``sums`` those of a program's outputs. ``factors`` are
    the Cholesky factors of −h'', and later R'. ``moments`` are Σ w h'(u) (z, 1)'.
    """

    registers: Floats
    given: Floats
    sums: Floats
    modes: Floats
    steps: Floats
    peaks: Floats
    factors: Floats
    moments: Floats
    masses: Floats
    slopes: Floats
    spare: Floats


def gauss_hermite(points: int, effects: int) -> tuple[Floats, Floats]:
    """The ``nodes`` and ``log_weights`` of an `Integral`."""
    z, weights = hermegauss(points)
    at = np.array(list(product(range(points), repeat=effects)))
    return z[at], (np.log(weights / weights.sum()) + z * z / 2)[at].sum(axis=1)


def maximise_integral(
    integral: Integral,
    data: ModelData,
    replicates: Integers,
    longest: Floats,
    found: Maxima,
    slopes: Floats,
) -> None:
    """As `simstudy.numerics.models.maximise`.

    ``slopes`` gets (replicate, input, row): derivatives whose sums in a group are that group's.
    """
    size, n, q = found.theta.shape[1], data.basis.shape[2], integral.nodes.shape[1]
    largest = max(integral.programs, key=lambda program: program.size)
    registers = new_registers(largest._replace(size=3 * largest.size), n)
    shapes = (q * (q + 2),), (1 + q * (q + 1),), (q,), (q,), (), (q, q), (q, q + 1), (2,)
    given, sums, modes, steps, peaks, factors, moments, masses = (
        np.zeros((integral.counts.max(), *shape)) for shape in shapes
    )
    work = _GroupArrays(
        registers.reshape(3, largest.size, -1),
        *(given, sums, modes, steps, peaks, factors, moments, masses),
        np.zeros(slopes.shape[1:]),
        np.zeros((2, size)),
    )
    _maximise(integral, data, replicates, longest, new_ascent(size), work, found, slopes)


@batch_kernel
def _maximise(
    integral: Integral,
    data: ModelData,
    replicates: Integers,
    longest: Floats,
    search: Ascent,
    work: _GroupArrays,
    found: Maxima,
    slopes: Floats,
) -> None:
    theta, information, size = search.theta, search.information, len(search.theta)
    moved, curvatures = work.spare[0], work.spare[1]
    for r in replicates:
        for k in range(3):
            program = integral.programs[k]
            load(program, data.columns[r], data.numbers[r], work.registers[k], data.sizes[r])
        begin(search, found.theta[r])
        _clear(work.modes)
        for j in range(size):
            search.longest[j], curvatures[j] = longest[r, j], 1e4
        sides, is_open = 1, True
        while is_open:  # A last pass takes central differences, which are the more exact.
            value = _value(integral, data, r, theta, work, search.score)
            if sides == 2:
                _clear(slopes[r])
                for j in range(len(work.slopes)):
                    add_multiple(slopes[r, j, : data.sizes[r]], 1.0, work.slopes[j])
            _clear(information)
            for k in range(size if sides == 2 or value > search.state[BEST] - 1 else 0):
                own = theta[k]
                h = min(1e-5 / math.sqrt(curvatures[k]), 1e-3 * max(1.0, abs(own)))
                for side in range(sides):
                    theta[k] = own + (1 - 2 * side) * h
                    gap = (theta[k] - own) * sides
                    _value(integral, data, r, theta, work, moved)
                    for j in range(k, size):
                        information[j, k] += (search.score[j] - moved[j]) / gap
                theta[k] = own
                if math.isfinite(information[k, k]):
                    curvatures[k] = abs(information[k, k])
            if sides == 2:
                is_open = False
            elif not advance(search, value, 1.0):
                sides, is_open = 2, search.state[STATUS] != UNSTARTED
        found.value[r], found.status[r] = search.state[BEST], search.state[STATUS]
        for j in range(size):
            found.theta[r, j], found.step[r, j] = theta[j], search.step[j]
            for k in range(size):
                found.kept[r, 0, j, k] = information[max(j, k), min(j, k)]
                found.kept[r, 1, j, k] = search.kept[1, j, k]


@helper_kernel
def _clear(values: Floats) -> None:
    for j in range(values.shape[0]):
        for k in range(values.shape[1]):
            values[j, k] = 0.0


@helper_kernel
def _run(
    program: Program, registers: Floats, codes: Integers, given: Floats, sums: Floats, summed: int
) -> None:
    """Run a program on the inputs that are given, and sum its first outputs in each group."""
    n, width = len(codes), given.shape[1]
    for j in range(width):
        target = registers[program.inputs - width + j]
        for i in range(n):
            target[i] = given[codes[i], j]
    run(program.code, registers, n)
    _clear(sums)
    for j in range(summed):
        source = registers[program.outputs[j]]
        for i in range(n):
            sums[codes[i], j] += source[i]


@helper_kernel
def _find_modes(program: Program, codes: Integers, groups: int, work: _GroupArrays) -> bool:
    """Newton's method in all the groups at once, from their last modes. False if one has none."""
    q, worst = work.modes.shape[1], math.inf
    for g in range(groups):
        work.peaks[g] = -math.inf
        for a in range(q):
            work.steps[g, a] = 0.0
    for count in range(_MOST_STEPS):
        for g in range(groups):
            for a in range(q):
                work.given[g, a] = work.modes[g, a] + work.steps[g, a]
        _run(program, work.registers[_MODE], codes, work.given, work.sums, (q + 1) * (q + 2) // 2)
        worst = 0.0
        for g in range(groups):
            u, sums, step, factor = work.given[g, :q], work.sums[g], work.steps[g], work.factors[g]
            height = sums[0] - dot(u, u) / 2
            if not (math.isfinite(total(sums)) and height >= work.peaks[g] - 1e-11 * abs(height)):
                if count == 0:
                    return False
                worst = math.inf
                for a in range(q):
                    step[a] /= 4
                continue
            work.peaks[g], at = height, 1 + q
            for a in range(q):
                work.modes[g, a], step[a] = u[a], sums[1 + a] - u[a]
                for b in range(a + 1):
                    factor[a, b] = sums[at + b] + (a == b)
                at += a + 1
            if cholesky(factor, q, 1e-14) < q:  # It is not concave here, so just go uphill.
                worst, length = math.inf, math.sqrt(dot(step, step))
                for a in range(q):
                    step[a] = step[a] / length if length > 0 else 1.0
                continue
            solve_factored(factor, q, step)
            worst = max(worst, dot(step, sums[1:]) - dot(step, u))
        if count and worst < (1e-22 if count < 8 else 1e-14):
            return True
    return False


@helper_kernel
def _value(
    integral: Integral, data: ModelData, r: int, theta: Floats, work: _GroupArrays, score: Floats
) -> float:
    """The log-likelihood, or NaN. It sets ``score`` and the work's ``slopes``."""
    n, q, groups, codes = data.sizes[r], work.modes.shape[1], integral.counts[r], integral.codes[r]
    codes = codes[:n]
    given, sums, masses, slopes = work.given, work.sums, work.masses, work.slopes
    for k in range(3):
        place(data, r, theta, work.registers[k])
    if not _find_modes(integral.programs[_MODE], codes, groups, work):
        _clear(work.modes)
        score[0] = math.nan
        return math.nan
    _clear(slopes)
    for g in range(groups):
        invert_lower(work.factors[g], q)
        _clear(work.moments[g])
        masses[g, 0] = 0.0
    for k in range(len(integral.nodes)):
        z = integral.nodes[k]
        for g in range(groups):
            for a in range(q):
                given[g, a] = work.modes[g, a]
                for b in range(a, q):
                    given[g, a] += work.factors[g, b, a] * z[b]
        _run(integral.programs[_NODE], work.registers[_NODE], codes, given, sums, 1 + q)
        for g in range(groups):
            height = sums[g, 0] - dot(given[g, :q], given[g]) / 2
            weight = masses[g, 1] = math.exp(height - work.peaks[g] + integral.log_weights[k])
            masses[g, 0] += weight
            for a in range(q if weight != 0 else 0):
                for b in range(q + 1):
                    slope = weight * (sums[g, 1 + a] - given[g, a])
                    work.moments[g, a, b] += slope * (z[b] if b < q else 1.0)
        for j in range(len(slopes)):
            source = work.registers[_NODE, integral.programs[_NODE].outputs[1 + q + j]]
            for i in range(n):
                weight = masses[codes[i], 1]
                slopes[j, i] += weight * source[i] if weight != 0 else 0.0
    value = 0.0
    for g in range(groups):
        value += work.peaks[g] + math.log(masses[g, 0])
        for a in range(q):
            value += math.log(work.factors[g, a, a])
    _follow_nodes(integral.programs[_SHIFT], codes, groups, work)
    for a in range(len(score)):
        score[a] = 0.0
    predictors = len(data.spans) - 1
    for j in range(len(slopes)):
        source = work.registers[_SHIFT, integral.programs[_SHIFT].outputs[q + j]]
        for i in range(n):
            slopes[j, i] = slopes[j, i] / masses[codes[i], 0] + source[i]
        if j >= predictors:
            add_multiple(
                score, total(slopes[j, :n]), data.to_terms[r, data.singles[j - predictors]]
            )
            continue
        for a in range(data.spans[j], data.spans[j + 1]):
            score[a] = dot(slopes[j, :n], data.basis[r, a])
    return value


@helper_kernel
def _follow_nodes(program: Program, codes: Integers, groups: int, work: _GroupArrays) -> None:
    """Run the last program with the C and v that give the effects of a change in R and in m.

    With M and g the means of h'z' and h' over the nodes, S is half the lower triangle of M'R + I,
    mirrored. Then C = RSR', and v = RR'(g + the derivative of tr(C l_uu) in u).
    """
    q = work.modes.shape[1]
    for g in range(groups):
        given, rows, moments = work.given[g], work.factors[g], work.moments[g]
        for a in range(len(given)):
            given[a] = work.modes[g, a] if a < q else 0.0
        for j in range(q):
            for k in range(j + 1):
                s = 1.0 if j == k else 0.0
                for a in range(k + 1):
                    s += moments[a, j] * rows[k, a] / work.masses[g, 0]
                for a in range(j + 1):  # As l_uu is symmetric, C need not be.
                    for b in range(k + 1):
                        given[(2 + a) * q + b] += s * rows[j, a] * rows[k, b] / (1 + (j == k))
    for again in range(2):
        _run(program, work.registers[_SHIFT], codes, work.given, work.sums, 0 if again else q)
        for g in range(0 if again else groups):
            for j in range(q):
                rows, s = work.factors[g], 0.0
                for a in range(j + 1):
                    s += rows[j, a] * (work.sums[g, a] + work.moments[g, a, q] / work.masses[g, 0])
                for a in range(j + 1):
                    work.given[g, q + a] += s * rows[j, a]
