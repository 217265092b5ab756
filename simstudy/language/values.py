"""Compiled expressions: constants, or recipes for an array.

Shapes broadcast as (columns, replicates, rows). Only the number of columns is known when
compiling, so the last two axes go by name, or are 1 where the value does not vary along them.
A list is (k, 1, 1), a variable is (REPLICATES, ROWS), a block of k columns is
(k, REPLICATES, ROWS) and the mean of a variable is (REPLICATES, 1).
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from itertools import zip_longest
from typing import Any, Literal

import numpy as np

from simstudy.errors import InputError

MOST_COLUMNS = 10_000


class Axis(StrEnum):
    """An axis whose length is not known when compiling: the replicates, or the rows."""

    REPLICATES = "replicates"
    ROWS = "rows"


REPLICATES, ROWS = Axis.REPLICATES, Axis.ROWS
RowAxis = Axis | Literal[1]
"""`ROWS`, or 1 where a data set has one row."""
Shape = tuple[Any, ...]
"""Any numbers of columns, and then an `Axis` or 1 for the replicates and for the rows."""


@dataclass(frozen=True, eq=False)
class Value:
    """A compiled expression.

    ``compute(context)`` gives its array; the compiler sets the context.
    """

    shape: Shape
    compute: Callable[[Any], Any]
    constant: Any = None
    fresh: bool = False
    """Whether each call returns an array of its own, which the caller may overwrite."""
    labels: tuple[str, ...] = ()
    """Its labels, if it has any. The numbers are then positions among them."""
    multiple: "tuple[float, Value] | None" = None
    """The number and the value whose product this is, which a sum can take in one pass."""

    @property
    def is_constant(self) -> bool:
        return self.constant is not None

    @property
    def width(self) -> int | None:
        """The number of columns of a list or a block."""
        return self.shape[0] if len(self.shape) > 2 else None

    @property
    def has_rows(self) -> bool:
        """Whether it may differ from one row to the next."""
        return ROWS in self.shape

    def equals(self, number: float) -> bool:
        return self.is_constant and self.shape == () and self.constant == number


def constant(value: Any, labels: tuple[str, ...] = ()) -> Value:
    shape = getattr(value, "shape", ())
    value = np.asarray(value, dtype=float) if shape else np.float64(value)
    if shape and shape[-1] > 1:
        shape = (*shape[:-1], ROWS)
    return Value(shape, lambda context: value, value, labels=labels)


def common_shape(*shapes: Shape) -> Shape:
    if len(set(shapes) - {()}) < 2:
        return max(shapes, key=len)
    axes = [set(sizes) - {1} for sizes in zip_longest(*map(reversed, shapes), fillvalue=1)]
    if any(len(sizes) > 1 for sizes in axes):
        widths = " and ".join(dict.fromkeys(str(shape[0]) for shape in shapes if len(shape) > 2))
        raise InputError(f"lists or blocks of {widths} columns cannot be combined")
    return tuple(sizes.pop() if sizes else 1 for sizes in reversed(axes))


def apply(
    function: Callable[..., Any],
    *operands: Value,
    shape: Shape | None = None,
    takes_out: bool = False,
) -> Value:
    """``function`` of the operands, worked out now if they are constant.

    It must return a new array of floats. A ufunc, or a function that ``takes_out``, writes over an
    operand that nothing else holds, which keeps a tile's arithmetic inside the cache.
    """
    if shape is None:
        shape = common_shape(*(operand.shape for operand in operands))
    if all(operand.is_constant for operand in operands):
        return constant(_fold(function, [operand.constant for operand in operands]))
    computes = [operand.compute for operand in operands]
    spare = next((i for i, o in enumerate(operands) if o.fresh and o.shape == shape), None)

    def compute(context: Any) -> Any:
        return function(*[compute(context) for compute in computes])

    def compute_in_place(context: Any) -> Any:
        arrays = [compute(context) for compute in computes]
        return function(*arrays, out=arrays[spare])  # type: ignore[index]

    in_place = spare is not None and (takes_out or isinstance(function, np.ufunc))
    return Value(shape, compute_in_place if in_place else compute, fresh=True)


def column(block: Value, position: int) -> Value:
    if block.is_constant:
        picked = block.constant[position]
        return constant(picked.item() if picked.shape == (1, 1) else picked)
    return Value(block.shape[1:], lambda context: block.compute(context)[position])


def stack(items: list[Value]) -> Value:
    shape = common_shape((1, 1), *(item.shape for item in items))
    if len(shape) > 3 or len(items) * (shape[0] if len(shape) == 3 else 1) > 100 * MOST_COLUMNS:
        raise InputError("a list may hold numbers or rows of numbers, a million at most")

    def stacked(*arrays: Any) -> Any:
        return np.stack(np.broadcast_arrays(np.empty((1, 1)), *arrays)[1:])

    return apply(stacked, *items, shape=(len(items), *shape))


def whole_number(value: Value, what: str, most: int = MOST_COLUMNS) -> int:
    if not value.is_constant or value.shape:
        raise InputError(f"{what} must be one number for the whole cell")
    if not (1 <= value.constant <= most and abs(value.constant - round(value.constant)) < 1e-9):
        raise InputError(
            f"{what} must be a whole number from 1 to {most:,}, not {value.constant:g}"
        )
    return round(value.constant)


def show_level(level: Any) -> str:
    return level if isinstance(level, str) else f"{level:.12g}"


def split_column_name(name: str) -> tuple[str, int]:
    """``Z12`` is column 12 of the block ``Z``. A name that is no column's has the block ""."""
    match = re.fullmatch(r"(.*\D)([1-9][0-9]{0,5})", name)
    return (match[1], int(match[2])) if match else ("", 0)


def _fold(function: Callable[..., Any], arguments: list[Any]) -> Any:
    try:
        with np.errstate(over="raise", invalid="ignore", divide="ignore", under="ignore"):
            result = function(*arguments)
    except FloatingPointError:
        raise InputError(f"{_describe(function, arguments)} is too large a number") from None
    if np.isnan(result).any() and not any(np.isnan(argument).any() for argument in arguments):
        raise InputError(f"{_describe(function, arguments)} is not a number")
    return result


def _describe(function: Callable[..., Any], arguments: list[Any]) -> str:
    shown = (f"{argument:g}" if argument.shape == () else "[…]" for argument in arguments)
    return f"{getattr(function, '__name__', 'a value of ').lstrip('_')}({', '.join(shown)})"
