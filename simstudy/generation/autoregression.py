"""A line that is linear in its own lags, which one compiled pass works out."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Tile
from simstudy.generation.line_compiler import LineCompiler
from simstudy.language.calls.functions import OPERATORS
from simstudy.language.calls.registry import bind, function_of
from simstudy.language.syntax import Call, Name, Node, Operation
from simstudy.language.values import REPLICATES, Value, constant
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import plain
from simstudy.numerics.jit import kernel

Depends = Callable[[Node], bool]


class Lag(NamedTuple):
    """Where a lag looks: ``steps`` rows back among those with the same ``keys``."""

    keys: list[Value]
    steps: int

    def earlier_rows(self, tile: Tile) -> Integers:
        return tile.groups([key.compute(tile) for key in self.keys]).earlier_rows(self.steps)


class _Term(NamedTuple):
    weight: Value
    lag: Lag
    start: Value


def is_linear(node: Node, name: str, depends: Depends, compiler: LineCompiler) -> bool:
    """Whether it is a sum of multiples of ``lag(name)``, and of what does not depend on it."""

    def check(node: Node) -> bool:
        match node:
            case _ if not depends(node):
                return True
            case Operation("+" | "-" | "negate", operands):
                return all(map(check, operands))
            case Operation("*", (left, right)) if not depends(left):
                return check(right)
            case Operation("*" | "/", (left, right)):
                return not depends(right) and check(left)
            case Call() if function_of(node).looks_back:
                bound = bind(node)
                if bound.pop("x") != Name(name) or any(map(depends, bound.values())):
                    return False
                return not compiler.compile(bound["k"]).equals(0)
        return False

    return check(node)


def autoregression(node: Node, depends: Depends, compiler: LineCompiler) -> Value:
    """The value of a line that `is_linear`."""
    rest, terms = _split(node, depends, compiler)
    parts = [rest, *(part for term in terms for part in (term.weight, term.start))]
    if width := max(part.width or 0 for part in parts):
        raise InputError(f"this gives {width} columns, not 1; sum them, or declare a block")

    def compute(tile: Tile) -> Floats:
        weights = [plain(term.weight.compute(tile), tile.length) for term in terms]
        starts = [plain(term.start.compute(tile), tile.length) for term in terms]
        earlier = [term.lag.earlier_rows(tile) for term in terms]
        values = np.full((tile.count, tile.length), rest.compute(tile))
        stacked = (np.stack(np.broadcast_arrays(*each)) for each in (weights, starts, earlier))
        _add_lags(values, *(np.ascontiguousarray(each) for each in stacked))
        return values

    return Value((REPLICATES, compiler.row_axis), compute)


def _split(node: Node, depends: Depends, compiler: LineCompiler) -> tuple[Value, list[_Term]]:
    if not depends(node):
        return compiler.compile(node), []
    if isinstance(node, Call):
        bound = bind(node)
        (steps,) = function_of(node).settings({"k": compiler.compile(bound["k"])})
        start = compiler.compile(bound.get("start", Name("missing")))
        lag = Lag(compiler.grouping(function_of(node), bound) or [], int(steps))
        return constant(0), [_Term(constant(1), lag, start)]
    assert isinstance(node, Operation)
    operator = OPERATORS[node.symbol]
    sides = [_split(operand, depends, compiler) for operand in node.operands]
    if node.symbol in ("*", "/"):
        (rest, terms), (factor, _) = sides if sides[0][1] else sides[::-1]
        terms = [term._replace(weight=operator(term.weight, factor)) for term in terms]
        return rest if rest.equals(0) else operator(rest, factor), terms
    *added, (_, last) = sides
    if node.symbol != "+":
        last = [term._replace(weight=OPERATORS["negate"](term.weight)) for term in last]
    return operator(*(rest for rest, _ in sides)), [t for _, terms in added for t in terms] + last


@kernel
def _add_lags(values: Floats, weights: Floats, starts: Floats, earlier: Integers) -> None:
    """Add the lags in place. The last three are (lag, replicate, row), and may be shared."""
    for replicate in range(len(values)):
        y, weight = values[replicate], weights[:, replicate % weights.shape[1]]
        start, source = (
            starts[:, replicate % starts.shape[1]],
            earlier[:, replicate % earlier.shape[1]],
        )
        for row in range(len(y)):
            total = y[row]
            for lag in range(len(source)):
                at = source[lag, row]
                total += weight[lag, row] * (y[np.uint64(at)] if at >= 0 else start[lag, row])
            y[row] = total
