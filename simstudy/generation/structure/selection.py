"""``keep``: dropping rows once every line is drawn."""

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.tile import Tile
from simstudy.language.rows import by_column
from simstudy.numerics.arrays import Floats
from simstudy.numerics.groups import plain, take


def selected(tile: Tile, condition: Floats, *, is_fixed: bool) -> Tile:
    """The rows in which it is true. If it ``is_fixed``, every replicate keeps the same ones."""
    condition = tile.masked(plain(condition, tile.length))
    if (wrong := (condition != 0) & (condition != 1) & ~np.isnan(condition)).any():
        raise InputError(
            f"it must be a condition, true or false, and gives {condition[wrong][0]:g}"
        )
    chosen = tile.groups([]).among(condition)
    sizes = np.resize(chosen.sizes[:, 0], tile.count).astype(np.int64)
    if is_fixed and not sizes.all():
        raise InputError("no row meets it")
    length = max(int(sizes.max()), 1)
    kept = Tile(count=tile.count, length=length, sizes=None if is_fixed else sizes, streams=None)
    rows = chosen.members[:, :length].copy()
    for name, values in tile.variables.items():
        kept.define((name,), values.shape[:-2], by_column(lambda x: take(x, rows), values))
    return kept
