"""The rows and columns that an expression has as it is written, whatever a cell makes of it.

In a cell where ``adjust`` is 0, ``where(adjust, w, 1)`` compiles to the number 1. Its sum must
still be the number of rows.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from simstudy.language.calls.registry import function_of
from simstudy.language.rows import as_rows
from simstudy.language.syntax import Call, Name, Node, Number, Operation, Vector
from simstudy.language.values import (
    MOST_COLUMNS,
    REPLICATES,
    RowAxis,
    Shape,
    Value,
    constant,
    split_column_name,
)

_OF_A_FIT_BY_ROW = ("fitted", "residual")


class Extent(NamedTuple):
    has_rows: bool = False
    width: int = 0
    """The columns of a list or a block; 0 for one column."""


def written_extent(node: Node, scope: Mapping[str, Any]) -> Extent:
    """Found without compiling, which may fail in this cell or use up random numbers."""
    match node:
        case Name(name) | Call(name, ()) if level := getattr(scope.get(name), "expression", None):
            return written_extent(level, scope)
        case Name(name) if name in scope:
            shape: Shape = getattr(scope[name], "shape", ())
            return Extent(shape[-1:] not in ((), (1,)), shape[0] if len(shape) > 2 else 0)
        case Name(name) if split_column_name(name)[0] in scope:
            return Extent(written_extent(Name(split_column_name(name)[0]), scope).has_rows)
        case Call("index", (length,)):
            count: Any = scope.get(length.name) if isinstance(length, Name) else length
            count = count.value if isinstance(count, Number) else count
            is_known = isinstance(count, int | float) and 1 <= count <= MOST_COLUMNS
            return Extent(width=round(count) if is_known else 0)
    parts = [written_extent(operand, scope) for operand in node.operands]
    has_rows, width = any(p.has_rows for p in parts), max((p.width for p in parts), default=0)
    function = function_of(node)
    match node:
        case Vector(items):
            return Extent(has_rows, len(items))
        case Operation("[]" | "in"):
            return Extent(has_rows)
        case Call(name, _, keywords) if function.sums_up_rows:
            if {"by", "among"} & {*keywords}:
                return Extent("by" in keywords, parts[0].width if len(parts) > len(keywords) else 0)
            return Extent(has_rows and width > 0 and name != "count")
        case Call("once"):
            return Extent(False, width)
        case Call() if function.along_lists and width:
            return Extent(has_rows, width)
        case Call(name) if (
            function.across_rows or function.draws or function.regroups or name in _OF_A_FIT_BY_ROW
        ):
            return Extent(True, 0 if function.picks else width)
    return Extent(has_rows, width)


def repeated(value: Value, extent: Extent, row_axis: RowAxis) -> Value:
    """A value that has no rows, for each row and column of ``extent``."""
    columns = value.shape[:-2] or ((extent.width,) if extent.width else ())
    if value.has_rows or not (extent.has_rows or columns != value.shape[:-2]):
        return value
    if value.is_constant and not extent.has_rows:
        return constant(np.full((*columns, 1, 1), value.constant))

    def compute(context: Any) -> Any:
        rows = as_rows(context)
        shape = *columns, rows.count, rows.length if extent.has_rows else 1
        return np.broadcast_to(value.compute(context), shape)

    return Value((*columns, REPLICATES, row_axis if extent.has_rows else 1), compute)
