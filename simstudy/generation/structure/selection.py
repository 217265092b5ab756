"""``keep``: dropping rows once every line is drawn."""

from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.tile import Tile
from simstudy.language.rows import by_column
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import plain, take


class Selection(NamedTuple):
    """The positions of the rows that are kept. Without ``sizes``, all replicates keep the same."""

    rows: Integers
    sizes: Integers | None

    def of(self, tile: Tile) -> Tile:
        kept = Tile(count=tile.count, length=self.rows.shape[1], sizes=self.sizes, streams=None)
        for name, values in tile.variables.items():
            kept.define((name,), values.shape[:-2], by_column(lambda x: take(x, self.rows), values))
        return kept


def select(tile: Tile, condition: Floats, *, is_fixed: bool) -> Selection:
    """The rows in which the condition is true."""
    condition = tile.masked(plain(condition, tile.length))
    if (wrong := (condition != 0) & (condition != 1) & ~np.isnan(condition)).any():
        found = condition[wrong][0]
        raise InputError(f"it must be a condition, which is true or false, and gives {found:g}")
    chosen = tile.groups([]).among(condition)
    sizes = np.resize(chosen.sizes[:, 0], tile.count).astype(np.int64)
    if is_fixed and not sizes.all():
        raise InputError("no row meets it")
    return Selection(chosen.members[:, : max(sizes.max(), 1)].copy(), None if is_fixed else sizes)
