"""Which panels a figure has, and where each stands."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from simstudy.present.plots.selection import Selection, Series
from simstudy.store.manifest import Level

_ESTIMATOR = "estimator"
_MOST_ROWS = 6
"""Of cells, when each estimator has a column."""
Key = tuple[Level, ...]


@dataclass(eq=False)
class Panel:
    """``title`` stands above the panel and ``side`` to its right; each is a list of phrases."""

    series: list[Series]
    row: int = 0
    column: int = 0
    title: list[str] = field(default_factory=list)
    side: list[str] = field(default_factory=list)


def arrange(
    selection: Selection,
    series: Iterable[Series],
    *,
    inside: str | None = None,
    per_estimator: bool = False,
    most: int = 36,
    most_columns: int = 4,
) -> list[Panel]:
    """A panel for each combination of the factors other than ``inside``, up to ``most`` panels.

    A full crossing is a table of panels labelled at its margins. Any other is wrapped in rows, so
    that no panel is empty.
    """
    order: dict[str, Sequence[Level]] = {
        name: levels for name, levels in selection.factors.items() if name != inside
    }
    if per_estimator:
        order[_ESTIMATOR] = selection.estimators
    groups: dict[Key, list[Series]] = {}
    for cell, label in series:
        levels = {**selection.levels(cell), _ESTIMATOR: label}
        groups.setdefault(tuple(levels[name] for name in order), []).append((cell, label))
    ranks = [{level: i for i, level in enumerate(levels)} for levels in order.values()]
    keys = sorted(groups, key=lambda key: [r[v] for r, v in zip(ranks, key, strict=True)])
    names = list(order)
    if per_estimator:
        most = min(max(_MOST_ROWS * len({key[-1] for key in keys}), 12), most)
    keys = thinned(keys, len(names) - per_estimator, most)
    panels = [Panel(groups[key]) for key in keys]
    # A factor with one level left is named once, in the caption.
    named = [i for i, n in enumerate(names) if n == _ESTIMATOR or len(_distinct(keys, [i])) > 1]
    names, keys = [names[i] for i in named], [_part(key, named) for key in keys]
    across = _column_factors(keys, names, selection.columns, most_columns)
    if across is None:
        return wrapped(panels, [phrases(selection, names, key) for key in keys], most_columns)
    down = [i for i in range(len(names)) if i not in across]
    rows, columns = _distinct(keys, down), _distinct(keys, across)
    for panel, key in zip(panels, keys, strict=True):
        panel.row, panel.column = rows.index(_part(key, down)), columns.index(_part(key, across))
        if panel.row == 0:
            panel.title = phrases(selection, [names[i] for i in across], columns[panel.column])
        if panel.column == len(columns) - 1:
            panel.side = phrases(selection, [names[i] for i in down], rows[panel.row])
    return panels


def wrapped(panels: list[Panel], titles: Sequence[list[str]], most_columns: int) -> list[Panel]:
    """Set panels in rows of even length, each under its own title."""
    columns = math.ceil(len(panels) / math.ceil(len(panels) / most_columns))
    if len(panels) == 4:
        columns = min(columns, 2)
    for position, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        panel.row, panel.column = divmod(position, columns)
        panel.title = title
    return panels


def phrases(selection: Selection, names: Sequence[str], key: Key) -> list[str]:
    """A level that the user has named speaks for itself."""
    return [
        selection.level(name, level)
        if name == _ESTIMATOR or selection.display.level_name(name, level) is not None
        else f"{selection.name(name)} = {selection.level(name, level)}"
        for name, level in zip(names, key, strict=True)
    ]


def thinned(keys: list[Key], factors: int, most: int) -> list[Key]:
    """At most ``most`` keys, by dropping levels of their first ``factors`` parts.

    Middle levels go first, so that what remains is a crossing of the design's extremes.
    """
    while len(keys) > most and factors:
        levels = [_distinct(keys, [i]) for i in range(factors)]
        widest = max(range(factors), key=lambda i: len(levels[i]))
        if (count := len(levels[widest])) == 1:
            break
        target = max(min(count - 1, max(most, count * 3 // 4)), 1)
        kept = {levels[widest][i * (count - 1) // max(target - 1, 1)] for i in range(target)}
        keys = [key for key in keys if (key[widest],) in kept]
    return keys


def _part(key: Key, positions: Sequence[int]) -> Key:
    return tuple(key[i] for i in positions)


def _distinct(keys: Sequence[Key], positions: Sequence[int]) -> list[Key]:
    return list(dict.fromkeys(_part(key, positions) for key in keys))


def _column_factors(
    keys: Sequence[Key], names: Sequence[str], wanted: str | None, most_columns: int
) -> Sequence[int] | None:
    """The positions of the factors that run across, or None if the panels do not form a table."""
    every = range(len(names))
    varying = [i for i in every if len(_distinct(keys, [i])) > 1]
    options: list[Sequence[int]]
    if wanted in names:
        options, most_columns = [[names.index(wanted)]], 8
    elif len(varying) < 2:
        return None
    elif _ESTIMATOR in names and every[-1] in varying:
        options, most_columns = [[every[-1]]], 6
    else:
        options = [[i] for i in varying[::-1]]
        options += list(itertools.combinations(varying, 2))[::-1]

    def fits(across: Sequence[int]) -> bool:
        columns = len(_distinct(keys, across))
        rows = len(_distinct(keys, [i for i in every if i not in across]))
        return columns <= most_columns and rows * columns == len(keys)

    square = math.sqrt(len(keys))
    return min(
        filter(fits, options),
        key=lambda across: abs(len(_distinct(keys, across)) - square - 0.1),
        default=None,
    )
