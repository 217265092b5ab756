"""What the expressions of a repeated fit can name: its own names, and all that is outside it."""

import copy
from collections.abc import Callable
from typing import Any

from simstudy.errors import InputError
from simstudy.fitting.repetition.samples import RowPerEntry, RowPerLevel, Split
from simstudy.fitting.scope import Scope
from simstudy.language.calls.registry import draws
from simstudy.language.syntax import Call, Name, Node, canonical
from simstudy.language.values import Value


class InnerScope(Scope):
    """The scope of a repeated fit, computed over the derived samples of ``split``.

    What does not depend on the repetition is worked out once, outside. It shares the steps of
    ``outer``, so a `Usage` that it finds is in the data's own variables.
    """

    def __init__(self, outer: Scope, split: Split) -> None:
        vars(self).update(vars(outer))
        self.split, self.in_fit = split, False
        self.fits, self.functions, self.scope, self.steps = {}, {}, {}, {}
        self._shared, self._labels, self._skips_gaps = {}, {}, False
        self._given: dict[str, Any] = {}
        if not split.repeats:
            kept = map(canonical, split.nodes if isinstance(split, RowPerLevel) else ())
            self.units = {name: outer.units[name] for name in kept if name in outer.units}
        self._adopt(outer)

    def for_the_fit(self, later: Scope | None = None) -> "InnerScope":
        """The scope of the repeated fit itself, not its steps. ``later`` has more steps outside."""
        scope = copy.copy(self)
        scope.in_fit = True
        scope._adopt(later or self.outer)
        return scope

    def look_up(self, name: str) -> Value:
        if name in self.outer.scope and name not in self.scope:
            self._inside(self.outer.look_up(name), name)
        value = super().look_up(name)
        if value.has_rows and value.width:
            self.split.width = max(self.split.width, value.width)
        return value

    def compile(self, node: Node) -> Value:
        if self._per or not (node.operands or isinstance(node, Call)):
            return super().compile(node)
        if isinstance(node, Call) and self._takes_outer_fit(node):
            if own := next(filter(self._is_own_step, self.direct(node)), None):
                raise InputError(f"{canonical(node)} cannot use {own}, as its fit is made outside")
        elif not self._is_outside(node):
            return super().compile(node)
        outer = self.outer.skipping_gaps() if self._skips_gaps else self.outer
        return self._inside(outer.compile(node), canonical(node))

    def basis(self, factor: Node, make: Callable[[Scope], Value]) -> Value:
        if self._is_outside(factor) and not isinstance(self.split, RowPerEntry):
            return self._inside(self.outer.basis(factor, make), canonical(factor))
        is_by_level = self.split.repeats and not self.split.is_outside(factor, False)
        if is_by_level and self.original._is_outside(factor):  # type: ignore[attr-defined]
            raise InputError(f"with by, fitted() cannot change the variable of {canonical(factor)}")
        return make(self)

    def _adopt(self, outer: Scope) -> None:
        self.outer, given = outer, {}
        for name, value in outer.scope.items():
            if name not in self.scope and name not in self.steps:
                if not isinstance(value, Value):
                    given[name] = value
                    if not getattr(value, "ndim", 0):
                        continue
                    value = outer.look_up(name)
                given[name] = self.split.inside(value, name)
        self._given = self._given | given
        self.scope = {name: x for name, x in given.items() if x is not None} | {**self.scope}
        self.steps = outer.steps | self.steps

    def _inside(self, value: Value, text: str) -> Value:
        if (inner := self.split.inside(value, text)) is None:
            raise InputError(
                f"the outcome is a list, so the fit has a row for each entry; "
                f"{text} has a value for each row of the data"
            )
        return inner

    def _takes_outer_fit(self, call: Call) -> bool:
        first = call.operands[0] if call.operands else None
        is_outer = isinstance(first, Name) and first.name in self.outer_fits
        return is_outer and canonical(call.operands[0]) not in self.fits

    @property
    def outer_fits(self) -> set[str]:
        return {*self.outer.fits, *getattr(self.outer, "outer_fits", ())}

    def _is_own_step(self, name: str) -> bool:
        return name in self.fits or self.steps.get(name) is not self.outer.steps.get(name)

    def _is_outside(self, node: Node) -> bool:
        return (
            self.split.is_outside(node, self.in_fit)
            and not draws(node)
            and not any(
                self._is_own_step(name) or self.scope.get(name) is not self._given.get(name)
                for name in self.direct(node)
            )
        )
