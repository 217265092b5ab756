"""A user's choice among a store's cells, estimators, terms, factors or measures."""

import math
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.compiler import NamedLevel
from simstudy.language.conditions import Condition
from simstudy.scenario.measures import parsed
from simstudy.store.manifest import Manifest

_TRUTH_VALUES = {"true": "1", "false": "0"}


def chosen_cells(manifest: Manifest, where: str | None) -> list[int]:
    """The positions of the store's cells that meet ``where``."""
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


def cell_scope(manifest: Manifest, cell: int) -> dict[str, Any]:
    """A stored cell's factors and parameters, and the level, as an expression sees them."""
    record = manifest.cells[cell]
    scope: dict[str, Any] = {"level": manifest.level}
    scope |= {name: math.nan if v is None else v for name, v in record.parameters.items()}
    for name, level in record.levels.items():
        meaning = (_TRUTH_VALUES | manifest.meanings.get(name, {})).get(str(level))
        is_label = isinstance(level, str)
        scope[name] = (
            NamedLevel(str(level), parsed(meaning) if meaning else None) if is_label else level
        )
    return scope


@contextmanager
def explaining(where: str) -> Iterator[list[Any]]:
    """Yield a list for the chosen cells. An error inside, or no cell, is blamed on ``where``."""
    chosen: list[Any] = []
    if not isinstance(where, str):
        raise InputError(f'where is a condition in text, such as "n == 100", not {where!r:.60}')
    try:
        yield chosen
    except InputError as error:
        raise InputError(f"where: {error}") from None
    if not chosen:
        raise InputError(f"where: no cell meets '{where}'")


Names = str | Sequence[str] | None
"""Names as a sequence, or with commas between them."""


def split_names(names: Names, known: Iterable[object] = ()) -> list[str]:
    """The names, once each. One that is ``known`` is whole, even if it holds a comma."""
    whole = set(known)
    given = [names] if isinstance(names, str) else names or []
    parts = ([name] if name in whole else map(str.strip, name.split(",")) for name in given)
    return list(dict.fromkeys(part for each in parts for part in each if part))


def check_name(kind: str, name: str, known: Collection[str]) -> str:
    if name not in known:
        raise InputError(f"unknown {kind} '{name}'{suggest(name, known)}")
    return name


def chosen_names(kind: str, names: Names, known: Collection[str]) -> list[str]:
    """The names given, checked and in that order; or all that are ``known``, if none is."""
    return [check_name(kind, name, known) for name in split_names(names, known) or known]
