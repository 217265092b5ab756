"""Which expressions are the same in every replicate, and which in every cell that shares draws."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

from simstudy.errors import InputError
from simstudy.generation.blame import blamed_on
from simstudy.language.calls.distributions import RANDOM
from simstudy.language.compiler import NamedLevel
from simstudy.language.syntax import Call, Name, Node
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
        names = {part.name for part, _ in self._parts(node) if isinstance(part, Name)}
        return names | {split_column_name(name)[0] for name in names - self._recipe.variables}

    def is_fixed(self, node: Node) -> bool:
        """Whether it is the same in all replicates that have the same rows."""
        return self._random.isdisjoint(self.names_in(node)) and not any(
            isinstance(part, Call) and part.function in RANDOM
            for part, is_inside_fixed in self._parts(node)
            if self._redraws_fixed or not is_inside_fixed
        )

    def check(self, node: Node) -> None:
        for part, is_inside_fixed in self._parts(node) if not self._redraws_fixed else ():
            if is_inside_fixed and isinstance(part, Name) and not self.is_fixed(part):
                cause = f"{part.name} differs between replicates, so fixed cannot use it"
                raise InputError(f"{cause}; put the draws of {part.name} inside fixed too")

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

    def _parts(self, node: Node, is_inside_fixed: bool = False) -> Iterator[tuple[Node, bool]]:
        """Every node, with this cell's expression in place of a named level."""
        match node:
            case Name(name) | Call(name, ()) if isinstance(self._values.get(name), NamedLevel):
                if expression := self._values[name].expression:
                    yield from self._parts(expression, is_inside_fixed)
                return
        yield node, is_inside_fixed
        is_inside_fixed |= isinstance(node, Call) and node.function == "fixed"
        for operand in getattr(node, "operands", ()):
            yield from self._parts(operand, is_inside_fixed)
