"""Which expressions are the same in every replicate, and which in every cell that shares draws."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from simstudy.errors import InputError
from simstudy.generation.blame import blamed_on
from simstudy.language.calls.registry import draws
from simstudy.language.compiler import with_levels
from simstudy.language.syntax import Call, Name, Node, Number, calls_in, names_in, rewrite
from simstudy.language.values import split_column_name
from simstudy.scenario.model import Line, Recipe


class Constancy:
    """It is told of the lines in the order in which they are drawn.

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
            self.is_fixed(line.expression) for line in lines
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
        """What says whether a part of the line is the same in all the cells."""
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
