"""Lines that use a lag of themselves, or of one another."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from simstudy.generation.blame import ProcessError, blamed_on
from simstudy.generation.line_compiler import LineCompiler, definition
from simstudy.generation.structure.autoregression import Depends, autoregression, is_linear
from simstudy.generation.structure.step_compiler import StepCompiler
from simstudy.generation.structure.stepping import Plan
from simstudy.generation.tile import Tile
from simstudy.language.calls.registry import bind, function_of
from simstudy.language.rows import by_column
from simstudy.language.syntax import Call, Node, calls_in
from simstudy.language.values import Value
from simstudy.scenario.model import Line


class Recursion:
    """``depends`` says whether an expression uses any of these lines, each with its compiler."""

    def __init__(
        self, lines: Sequence[Line], compilers: Sequence[LineCompiler], depends: Depends
    ) -> None:
        self._lines, self._plan = lines, Plan()
        self._keys: list[Value] | None = None
        self._linear: Value | None = None
        self._columns = {
            name: compiler.scope[name].shape[:-2]
            for line, compiler in zip(lines, compilers, strict=True)
            for name in line.names
        }
        by, nodes = _inside_one_per(lines, depends)
        self._lacks_start = any(
            function_of(call).leaves_gaps and "start" not in bind(call) for call in calls_in(*nodes)
        )
        for line, node, compiler in zip(lines, nodes, compilers, strict=True):
            with blamed_on("data", line.key):
                compiler.findings.checks_when_run |= self._lacks_start
                if by is not None:
                    self._keys, compiler = compiler.keys(by), compiler.inside_per(by)
                self._compile(line, node, compiler, depends)

    @property
    def is_stepped(self) -> bool:
        return self._linear is None

    def __call__(self, tile: Tile) -> None:
        with blamed_on("data", self._lines[0].key):
            frame, spread = tile, lambda values: values
            if self._keys is not None:
                groups = tile.groups([key.compute(tile) for key in self._keys])
                frame, spread = tile.one_for_each(groups), partial(by_column, groups.spread)
            if self._linear is None:
                results = self._plan.run(frame, self._columns)
            else:
                results = {self._lines[0].names[0]: self._linear.compute(frame)}
        for line in self._lines if self._lacks_start else ():
            if np.isnan(frame.masked(results[line.names[0]])).all():
                cause = "every value is missing, because a lag has no first value; give it start="
                raise ProcessError(("data", line.key), cause)
        for name, values in results.items():
            tile.define((name,), self._columns[name], spread(values))

    def _compile(self, line: Line, node: Node, compiler: LineCompiler, depends: Depends) -> None:
        is_alone = len(self._lines) == 1 and compiler.width is None
        if is_alone and is_linear(node, line.names[0], depends, compiler):
            self._linear = autoregression(node, depends, compiler)
        else:
            value = StepCompiler(compiler, depends, self._plan, line.key).compile(node)
            self._plan.lines.append((line.key, definition(line, value, compiler.width)))


def _inside_one_per(lines: Sequence[Line], depends: Depends) -> tuple[Node | None, list[Node]]:
    """If every line is ``per(g, x)`` with one g, the recursion runs over g's levels."""
    nodes = [line.expression for line in lines]
    bound = [bind(node) for node in nodes if isinstance(node, Call) and function_of(node).regroups]
    if len(bound) < len(nodes) or len({each["g"] for each in bound}) > 1 or depends(bound[0]["g"]):
        return None, nodes
    return bound[0]["g"], [each["x"] for each in bound]
