"""Steps that draw random numbers, from the estimator's own stream."""

import contextlib
import copy
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.repetition.samples import own_seeds
from simstudy.fitting.scope import Scope
from simstudy.generation.line_compiler import LineCompiler, LineContext
from simstudy.generation.streams import SeededStreams
from simstudy.language.calls.registry import Argument, draws
from simstudy.language.names import SIZED
from simstudy.language.syntax import Call, Node, calls_in
from simstudy.language.values import Value, apply, constant, whole_number


def drawn(name: str, node: Node, scope: Scope) -> Value:
    """The value of a step that draws, or is written as ``name[k]``."""
    for call in calls_in(node):
        if call.function in ("fixed", "resample"):
            raise InputError(f"{call.function}() can be used only under data")
    if not (isinstance(node, Call) and node.function == SIZED):
        return _DrawCompiler(name, scope, None).compile(node)
    width = whole_number(scope.compile(node.operands[1]), f"the length of {name}")
    compiler = _DrawCompiler(name, scope, width).inside("once")
    compiler.is_listing = True
    value = compiler.compile(node.operands[0])
    if value.width not in (None, width):
        raise InputError(f"this gives {value.width} entries, not {width}")
    return value if value.width else apply(np.multiply, value, constant(np.ones((width, 1, 1))))


class _DrawCompiler(LineCompiler):
    """It leaves to ``outer`` whatever does not draw. The step's name tells its streams apart."""

    is_drawing = False
    is_listing = False
    """Whether a draw is one number for each entry, unless it meets a value for each row."""

    def __init__(self, name: str, outer: Scope, width: int | None) -> None:
        setting = LineContext("step", None, outer.units, False, False, "")
        super().__init__(outer.scope, setting, (name,), width)
        self._outer, self.findings = outer, outer.findings

    def compile(self, node: Node) -> Value:
        if not (self._per or self._outer.needs_draws(node)):
            return self._outer.summed(self._is_summed).compile(node)
        if not self.is_listing or self._is_a_list(node):
            return super().compile(node)
        by_row = copy.copy(self)
        by_row.is_listing, by_row._inside = False, frozenset()
        return by_row.compile(node)

    def keys(self, by: Node) -> list[Value]:
        return super().keys(by) if self._per or draws(by) else self._outer.keys(by)

    def streams(self, tile: Any) -> Any:
        return SeededStreams(own_seeds(tile))

    def _is_a_list(self, node: Node) -> bool:
        trial = copy.copy(self)
        trial.is_listing, trial._calls, trial._same = False, [], {}
        with contextlib.suppress(InputError):  # As from shuffle, which needs rows.
            is_grouped = isinstance(node, Call) and node.function == "per"
            return not (is_grouped or trial.compile(node).has_rows)
        return False

    def _argument(self, function: str, argument: Argument, node: Node) -> Value:
        """A value that is out of range fails only its own replicate."""
        if (limits := argument.range) is None or draws(node):
            return super()._argument(function, argument, node)
        if (value := self.compile(node)).is_constant:
            return super()._argument(function, argument, node)
        return apply(lambda x: np.where(limits.excludes(x), np.nan, x), value)
