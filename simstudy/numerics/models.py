"""The kernels that fit a model: a `Program` whose inputs are linear in the parameters, θ.

The program's first inputs are linear predictors, each a combination of some columns of a basis.
Its next ones are single numbers. Any further inputs are the caller's to set. `place` sets the
inputs from θ, and `accumulate` turns derivatives in the inputs into those in θ.
"""

from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.ascent import BEST, STATUS, Ascent, advance, begin, new_ascent
from simstudy.numerics.jit import batch_kernel, helper_kernel
from simstudy.numerics.linear_algebra import add_multiple, dot
from simstudy.numerics.newton import weighted_dot
from simstudy.numerics.programs import Program, load, new_registers, run, run_sorted


class ModelData(NamedTuple):
    """A batch of data sets. Replicate r has the first ``sizes[r]`` rows.

    Attributes
    ----------
    columns, numbers
        (replicate, column, row) and (replicate, number): what `load` takes.
    basis, spans
        (replicate, column, row). Predictor j has the columns, and the entries of θ, from
        ``spans[j]`` to ``spans[j + 1]``.
    to_terms
        (replicate, term, parameter): times θ, the coefficients and then the other unknowns.
    singles
        The terms that are inputs.
    """

    columns: Floats
    numbers: Floats
    basis: Floats
    spans: Integers
    to_terms: Floats
    singles: Integers
    sizes: Integers


class Maxima(NamedTuple):
    """By replicate: how each search ended, with the fields of `Ascent`."""

    theta: Floats
    value: Floats
    status: Integers
    step: Floats
    kept: Floats

    @classmethod
    def at(cls, start: Floats) -> "Maxima":
        count, size = start.shape
        status, kept = np.zeros(count, np.int64), np.zeros((count, 2, size, size))
        return cls(np.array(start), np.full(count, -np.inf), status, np.zeros((count, size)), kept)


@helper_kernel
def place(data: ModelData, r: int, theta: Floats, registers: Floats) -> None:
    predictors = len(data.spans) - 1
    for j in range(predictors):
        target, first = registers[j, : data.sizes[r]], data.spans[j]
        column, coefficient = data.basis[r, first], theta[first]
        for i in range(len(target)):
            target[i] = coefficient * column[i]
        for k in range(first + 1, data.spans[j + 1]):
            add_multiple(target, theta[k], data.basis[r, k])
    for j in range(len(data.singles)):
        registers[predictors + j, 0] = dot(data.to_terms[r, data.singles[j]], theta)


@helper_kernel
def total(values: Floats) -> float:
    found = 0.0
    for i in range(len(values)):
        found += values[i]
    return found


@helper_kernel
def accumulate(
    data: ModelData, r: int, outputs: Integers, rows: Floats, score: Floats, information: Floats
) -> None:
    """The score in θ and the lower triangle of the information, from each row's in the inputs.

    ``outputs`` says which of ``rows`` hold the first derivatives in each input, and then minus the
    second, in the order (0, 0), (1, 0), (1, 1), (2, 0)...
    """
    n, basis, spans, size = data.sizes[r], data.basis[r], data.spans, len(score)
    predictors = len(spans) - 1
    at = inputs = predictors + len(data.singles)
    for a in range(size):
        score[a] = 0.0
        for b in range(a + 1):
            information[a, b] = 0.0
    for j in range(predictors):
        for a in range(spans[j], spans[j + 1]):
            score[a] = dot(rows[outputs[j], :n], basis[a])
            for k in range(j + 1):
                for b in range(spans[k], min(spans[k + 1], a + 1)):
                    information[a, b] = weighted_dot(rows[outputs[at + k], :n], basis[a], basis[b])
        at += j + 1
    for j in range(predictors, inputs):
        own = data.to_terms[r, data.singles[j - predictors]]
        add_multiple(score, total(rows[outputs[j], :n]), own)
        for k in range(j + 1):
            second = rows[outputs[at + k], :n]
            if k < predictors:
                for b in range(spans[k], spans[k + 1]):
                    _add_symmetric(information, own, b, dot(second, basis[b]))
                continue
            other = data.to_terms[r, data.singles[k - predictors]]
            summed = total(second) / (2 if k == j else 1)
            for b in range(size):
                if other[b] != 0:
                    _add_symmetric(information, own, b, summed * other[b])
        at += j + 1


@helper_kernel
def _add_symmetric(lower: Floats, vector: Floats, b: int, multiple: float) -> None:
    """Add a multiple of the vector to both row and column b."""
    for a in range(len(vector)):
        if vector[a] != 0:
            lower[max(a, b), min(a, b)] += multiple * vector[a] * (2 if a == b else 1)


def maximise(
    program: Program,
    data: ModelData,
    replicates: Integers,
    units: Floats,
    longest: Floats,
    found: Maxima,
    tether: Floats | None = None,
) -> None:
    """Maximise the sum of the first output, from ``found.theta``. The others go to `accumulate`.

    Parameters
    ----------
    units
        The scale of each replicate's objective. With 0, it is the mean size of a row's value.
    longest
        (replicate, parameter): the most that one step may change each.
    tether
        (replicate, parameter + 1): c and then v, to take (c'θ − v)²/2 from the objective.
    """
    search, registers = (
        new_ascent(found.theta.shape[1]),
        new_registers(program, data.basis.shape[2]),
    )
    tether = np.empty((0, 0)) if tether is None else tether
    one = data._replace(**{name: getattr(data, name)[:1].copy() for name in _BY_REPLICATE})
    work = one, np.empty(data.basis.shape[2], np.int64), search, registers
    _maximise(program, data, replicates, units, longest, tether, *work, found)


_BY_REPLICATE = ("columns", "basis", "to_terms", "sizes")


@helper_kernel
def _sort(data: ModelData, r: int, condition: int, order: Integers, one: ModelData) -> int:
    """Copy a replicate to ``one``, with the rows that meet the condition first, and count those."""
    n, test, low = data.sizes[r], data.columns[r, condition], 0
    one.sizes[0], high = n, n - 1
    for i in range(n):
        order[low] = order[high] = i
        low, high = low + (test[i] != 0), high - (test[i] == 0)
    for sources, targets in ((data.columns[r], one.columns[0]), (data.basis[r], one.basis[0])):
        for j in range(len(sources)):
            source, target = sources[j], targets[j]
            for i in range(n):
                target[i] = source[np.uint64(order[i])]
    for j in range(data.to_terms.shape[1]):
        for k in range(data.to_terms.shape[2]):
            one.to_terms[0, j, k] = data.to_terms[r, j, k]
    return low


@batch_kernel
def _maximise(
    program: Program,
    data: ModelData,
    replicates: Integers,
    units: Floats,
    longest: Floats,
    tether: Floats,
    one: ModelData,
    order: Integers,
    search: Ascent,
    registers: Floats,
    found: Maxima,
) -> None:
    theta, size = search.theta, len(search.theta)
    for r in replicates:
        n, least, is_open = data.sizes[r], 0.0, True
        own, at, low, high = data, r, 0, n
        if program.condition >= 0:  # Then each branch is worked out for its own rows alone.
            low = high = _sort(data, r, program.condition, order, one)
            own, at = one, 0
        load(program, own.columns[at], data.numbers[r], registers, n)
        begin(search, found.theta[r])
        for j in range(size):
            search.longest[j] = longest[r, j]
        while is_open:
            place(own, at, theta, registers)
            run_sorted(program.code, registers, n, low, high)
            accumulate(own, at, program.outputs[1:], registers, search.score, search.information)
            values, unit = registers[program.outputs[0], :n], units[r]
            value = total(values)
            if unit == 0:
                unit = max(_total_size(values) / n, least, 1e-300)
                least = least or 1e-20 * unit  # A perfect fit leaves only rounding error.
            if len(tether):
                gap = dot(theta, tether[r]) - tether[r, size]
                value -= gap * gap / 2
                add_multiple(search.score, -gap, tether[r])
                for j in range(size):
                    add_multiple(search.information[j], tether[r, j], tether[r])
            is_open = advance(search, value, unit)
        found.value[r], found.status[r] = search.state[BEST], search.state[STATUS]
        for j in range(size):
            found.theta[r, j], found.step[r, j] = theta[j], search.step[j]
            for k in range(size):
                found.kept[r, 0, j, k] = search.kept[0, j, k]
                found.kept[r, 1, j, k] = search.kept[1, j, k]


@helper_kernel
def _total_size(values: Floats) -> float:
    found = 0.0
    for i in range(len(values)):
        found += abs(values[i])
    return found


def evaluate(program: Program, data: ModelData, replicates: Integers, theta: Floats) -> Floats:
    """(replicate, output, row), zero in the padding. ``theta`` has a row for each of these."""
    out = np.zeros((len(replicates), len(program.outputs), data.basis.shape[2]))
    registers = new_registers(program, out.shape[2])
    _evaluate(program, data, replicates, np.ascontiguousarray(theta), registers, out)
    return out


@batch_kernel
def _evaluate(
    program: Program,
    data: ModelData,
    replicates: Integers,
    theta: Floats,
    registers: Floats,
    out: Floats,
) -> None:
    for at in range(len(replicates)):
        r = replicates[at]
        load(program, data.columns[r], data.numbers[r], registers, data.sizes[r])
        place(data, r, theta[at], registers)
        run(program.code, registers, data.sizes[r])
        for j in range(len(program.outputs)):
            target, source = out[at, j], registers[program.outputs[j]]
            for i in range(data.sizes[r]):
                target[i] = source[i]
