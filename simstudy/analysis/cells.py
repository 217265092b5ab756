"""The cells of a store that a condition chooses."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from simstudy.errors import InputError
from simstudy.language.conditions import Condition
from simstudy.store.manifest import Manifest


def chosen_cells(manifest: Manifest, where: str | None) -> list[int]:
    """Positions among a store's cells."""
    if where is None:
        return list(range(len(manifest.cells)))
    with explaining(where) as chosen:
        names = {name: None for cell in manifest.cells for name in cell.parameters}
        condition = Condition(where, names | manifest.factors)
        for position, cell in enumerate(manifest.cells):
            given = names | cell.parameters
            parameters = {name: math.nan if v is None else v for name, v in given.items()}
            if condition.holds(parameters | cell.levels):
                chosen.append(position)
    return chosen


@contextmanager
def explaining(where: str) -> Iterator[list[Any]]:
    """A list to put the chosen cells in. Errors inside, and no cell at all, blame ``where``."""
    chosen: list[Any] = []
    if not isinstance(where, str):
        raise InputError(f'where is a condition in text, such as "n == 100", not {where!r:.60}')
    try:
        yield chosen
    except InputError as error:
        raise InputError(f"where: {error}") from None
    if not chosen:
        raise InputError(f"where: no cell meets '{where}'")
