"""The rows of a data set: the units that ``rows`` lays out, and those that ``keep`` retains."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import MOST_SUBJECTS, MOST_VALUES, Tile, blamed_on
from simstudy.generation.line_compiler import LineCompiler, LineContext
from simstudy.language.rows import by_column, data_scope
from simstudy.language.syntax import Node
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import plain, take
from simstudy.numerics.jit import kernel
from simstudy.scenario.model import Unit

_ROUNDING = 1e-9
_MOST_PADDING = 2_000_000


class TooUnequalError(Exception):
    """One data set is so much longer than the rest that they should be drawn in smaller batches."""


class UnitColumns:
    """The units' columns. ``is_fixed`` says if an expression is the same in every replicate.

    Attributes
    ----------
    fixed_levels
        The units that take the same values in every replicate.
    """

    def __init__(
        self,
        units: Sequence[Unit],
        values: Mapping[str, Any],
        setting: LineContext,
        is_fixed: Callable[[Node], bool],
    ) -> None:
        self._sizes: list[tuple[Unit, Value, bool]] = []
        self.is_fixed, self.fixed_levels = True, set[str]()
        for at, unit in enumerate(units):
            scope = data_scope([outer.name for outer in units[:at]], constants=values)
            known = {outer.name: outer.is_crossed for outer in units[:at]} or {unit.name: False}
            with blamed_on("rows", unit.name):
                size = LineCompiler(scope, replace(setting, units=known), (unit.name,)).compile(
                    unit.size
                )
                if len(size.shape) > 3 or (size.width and not at):
                    raise InputError("the first size is one number; a later one may be a list")
            self.is_fixed &= is_fixed(unit.size)
            self._sizes.append((unit, size, self.is_fixed))
            if self.is_fixed or (unit.is_crossed and size.is_constant):
                self.fixed_levels.add(unit.name)

    def draw(self, count: int, streams: Any) -> Tile:
        """Draw the rows: from one row a data set, each unit in turn repeats the rows so far."""
        tile, outer = Tile(count=count, length=1, streams=streams), None
        for unit, size, is_fixed in self._sizes:
            with blamed_on("rows", unit.name):
                counts = _whole(tile, _for_each_outer_unit(tile, size, outer))
                tile, outer = _divided(tile, unit, counts, is_fixed), unit
        return tile


def _for_each_outer_unit(tile: Tile, size: Value, outer: Unit | None) -> Floats:
    shape = tile.count, tile.length
    sizes = np.broadcast_to(size.compute(tile), (*size.shape[:-2], *shape))
    if size.width is None or outer is None:
        return sizes
    units = np.array([tile.length]) if tile.sizes is None else tile.sizes
    levels = tile.variables[outer.name]
    if (units == size.width).all():
        at = np.broadcast_to(np.arange(tile.length), shape)
    elif outer.is_crossed and levels.max() == size.width:
        at = levels.astype(int) - 1
    else:
        found = units[units != size.width][0]
        raise InputError(f"the list has {size.width} sizes, for {found:,} units of {outer.name}")
    return np.take_along_axis(sizes, at[np.newaxis], axis=0)[0]


def _whole(tile: Tile, sizes: Floats) -> Integers:
    sizes = tile.masked(sizes, 0)
    rounded = np.round(sizes)
    if (wrong := ~((np.abs(sizes - rounded) < _ROUNDING) & (rounded >= 0))).any():
        hint = "; round() makes one" if 0 < (found := sizes[wrong][0]) < np.inf else ""
        raise InputError(f"a size must be a whole number, not negative, and is {found:g}{hint}")
    most = min(MOST_SUBJECTS, MOST_VALUES // (len(tile.variables) + 1))
    if (rows := rounded.sum(axis=1).max()) > most:
        raise InputError(f"this makes {rows:,.0f} rows; the limit is {most:,}")
    return rounded.astype(np.int64)


def _divided(tile: Tile, unit: Unit, counts: Integers, is_fixed: bool) -> Tile:
    totals = counts.sum(axis=1)
    if is_fixed and not totals.all():
        raise InputError("this leaves a data set with no rows")
    sizes, length = None if is_fixed else totals, max(int(totals.max()), 1)
    if length * tile.count - totals.sum() > _MOST_PADDING:
        raise TooUnequalError
    divided = Tile(count=tile.count, length=length, sizes=sizes, streams=tile.streams)

    columns = np.empty((len(tile.variables) + 1, tile.count, length))
    outer = np.array([*tile.variables.values()]).reshape(-1, tile.count, tile.length)
    _repeat(outer, np.ascontiguousarray(counts), unit.is_crossed, columns)
    divided.variables.update(zip([*tile.variables, unit.name], columns, strict=True))
    return divided


@kernel
def _repeat(outer: Floats, counts: Integers, is_crossed: bool, columns: Floats) -> None:
    """Fill the outer units' columns and, last, the new one's. The padding is zero."""
    for column in range(len(columns)):
        for replicate in range(len(counts)):
            rest, done = columns[column, replicate], 0
            for unit in range(counts.shape[1]):
                count = counts[replicate, unit]
                if column < len(outer):
                    first, step = outer[column, replicate, unit], 0.0
                else:
                    first, step = 1.0 if is_crossed else done + 1.0, 1.0
                for row in range(count):
                    rest[row] = first + step * row
                rest, done = rest[count:], done + count
            for row in range(len(rest)):
                rest[row] = 0.0


class KeptRows(NamedTuple):
    """The positions of the rows that are kept. Without ``sizes``, all replicates keep the same."""

    rows: Integers
    sizes: Integers | None

    def of(self, tile: Tile) -> Tile:
        kept = Tile(count=tile.count, length=self.rows.shape[1], sizes=self.sizes, streams=None)
        for name, values in tile.variables.items():
            kept.define((name,), values.shape[:-2], by_column(lambda x: take(x, self.rows), values))
        return kept


def select(tile: Tile, condition: Floats, *, is_fixed: bool) -> KeptRows:
    """The rows in which the condition is true."""
    condition = tile.masked(plain(condition, tile.length))
    if (wrong := (condition != 0) & (condition != 1) & ~np.isnan(condition)).any():
        found = condition[wrong][0]
        raise InputError(f"it must be a condition, which is true or false, and gives {found:g}")
    chosen = tile.groups([]).among(condition)
    sizes = np.resize(chosen.sizes[:, 0], tile.count).astype(np.int64)
    if is_fixed and not sizes.all():
        raise InputError("no row meets it")
    return KeptRows(chosen.members[:, : max(sizes.max(), 1)].copy(), None if is_fixed else sizes)
