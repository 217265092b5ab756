"""Which expressions are the same in every replicate, and whether groups keep ``fixed`` draws."""

import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import ProcessError, Tile, blamed_on
from simstudy.language.calls.registry import bind, draws, function_of
from simstudy.language.compiler import with_levels
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    calls_in,
    canonical,
    names_in,
    rewrite,
)
from simstudy.language.values import Value, split_column_name
from simstudy.numerics.arrays import Floats
from simstudy.scenario.model import Line, Recipe
from simstudy.scenario.problems import KeyPath


class Constancy:
    """Which lines are the same in every replicate or cell. Tell it of them in drawing order.

    ``varying`` are the names whose values differ between the cells that share a cache, if any do.
    """

    def __init__(
        self,
        recipe: Recipe,
        values: Mapping[str, Any],
        varying: Collection[str] | None,
        redraws_fixed: bool,
    ) -> None:
        self._recipe, self._values, self._redraws_fixed = recipe, values, redraws_fixed
        self._random: set[str] = set()
        sizes = recipe.names_in(*(unit.size for unit in recipe.units))
        self._varying = None if varying is None or sizes & {*varying} else set(varying)

    def names_in(self, node: Node) -> set[str]:
        """The names that it reads in this cell. A column counts as its block."""
        names = set(names_in(with_levels(node, self._values)))
        return names | {split_column_name(name)[0] for name in names - self._recipe.variables}

    def is_fixed(self, node: Node) -> bool:
        """Whether it is the same in all replicates that have the same rows."""
        redrawn = with_levels(node, self._values)
        if not self._redraws_fixed:
            redrawn = rewrite(redrawn, lambda part: Number(0) if _is_fixed_call(part) else None)
        return self._random.isdisjoint(self.names_in(node)) and not draws(redrawn)

    def check(self, node: Node) -> None:
        calls = () if self._redraws_fixed else calls_in(with_levels(node, self._values))
        for name in (name for call in filter(_is_fixed_call, calls) for name in names_in(call)):
            if not self.is_fixed(Name(name)):
                cause = f"{name} differs between replicates, so fixed cannot use it"
                raise InputError(f"{cause}; put the draws of {name} inside fixed too")

    def note(self, lines: Sequence[Line], is_recursive: bool) -> bool:
        """Whether these lines, which are drawn together, are fixed."""
        names = [name for line in lines for name in line.names]
        is_fixed = self._recipe.is_structured and all(
            not line.function and self.is_fixed(line.expression) for line in lines
        )
        if not is_fixed:
            self._random.update(names)
        if is_recursive and self._varying is not None:
            self._varying.update(names)
        for line in lines if self._recipe.is_structured else ():
            with blamed_on("data", line.key):
                self.check(line.expression)
        return is_fixed

    def commonness(self, line: Line) -> Callable[[Node], bool] | None:
        """A function that says whether a part of the line is the same in all the cells."""
        if (varying := self._varying) is None:
            return None
        widths = [line.width] if line.width else []

        def is_common(node: Node) -> bool:
            return varying.isdisjoint(self._recipe.names_in(node, *widths))

        if not is_common(line.expression):
            varying.update(line.names)
        return is_common


def _is_fixed_call(node: Node) -> bool:
    return isinstance(node, Call) and node.function == "fixed"


# Whether each group keeps its ``fixed`` draw, when the groups differ between data sets.
#
# Fixed draws go to the groups in the order of their keys. So a group that is absent from a data set
# would hand its draw to the next one, and that group its own to the one after.


class _Draw(NamedTuple):
    """A fixed draw. ``by`` is what ``per`` groups it by, or None if each row has one.

    An arrangement, such as ``assign``, depends on how many groups or rows there are as well.
    """

    by: Node | None
    is_arrangement: bool


class FixedDraws:
    """The checks of a process's fixed draws. ``keys`` compiles what ``per`` groups by."""

    def __init__(
        self,
        recipe: Recipe,
        values: Mapping[str, Any],
        is_fixed: Callable[[Node], bool],
        keys: Callable[[Node], Sequence[Value]],
    ) -> None:
        self._units = [unit.name for unit in recipe.units]
        self._nested = [unit.name for unit in recipe.units if not unit.is_crossed]
        self._random_sizes = [unit.name for unit in recipe.units if not is_fixed(unit.size)]
        nodes: dict[KeyPath, Node] = {("data", line.key): line.expression for line in recipe.lines}
        nodes |= {("keep",): recipe.keep} if recipe.keep else {}
        self._draws = {
            draw: path
            for path, node in (nodes.items() if recipe.has_fixed_draws else ())
            for draw in _draws(node, values)
        }
        self._checks: list[tuple[KeyPath, Node, Callable[[Tile], bool]]] = []
        for (by, is_arrangement), path in self._draws.items():
            if by is None or (is_fixed(by) and not self._random_sizes):
                continue
            if isinstance(by, Name) and by.name in self._nested and not is_arrangement:
                self._checks.append((path, by, partial(_has_gap, by.name)))
            else:
                self._checks.append((path, by, _has_other_groups(keys(by), is_arrangement)))
        for outer, unit in pairwise(recipe.units if recipe.has_fixed_draws else ()):
            for draw in _draws(unit.size, values, Name(outer.name)):
                self._draws.setdefault(draw, ("rows", unit.name))

    def check(self, tile: Tile) -> None:
        """Refuse data sets in which a group would get another's draw."""
        for path, by, has_shifted in self._checks:
            if has_shifted(tile):
                raise ProcessError(
                    path,
                    f"some data sets have no row for a level of {canonical(by)}, so the other "
                    "levels would not keep their fixed draws; give every level a row, as a size "
                    "of 1 + poisson(2) does, and drop rows afterwards with keep",
                )

    def warn(self) -> None:
        """Warn where a random size moves fixed draws, which go by number, to other units."""
        order, nested = self._units, self._nested
        for (by, is_arrangement), path in self._draws.items() if self._random_sizes else ():
            numbered = order if by is None else [name for name in names_in(by) if name in nested]
            depth = max(map(order.index, numbered), default=0)
            sizes = order[0 if is_arrangement and by is None else 1 : depth + 1]
            if random := [name for name in sizes if name in self._random_sizes]:
                warnings.warn(
                    f"{'.'.join(map(str, path))}: the size of {random[0]} is random, so the fixed "
                    f"draw of a {order[depth] if by else 'row'} falls in another place in each "
                    "data set; put that size inside fixed too",
                    stacklevel=2,
                )


def _draws(
    node: Node, values: Mapping[str, Any], by: Node | None = None, is_fixed: bool = False
) -> Iterator[_Draw]:
    """The fixed draws of an expression, unless they are drawn once for all rows."""
    function = function_of(node)
    match node:
        case Name() | Call(_, ()) if (level := with_levels(node, values)) != node:
            yield from _draws(level, values, by, is_fixed)
            return
        case Call("once"):
            return
        case Call() if function.regroups:
            bound = bind(node)
            yield from _draws(bound["g"], values, by, is_fixed)
            yield from _draws(bound["x"], values, bound["g"], is_fixed)
            return
        case Call("fixed"):
            is_fixed = True
    if is_fixed and function.draws:
        yield _Draw(by, function.arranges)
    for operand in node.operands:
        yield from _draws(operand, values, by, is_fixed)


def _has_gap(unit: str, tile: Tile) -> bool:
    """Whether a nested unit is empty, so that the last one's number exceeds their count."""
    numbers = tile.variables[unit]
    assert tile.sizes is not None
    last = numbers[np.arange(tile.count), np.maximum(tile.sizes - 1, 0)]
    return bool((last > tile.groups([numbers]).counts).any())


def _has_other_groups(keys: Sequence[Value], is_arrangement: bool) -> Callable[[Tile], bool]:
    """A function that says whether a data set's groups differ from those of earlier ones."""
    seen: Floats = np.empty((len(keys), 0))

    def differs(tile: Tile) -> bool:
        nonlocal seen
        columns = [key.compute(tile) for key in keys]
        groups = tile.groups(columns)
        counts, known = groups.counts[groups.counts > 0], seen.shape[1]
        if not len(counts):
            return False
        found = np.array(np.broadcast_arrays(*map(groups.greatest, columns)))
        seen = np.hstack([seen, found[:, groups.counts.argmax(), known:]])
        is_present = np.arange(groups.width) < groups.counts[:, np.newaxis]
        has_shifted = (found != seen[:, np.newaxis, : groups.width]).any(axis=0) & is_present
        return bool(
            has_shifted.any() or (is_arrangement and (counts != (known or counts[0])).any())
        )

    return differs
