"""The factors, their levels and the cells that they make."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import product
from typing import Any

from simstudy.errors import InputError
from simstudy.language.compiler import evaluate
from simstudy.language.names import Vocabulary
from simstudy.language.parser import read_expression, read_name
from simstudy.language.syntax import Node, Number
from simstudy.language.values import show_level
from simstudy.scenario.measure_names import SUMMARY_NAMES
from simstudy.scenario.problems import KeyPath, Problems

MOST_CELLS = 100_000
MOST_CROSSED = 1_000_000
"""The most combinations of levels. The cube holds all, even those that the design omits."""
MOST_FACTORS = 20

_STORE_NAMES = ("replicate", "replicates", "status", "estimate", "se", "lower", "upper", "p_value")
_RANGE_KEYS = {"from", "to", "step"}
_RANGE_WORDS = {*_RANGE_KEYS, "start", "stop", "by"}

Level = int | float | str


@dataclass
class Grid:
    """The factors with their levels and labels, and the cells that they make."""

    factors: dict[str, list[Level]] = field(default_factory=dict)
    labels: dict[str, dict[str, Node | None]] = field(default_factory=dict)
    cells: list[dict[str, Level]] = field(default_factory=list)


def read_grid(given: Any, problems: Problems) -> Grid:
    """The grid of a scenario: one cell if it has none, and no cell if it has any problem."""
    grid, before = Grid(), len(problems)
    several = isinstance(given, list)
    blocks: list[dict[str, list[Level]]] = []
    cells = 0
    for position, entry in enumerate(given if several and given else [given or {}]):
        blocks.append(_read_block(entry, ("grid", position)[: 1 + several], grid, problems))
        cells += math.prod(map(len, blocks[-1].values()))
        if cells > MOST_CELLS:
            problems.add(("grid",), f"it has {cells:,} cells or more; the limit is {MOST_CELLS:,}")
            return grid
    for position, block in enumerate(blocks):
        if absent := [name for name in grid.factors if name not in block]:
            problems.add(("grid", position), f"this block gives no level of {', '.join(absent)}")
    if (combinations := math.prod(map(len, grid.factors.values()))) > MOST_CROSSED:
        message = f"all its levels crossed make {combinations:,}; the limit is {MOST_CROSSED:,}"
        problems.add(("grid",), message)
    if len(problems) == before:
        crossed = (product(*(block[name] for name in grid.factors)) for block in blocks)
        distinct = dict.fromkeys(levels for block in crossed for levels in block)
        grid.cells = [dict(zip(grid.factors, levels, strict=True)) for levels in distinct]
    return grid


def _read_block(
    given: Any, path: KeyPath, grid: Grid, problems: Problems
) -> dict[str, list[Level]]:
    if not isinstance(given, Mapping):
        problems.add(path, f"expected factors, as in 'n: [100, 500]', but found {given!r:.60}")
        return {}
    if len(given) > MOST_FACTORS:
        problems.add(path, f"there are {len(given)} factors; the limit is {MOST_FACTORS}")
        return {}
    block: dict[str, list[Level]] = {name: [] for name in given}
    for name, levels in given.items():
        known = grid.factors.setdefault(name, [])
        with problems.at(*path, name):
            if read_name(name) in SUMMARY_NAMES or name in _STORE_NAMES:
                raise InputError(f"the results have a '{name}' of their own; try {name}_x")
            block[name] = _read_levels(levels, name, grid)
            if len({isinstance(level, str) for level in known + block[name]}) > 1:
                raise InputError("a factor's levels are all numbers or all labels")
            known[:] = dict.fromkeys(known + block[name])
    return block


def _read_levels(given: Any, name: str, grid: Grid) -> list[Level]:
    if isinstance(given, Mapping) and {"from", "to"} <= {key.lower() for key in given}:
        return _read_range({key.lower(): value for key, value in given.items()})
    if isinstance(given, Mapping) and len(given.keys() & _RANGE_WORDS) > 1:
        raise InputError("write a range as {from: 0, to: 1, step: 0.1}")
    if given is None or given in ([], {}):
        raise InputError("a factor needs at least one level")
    if isinstance(given, Mapping):
        for label, text in given.items():
            _define_label(grid, name, label, _named_level(label, text))
        return list(given)
    items = given if isinstance(given, list) else [given]
    levels = _numbers(items) or [_plain_label(item, name, grid) for item in items]
    seen: set[str] = set()
    for level in map(show_level, levels):
        if level in seen:
            raise InputError(f"the level {level} is repeated")
        seen.add(level)
    return levels


def _numbers(items: list[Any]) -> list[Level]:
    """The levels as numbers, such as 0.5 or 1/3; empty if they are labels."""
    if any(isinstance(item, list | Mapping) or item is None for item in items):
        raise InputError("a level is a number or a label; give others names: {low: [0, 1]}")
    if any(isinstance(item, bool) for item in items):
        return []
    if not all(isinstance(item, str) for item in items):
        return [_number(item) for item in items]
    if len(items) == 1 and re.search(r"[,:]", items[0]):
        raise InputError("write levels in brackets, [1, 2], or as a range, {from: 1, to: 5}")
    if any(re.fullmatch(r"[\d.]+(-[\d.]+)+", item) for item in items):  # Such as the ages 18-24.
        return []
    try:
        return [_number(item) for item in items]
    except InputError:
        return []


def _number(item: Any) -> int | float:
    try:
        node = read_expression(item)
        if problems := Vocabulary([]).problems(node):
            raise InputError(problems[0])
        number = evaluate(node, {})
    except InputError as error:
        raise InputError(f"the level {item!r:.60} is not a number: {error}") from None
    if not isinstance(number, float) or not math.isfinite(number):
        raise InputError(f"a level must be finite; give this one a name, as in {{none: {item}}}")
    if (tidy := float(f"{number:.12g}")) and abs(tidy - number) < 1e-15 * abs(number):
        number = tidy  # As NumPy's ranges leave them: 0.30000000000000004.
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _plain_label(item: Any, name: str, grid: Grid) -> str:
    label = str(item).lower() if isinstance(item, bool) else str(item)
    if label not in grid.labels.get(name, {}):
        _define_label(grid, name, label, Number(float(item)) if isinstance(item, bool) else None)
    return label


def _named_level(label: str, text: Any) -> Node:
    try:
        return read_expression(text)
    except InputError as error:
        raise InputError(f"level '{label}': {error}") from None


def _define_label(grid: Grid, factor: str, label: str, expression: Node | None) -> None:
    if grid.labels.setdefault(factor, {}).setdefault(label, expression) != expression:
        raise InputError(f"level '{label}' has another meaning in an earlier block")


def _read_range(given: Mapping[str, Any]) -> list[Level]:
    """A range's levels, counted in decimal so that three steps of 0.1 are a user's 0.3."""
    if given.keys() - _RANGE_KEYS:
        unknown = next(iter(given.keys() - _RANGE_KEYS))
        raise InputError(f"a range has the keys from, to and step, not '{unknown}'")
    start, end, step = (Decimal(repr(_number(given.get(key, 1)))) for key in ("from", "to", "step"))
    if step == 0 or (end - start) / step < 0:
        raise InputError(f"steps of {step} never lead from {start} to {end}")
    count = int((end - start) / step + Decimal("1e-9")) + 1
    if count > MOST_CELLS:
        raise InputError(f"the range has more than {MOST_CELLS:,} levels, the most cells allowed")
    numbers = (start + position * step for position in range(count))
    return [int(x) if x == int(x) and abs(x) < 2**53 else float(x) for x in numbers]
