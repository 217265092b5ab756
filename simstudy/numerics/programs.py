"""Programs of whole-column instructions, which one kernel runs, so that a model compiles nothing.

A program works on *registers*, an array with a row for each column of values. A value that is the
same in all rows of the data takes only the first entry of its register. The first registers are
the *inputs*, which the caller sets. A kernel uses a program so::

    load(program, columns, numbers, registers, n)  # Once for a data set.
    registers[0, :n], registers[1, 0] = ...  # An input with a value a row, and one number.
    run(program.code, registers, n)
    registers[program.outputs[0], :n]  # An output always has a value for each row.

`simstudy.fitting.models.graph` makes programs, with any derivatives among their outputs.
"""

import math
from typing import NamedTuple

import numpy as np

from simstudy.numerics import tails
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import batch_kernel

# fmt: off
OPERATIONS = (
    "add", "subtract", "multiply", "product", "negate", "reciprocal", "where", "less", "equal",
    "floor", "sqrt", "exp", "log", "log1p", "expit", "log_ndtr", "log_ndtr_slope", "log_gamma",
    "mills", "fill", "lag", "scan", "group_sum", "loop",
    "expm1", "sin", "cos", "atan2", "ndtri", "polygamma", "log_gamma_tail", "log_beta_tail",
)
(
    _ADD, _SUBTRACT, _MULTIPLY, _PRODUCT, _NEGATE, _RECIPROCAL, _WHERE, _LESS, _EQUAL,
    _FLOOR, _SQRT, _EXP, _LOG, _LOG1P, _EXPIT, _LOG_NDTR, _LOG_NDTR_SLOPE, _LOG_GAMMA,
    _MILLS, _FILL, _LAG, _SCAN, _GROUP_SUM, _LOOP,
    _EXPM1, _SIN, _COS, _ATAN2, _NDTRI, _POLYGAMMA, _LOG_GAMMA_TAIL, _LOG_BETA_TAIL,
) = range(len(OPERATIONS))
# fmt: on
ALL_ROWS, WHERE_TRUE, WHERE_FALSE = 1, 2, 3


class Program(NamedTuple):
    """An instruction is: its operation, its rows, its target, and four operands.

    Its rows are 0 for one number, `ALL_ROWS`, or those of one branch of ``condition``.
    ``loop`` has a count in place of a target: so many instructions after it go row by row.

    Attributes
    ----------
    setup, code
        The instructions that do not depend on the inputs, and those that do.
    inputs
        Their number. The next registers hold the data's columns, its numbers, and ``constants``.
    size
        The number of registers.
    condition
        The column of the data on which the program branches most, or −1.
    """

    setup: Integers
    code: Integers
    outputs: Integers
    constants: Floats
    inputs: int
    size: int
    condition: int


def new_registers(program: Program, n: int) -> Floats:
    """Each starts a line of the cache, and they are not a power of two apart."""
    length = 8 * ((n + 7) // 8 | 1)
    room = np.zeros(program.size * length + 8)
    first = -(room.ctypes.data // 8) % 8
    return room[first : first + program.size * length].reshape(program.size, length)


@batch_kernel
def load(program: Program, columns: Floats, numbers: Floats, registers: Floats, n: int) -> None:
    """Take in one data set, and work out all that depends on it alone."""
    at = program.inputs
    for j in range(len(columns)):
        target, source = registers[at + j], columns[j]
        for i in range(n):
            target[i] = source[i]
    at += len(columns)
    for j in range(len(numbers)):
        registers[at + j, 0] = numbers[j]
    for j in range(len(program.constants)):
        registers[at + len(numbers) + j, 0] = program.constants[j]
    run(program.setup, registers, n)


@batch_kernel
def run(code: Integers, registers: Floats, n: int) -> None:
    run_sorted(code, registers, n, n - n, n)  # A literal 0 would compile it a second time.


@batch_kernel
def run_sorted(code: Integers, registers: Floats, n: int, low: int, high: int) -> None:
    """The program's condition holds in all rows before ``low``, and in none from ``high`` on."""
    at = 0
    while at < len(code):
        is_loop = code[at, 0] == _LOOP
        first, stop = (at + 1, at + 1 + code[at, 2]) if is_loop else (at, at + 1)
        for row in range(n if is_loop else 1):
            for k in range(first, stop):
                rows = code[k, 1]
                end = row + 1 if is_loop or not rows else high if rows == WHERE_TRUE else n
                _execute(code[k], registers, low if rows == WHERE_FALSE else row, end)
        at = stop


@batch_kernel
def _execute(instruction: Integers, registers: Floats, first: int, stop: int) -> None:
    operation, out = instruction[0], registers[instruction[2]]
    a, b, c = registers[instruction[3]], registers[instruction[4]], registers[instruction[5]]
    rows = range(np.uint64(first), np.uint64(stop))  # Without a sign, so that the loops vectorise.
    if operation == _ADD:
        for i in rows:
            out[i] = a[i] + b[i]
    elif operation == _SUBTRACT:
        for i in rows:
            out[i] = a[i] - b[i]
    elif operation == _MULTIPLY:
        for i in rows:
            out[i] = a[i] * b[i]
    elif operation == _PRODUCT:  # Zero times anything is zero.
        for i in rows:
            out[i] = 0.0 if (a[i] == 0) | (b[i] == 0) else a[i] * b[i]
    elif operation == _NEGATE:
        for i in rows:
            out[i] = -a[i]
    elif operation == _RECIPROCAL:
        for i in rows:
            out[i] = 1 / a[i]
    elif operation == _WHERE:
        for i in rows:
            test, chosen, otherwise = a[i], b[i], c[i]
            out[i] = test if test != test else chosen if test != 0 else otherwise
    elif operation == _LESS:
        for i in rows:
            x, y = a[i], b[i]
            out[i] = 1.0 if x < y else 0.0 if x >= y else math.nan
    elif operation == _EQUAL:
        for i in rows:
            x, y = a[i], b[i]
            out[i] = 1.0 if x == y else 0.0 if (x < y) | (x > y) else math.nan
    elif operation == _FLOOR:
        for i in rows:
            out[i] = np.floor(a[i])
    elif operation == _SQRT:
        for i in rows:
            out[i] = np.sqrt(a[i])
    elif operation == _EXP:
        for i in rows:
            out[i] = tails.exp(a[i])
    elif operation == _LOG:
        for i in rows:
            out[i] = tails.log(a[i])
    elif operation == _LOG1P:
        for i in rows:
            out[i] = tails.log1p(a[i])
    elif operation == _EXPIT:
        for i in rows:
            out[i] = 1 / (1 + tails.exp(-a[i]))
    elif operation == _LOG_NDTR:
        for i in rows:
            out[i] = tails.log_ndtr(a[i], b[i], c[i])
    elif operation == _LOG_NDTR_SLOPE:
        for i in rows:
            out[i] = tails.log_ndtr_slope(a[i], b[i], c[i])
    elif operation == _MILLS:
        for i in rows:
            out[i] = tails.mills(a[i])
    elif operation == _LOG_GAMMA:
        for i in rows:
            out[i] = tails.log_gamma(a[i])
    elif operation == _FILL:
        number = a[0]
        for i in rows:
            out[i] = number
    elif operation == _LAG:  # Of c. a holds each row's earlier row, or -1 for the start, b.
        for i in rows:
            out[i] = c[int(a[i])] if a[i] >= 0 else b[i] if a[i] < 0 else math.nan
    elif operation == _SCAN:  # The lag of c + d × itself.
        d, last = registers[instruction[6]], 0.0
        for row in range(stop):
            if row and a[row] == row - 1:  # Reading it back would take as long again.
                last = c[row - 1] + d[row - 1] * last
            elif a[row] >= 0:
                last = c[int(a[row])] + d[int(a[row])] * out[int(a[row])]
            else:
                last = b[row] if a[row] < 0 else math.nan
            out[row] = last
    elif operation == _GROUP_SUM:  # Of b. a holds the first row of each row's group.
        for i in rows:
            out[i] = 0.0
            if a[i] >= 0:
                out[int(a[i])] += b[i]
        for i in rows:
            out[i] = out[int(a[i])] if a[i] >= 0 else math.nan
    else:
        for i in rows:
            out[i] = _of_one_row(operation, a[i], b[i], c[i])


@batch_kernel
def _of_one_row(operation: int, a: float, b: float, c: float) -> float:
    if operation == _EXPM1:
        return math.expm1(a)
    if operation == _SIN:
        return math.sin(a)
    if operation == _COS:
        return math.cos(a)
    if operation == _ATAN2:
        return math.atan2(a, b)
    if operation == _NDTRI:
        return tails.ndtri(a)
    if operation == _POLYGAMMA:
        return tails.polygamma(a, b)
    if operation == _LOG_GAMMA_TAIL:
        return tails.log_gamma_tail(a, b, c != 0)
    return tails.log_beta_tail(a, b, c)
