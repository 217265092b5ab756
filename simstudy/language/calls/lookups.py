"""Values that move between rows and what indexes them: ``per(g, x)`` and ``w[g]``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.registry import Argument, Bound, Compiling, Function, register
from simstudy.language.rows import Rows, as_rows, by_column
from simstudy.language.syntax import canonical
from simstudy.language.values import REPLICATES, RowAxis, Value, common_shape, constant
from simstudy.numerics.arrays import Floats

if TYPE_CHECKING:
    from simstudy.numerics.groups import Groups


def _per(compiler: Compiling, function: Function, bound: Bound) -> Value:
    keys = compiler.keys(bound["g"])
    value = compiler.inside_per(bound["g"]).compile(bound["x"])
    return compiler.with_rows_if_summed(_given_to_rows(value, keys, compiler.row_axis))


_HELP = "x worked out once for each level of g."
register(Function("per", (Argument("g"), Argument("x")), _HELP, _per, regroups=True))


def _given_to_rows(value: Value, keys: Sequence[Value], row_axis: RowAxis) -> Value:
    """A value that is computed with one row for each group, spread to the groups' rows."""
    if value.is_constant:
        return value
    if len(value.shape) > 3:
        raise InputError("per takes variables or blocks, and not a matrix")

    def compute(context: Any) -> Floats:
        rows = as_rows(context)
        groups = rows.groups([key.compute(context) for key in keys])
        result = value.compute(rows.one_for_each(groups))
        if not value.has_rows:
            return result
        return _for_all(by_column(groups.spread, result), rows)

    return Value(
        (*value.shape[:-2], REPLICATES, row_axis) if value.has_rows else value.shape, compute
    )


def taken_from_rows(value: Value, row_axis: RowAxis, complaint: str) -> Value:
    """A value of the rows outside a ``per``, as it is seen inside."""
    if value.is_constant and not value.has_rows:
        return value

    def compute(inner: Rows) -> Floats:
        assert inner.outer is not None
        rows, groups = inner.outer
        values = value.compute(rows)
        if not value.has_rows:
            return values
        return _for_all(by_column(lambda x: one_a_group(groups, x, complaint), values), inner)

    shape = (*value.shape[:-2], REPLICATES, row_axis) if value.has_rows else value.shape
    return Value(shape, compute, labels=value.labels)


def one_a_group(groups: "Groups", values: Floats, complaint: str) -> Floats:
    """The table of the value that each group's rows must share."""
    from simstudy.numerics.groups import plain, take

    values = plain(values, groups.codes.shape[1])
    table = take(values, groups.first_rows)
    shared = groups.spread(table)
    differs = (shared != values) & (groups.codes >= 0)
    if differs.any() and (differs & ~(np.isnan(shared) & np.isnan(values))).any():
        raise InputError(complaint)
    return table


def subscripted(block: Value, position: Value, name: str) -> Value:
    """For each row, the entry of a list or the column of a block that ``position`` names."""
    width, inner = block.shape[0], block.shape[1:-2]
    if position.width and block.shape[1:] != (1, 1) and (inner or position.shape[3:]):
        raise InputError(f"a subscript of {name} is one number or one variable, and not a block")

    def pick(values: Floats, at: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            index = at.astype(np.intp) - 1
        is_valid = (index + 1 == at) & (index.view(np.uintp) < width)
        if not (all_valid := is_valid.all()):
            if (wrong := ~is_valid & ~np.isnan(at)).any():
                limits = f"a whole number from 1 to {width}, not {at[wrong][0]:g}"
                raise InputError(f"a subscript of {name} must be {limits}")
            index = index * is_valid
        if values.shape[-2:] == (1, 1):
            picked = np.take(values[..., 0, 0].T if inner else values[:, 0, 0], index, axis=-1)
        elif position.width:
            picked = np.take_along_axis(values, index, 0)
        else:
            picked = np.take_along_axis(values, index[(np.newaxis,) * (values.ndim - 2)], 0)[0]
        return picked if all_valid else np.where(is_valid, picked, np.nan)

    if block.is_constant and position.is_constant:
        return constant(pick(block.constant, position.constant))

    def compute(context: Any) -> Floats:
        values, at = block.compute(context), position.compute(context)
        is_padded = isinstance(context, Rows) and position.has_rows
        return pick(values, context.masked(at) if is_padded else at)

    return Value((*inner, *common_shape(block.shape[-2:], position.shape)), compute)


def _build_row(compiler: Compiling, function: Function, bound: Bound) -> Value:
    x, position = (compiler.summed(key == "x").compile(bound[key]) for key in ("x", "position"))

    def compute(context: Any) -> Floats:
        rows = as_rows(context)
        at = position.compute(rows)
        at = _for_all(rows.masked(at), rows) if position.has_rows else at * np.ones((rows.count, 1))
        if (wrong := (at < 1) | (at % 1 > 0)).any():
            limits = f"a whole number from 1 up, not {at[wrong][0]:g}"
            raise InputError(f"a subscript of {canonical(bound['x'])} must be {limits}")
        is_there = at <= (rows.length if rows.sizes is None else rows.sizes[:, np.newaxis])
        index = np.where(is_there, at - 1, 0).astype(np.intp)
        picked = _for_all(x.compute(rows), rows)[np.arange(rows.count)[:, np.newaxis], index]
        return np.where(is_there, picked, np.nan)

    return Value(common_shape((REPLICATES, 1), position.shape), compute)


ROW_AT = Function(
    "[]", (), "A variable's value in the row at a position.", _build_row, over_groups=id
)
"""The entry for a subscript of a variable. It reads other rows, and is not registered."""


def _for_all(values: Floats, rows: Rows) -> Floats:
    shape = (*values.shape[:-2], rows.count, rows.length)
    return values if values.shape == shape else np.broadcast_to(values, shape)
