"""A model's arithmetic as a graph of a program's operations, with exact derivatives.

A *vertex* is a number that stands for one value of the graph. Equal values share one vertex, and
are simplified as they are made. Only a lag can lead back to a later vertex, in a recursion.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cache

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.models.rules import FUNCTIONS, OPERATORS, SLOPES
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Name, Node, Number, Operation, names_in

Vertex = int
ZERO, ONE = 0, 1
LEAVES = ("constant", "input", "data")
MOST_VERTICES = 100_000

_parsed = cache(parse_expression)
DEFINED = {usage.partition("(")[0]: (usage, text) for usage, text in FUNCTIONS.items()}
_FOLDED = ("add", "subtract", "multiply", "reciprocal", "less", "equal", "sqrt", "exp", "log")


class Graph:
    """A graph of operations. ``kinds``, ``operands`` and ``has_rows`` are by vertex."""

    def __init__(self) -> None:
        self.kinds: list[str] = []
        self.operands: list[tuple[Vertex, ...]] = []
        self.has_rows: list[bool] = []
        self.constants: dict[Vertex, float] = {}
        self._known: dict[Hashable, Vertex] = {}
        self._slopes: dict[tuple[Vertex, Vertex], Vertex] = {}
        self._unlinked: list[tuple[Vertex, Vertex, Vertex]] = []
        self.constant(0)
        self.constant(1)

    def constant(self, number: float) -> Vertex:
        vertex = self.leaf("constant", repr(float(number) + 0.0), has_rows=False)
        self.constants[vertex] = float(number) + 0.0
        return vertex

    def leaf(self, kind: str, key: Hashable, *, has_rows: bool) -> Vertex:
        """An input, a part of the data, or a lag that is yet to be linked."""
        return self._vertex((kind, key), kind, (), has_rows)

    def link(self, lag: Vertex, earlier: Vertex, start: Vertex, source: Vertex) -> None:
        """Link a lag to its source. ``earlier`` is each row's earlier row, or −1 for ``start``."""
        self.operands[lag] = earlier, start, source

    def formula(self, text: str, **names: Vertex) -> Vertex:
        """The value of an expression in these names, with the functions of `rules`."""
        return self._of(_parsed(text), names)

    def call(self, function: str, *operands: Vertex) -> Vertex:
        """An operation, an operator or one of the functions of `rules`."""
        if function == "^":
            return self._power(*operands)
        if function in OPERATORS:
            return self.formula(OPERATORS[function], **dict(zip("ab", operands, strict=False)))
        if function in DEFINED:
            usage, text = DEFINED[function]
            return self.formula(text, **dict(zip(names_in(_parsed(usage)), operands, strict=True)))
        if function.startswith("log_ndtr") and len(operands) == 1:
            operands += tuple(
                self.formula(x, z=operands[0]) for x in ("mills(z)", "exp(-0.5*(z*z))")
            )
        if function in ("add", "multiply", "product"):
            operands = tuple(sorted(operands))
        if (simpler := self._simplified(function, operands)) is not None:
            return simpler
        has_rows = function == "fill" or any(self.has_rows[each] for each in operands)
        return self._vertex((function, operands), function, operands, has_rows)

    def derivative(self, vertex: Vertex, by: Vertex) -> Vertex:
        """A vertex's derivative in an input. That of a recursion is another recursion."""
        found = self._slope(vertex, by)
        while self._unlinked:
            new, lag, wanted = self._unlinked.pop()
            earlier, start, source = self.operands[lag]
            self.link(new, earlier, self._slope(start, wanted), self._slope(source, wanted))
        return found

    def reach(self, vertices: Iterable[Vertex]) -> set[Vertex]:
        """These vertices, and all that they are made from."""
        found, waiting = set(), list(vertices)
        while waiting:
            if (vertex := waiting.pop()) not in found:
                found.add(vertex)
                waiting += self.operands[vertex]
        return found

    def _vertex(
        self, key: Hashable, kind: str, operands: tuple[int, ...], has_rows: bool
    ) -> Vertex:
        if key not in self._known:
            if len(self.kinds) > MOST_VERTICES:
                raise InputError(f"with its derivatives it has over {MOST_VERTICES:,} operations")
            self._known[key] = len(self.kinds)
            self.kinds.append(kind)
            self.operands.append(operands)
            self.has_rows.append(has_rows)
        return self._known[key]

    def _of(self, node: Node, names: Mapping[str, Vertex]) -> Vertex:
        match node:
            case Number(number):
                return self.constant(number)
            case Name(name):
                return names[name] if name in names else self.constant(CONSTANTS[name])
        assert isinstance(node, Call | Operation)
        function = node.function if isinstance(node, Call) else node.symbol
        return self.call(function, *(self._of(each, names) for each in node.operands))

    def _power(self, base: Vertex, exponent: Vertex) -> Vertex:
        power = self.constants.get(exponent, math.nan)
        if power == 0.5:
            return self.call("sqrt", base)
        if not (abs(power) <= 1024 and power % 1 == 0):
            return self.formula("exp(product(b, log(a)))", a=base, b=exponent)
        if power < 0:
            return self.call("reciprocal", self._power(base, self.constant(-power)))
        if power < 2:
            return base if power else ONE
        half = self._power(base, self.constant(power // 2))
        return self.formula("a*a*b", a=half, b=base if power % 2 else ONE)

    def _simplified(self, kind: str, operands: tuple[Vertex, ...]) -> Vertex | None:
        """A simpler equal vertex, if any. The rules for log and 1 − x keep small probabilities."""
        numbers = [self.constants.get(each) for each in operands]
        if kind in _FOLDED and None not in numbers:
            with np.errstate(all="ignore"):
                return self.constant(getattr(np, kind)(*numbers))
        call, formula = self.call, self.formula
        a, b, c = (*operands, ZERO, ZERO)[:3]
        of_a, of_b = ((self.kinds[each], *self.operands[each]) for each in (a, b))
        match kind, of_a, of_b:
            case "where", _, _ if b == c or not math.isnan(self.constants.get(a, math.nan)):
                return c if a == ZERO else b
            case "add" | "subtract", _, _ if b == ZERO:
                return a
            case "add" | "subtract", _, _ if a == ZERO:
                return b if kind == "add" else call("negate", b)
            case "add" | "subtract", _, ("negate", int(x)):
                return call("subtract" if kind == "add" else "add", a, x)
            case "add", ("negate", int(x)), _:
                return call("subtract", b, x)
            case "subtract", _, ("expit", int(x)) if a == ONE:
                return formula("expit(-x)", x=x)
            case "subtract", _, ("exp", int(x)) if a == ONE:
                if self.kinds[x] == "log_ndtr":
                    return formula("exp(log_ndtr(-z))", z=self.operands[x][0])
                return formula("-expm1(x)", x=x)
            case "multiply" | "product", _, _ if a in (ZERO, ONE):
                return b if a == ONE else ZERO
            case "multiply" | "product", _, _ if -1 in numbers:
                return call("negate", b if numbers[0] == -1 else a)
            case "multiply" | "product", ("negate", int(x)), _:
                return call("negate", call(kind, x, b))
            case "multiply" | "product", _, ("negate", int(x)):
                return call("negate", call(kind, a, x))
            case "product", _, _ if any(x is not None and math.isfinite(x) for x in numbers):
                return call("multiply", a, b)
            case "multiply", ("sqrt", int(x)), _ if a == b:
                return formula("x + where(x < 0, missing, 0)", x=x)
            case "subtract", ("negate", int(x)), _:
                return call("negate", call("add", x, b))
            case "where", _, ("negate", int(x)) if self.kinds[c] == "negate":
                return call("negate", call("where", a, x, self.operands[c][0]))
            case "negate", ("constant",), _:
                return self.constant(-self.constants[a])
            case ("negate", ("negate", int(x)), _) | ("log", ("exp", int(x)), _):
                return x
            case "log", ("expit", int(x)), _:
                return formula("-softplus(-x)", x=x)
            case "log", ("sqrt", int(x)), _:
                return formula("log(x)/2", x=x)
            case "log", ("reciprocal", int(x)), _:
                return formula("-log(x)", x=x)
            case "log", ("multiply", int(x), int(y)), _ if "exp" in (self.kinds[x], self.kinds[y]):
                return formula("log(x) + log(y)", x=x, y=y)
            case "less", ("exp" | "expit", _), _ if b == ZERO:
                return ZERO
            case "group_sum", _, _ if b == ZERO:
                return ZERO
        return None

    def _slope(self, vertex: Vertex, by: Vertex) -> Vertex:
        if (vertex, by) not in self._slopes:
            self._slopes[vertex, by] = ONE if vertex == by else self._new_slope(vertex, by)
        return self._slopes[vertex, by]

    def _new_slope(self, vertex: Vertex, by: Vertex) -> Vertex:
        kind, operands = self.kinds[vertex], self.operands[vertex]
        if kind in LEAVES or (kind == "lag" and by not in self.reach([vertex])):
            return ZERO
        if kind == "lag":
            new = self.leaf("lag", (vertex, by), has_rows=True)
            self._unlinked.append((new, vertex, by))
            return new
        if kind in ("where", "group_sum"):  # So a branch that is not taken has no say.
            return self.call(kind, operands[0], *(self._slope(x, by) for x in operands[1:]))
        total, names = ZERO, dict(zip("abc", operands, strict=False), y=vertex)
        for operand, rule in zip(operands, SLOPES[kind], strict=True):
            if rule != "0" and (inner := self._slope(operand, by)) != ZERO:
                if rule is None:
                    raise InputError(
                        "a _cdf has no exact derivative in its shape, size or degrees of freedom, "
                        "so those cannot depend on the unknowns"
                    )
                term = self.call("product", self.formula(rule, **names), inner)
                total = self.call("add", total, term)
        return total
