"""Expression trees to values, with everything that is constant in a cell worked out once."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import itemgetter
from typing import Any, Self

from simstudy.errors import InputError, suggest
from simstudy.language.calls.distributions import DATA_FUNCTIONS
from simstudy.language.calls.functions import CONSTANTS, FUNCTIONS, OPERATORS
from simstudy.language.calls.lookups import given_to_rows, subscripted, taken_from_rows
from simstudy.language.calls.probabilities import PROBABILITY_FUNCTIONS, law_function
from simstudy.language.calls.signatures import Argument, Signature, bind_to, check_range
from simstudy.language.calls.statistics import ALONG_ROWS, ROW_FUNCTIONS, row_function
from simstudy.language.habits import suggest_dotted, suggest_function
from simstudy.language.rows import Units
from simstudy.language.shapes import Extent, repeated, written_extent
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    Text,
    Vector,
    canonical,
    names_in,
    walk,
)
from simstudy.language.values import (
    ROWS,
    SUBJECTS,
    Value,
    apply,
    column,
    constant,
    split_column_name,
    stack,
    whole_number,
)

SIGNATURES: Mapping[str, Signature] = {
    **ROW_FUNCTIONS,
    **PROBABILITY_FUNCTIONS,
    "per": (Argument("g"), Argument("x")),
}
CALLS = frozenset([*FUNCTIONS, *SIGNATURES])
"""Every function that any expression may call."""


@dataclass(frozen=True)
class NamedLevel:
    """A factor's level that is a label, and the expression that it stands for, if any."""

    label: str
    expression: Node | None = None


@dataclass
class Findings:
    """What compiling has shown, inside and outside any ``per``."""

    checks_when_run: bool = False
    """Whether computing may raise an `InputError`, which only data can bring to light."""
    keys: dict[str, Value] = field(default_factory=dict)
    """What rows are grouped by, as it is written."""


class Compiler:
    """``scope`` maps each name to a number, an array, a `NamedLevel` or a `Value`.

    `rows.data_scope` makes one for variables. ``units`` say what ``lag`` and ``cumsum`` run along.
    A subclass adds calls by overriding `call`.
    """

    is_drawing = False
    """Whether it makes the data. Then ``keep`` has left no gaps yet, and a line gets its rows
    when it is defined."""

    def __init__(self, scope: Mapping[str, Any], units: Units | None = None) -> None:
        self.scope, self.units = scope, units or {}
        self.subjects = SUBJECTS
        self.findings = Findings()
        self._per: tuple[Self, tuple[Node, ...]] | None = None
        """Inside ``per``: the compiler outside it, and what it groups by."""
        self._is_summed = False
        """Whether a statistic or a lag takes what is being compiled, so that its rows count."""

    def compile(self, node: Node) -> Value:
        if self._per and isinstance(node, Call) and self._belongs_outside(node):
            return self._from_outside(self._per[0].compile(node), node)
        match node:
            case Number(number):
                return constant(number)
            case Text(text):
                raise InputError(f"the text '{text}' stands where a number is needed")
            case Name(name):
                value = self.variable(name)
                if value.labels:
                    raise InputError(f"{name} holds labels; compare it, as in {name} == 'label'")
                return value
            case Vector(items):
                return stack([self.compile(item) for item in items])
            case Call():
                return self.call(node)
        return self._operation(node)

    def variable(self, name: str) -> Value:
        """The name's value, which may hold labels."""
        if self._per is None or isinstance(self.scope.get(name), NamedLevel):
            return self.look_up(name)
        return self._from_outside(self._per[0].variable(name), Name(name))

    def look_up(self, name: str) -> Value:
        if name not in self.scope:
            if name in CONSTANTS:
                return constant(CONSTANTS[name])
            block, position = split_column_name(name)
            if block and block in self.scope:
                return self._operation(Operation("[]", (Name(block), Number(position))))
            hint = suggest_dotted(name) if "." in name else ""
            raise InputError(f"unknown name '{name}'{hint or suggest(name, self.scope)}")
        entry = self.scope[name]
        if not isinstance(entry, NamedLevel):
            return entry if isinstance(entry, Value) else constant(entry)
        if entry.expression is None:
            return constant(0, labels=(entry.label,))
        return self.compile(entry.expression)

    def call(self, node: Call) -> Value:
        if isinstance(self.scope.get(node.function), NamedLevel) and not node.operands:
            return self.compile(Name(node.function))
        if problem := call_problem(node):
            raise InputError(problem)
        if _has_signature(node):
            return self.bound_call(node.function, bind_to(node, SIGNATURES[node.function]))
        if node.function != "where":
            return FUNCTIONS[node.function].build(*map(self.compile, node.operands))
        condition, *branches = node.operands
        test = self.compile(condition)
        if test.equals(0) or test.equals(1):  # The other branch may be impossible in this cell.
            return self.as_written(self.compile(branches[0 if test.constant else 1]), node)
        return FUNCTIONS["where"].build(test, *map(self.compile, branches))

    def as_written(self, value: Value, node: Node) -> Value:
        """With any rows that it has lost because this cell makes it a constant."""
        if value.has_rows or (self.is_drawing and not self._is_summed):
            return value
        extent = written_extent(node, self.scope)
        return repeated(
            value, extent if extent.has_rows or self._is_summed else Extent(), self.subjects
        )

    def summed(self, is_summed: bool) -> Self:
        """A compiler for the argument of a statistic, or for something else inside one."""
        inner = copy.copy(self)
        inner._is_summed = is_summed
        return inner

    def keys(self, by: Node) -> list[Value]:
        """What rows are grouped by: one variable or expression, or a list of them."""
        keys = []
        for node in _listed(by):
            key = self.variable(node.name) if isinstance(node, Name) else self.compile(node)
            if len(key.shape) > 3:
                raise InputError(f"rows cannot be grouped by the matrix {canonical(node)}")
            keys += [column(key, at) for at in range(key.width)] if key.width else [key]
            if self._per is None:
                self.findings.keys[canonical(node)] = keys[-1]
        return keys

    def grouping(self, name: str, bound: Mapping[str, Node]) -> list[Value] | None:
        """A call's ``by``. Lags and running sums otherwise stay in the unit that holds the rows."""
        order = list(self.units)
        if "by" in bound:
            row = order[-1] if order and not self.units[order[-1]] else ""
            if name in ALONG_ROWS and Name(row) in _listed(bound["by"]):
                raise InputError(f"each {row} is one row, so {name} has no order within it")
            return self.keys(bound["by"])
        if name not in ALONG_ROWS:
            return None
        nesting: Sequence[Node] = self._per[1] if self._per else [*map(Name, order)]
        holders, last = list(nesting[:-1]), nesting[-1] if nesting else None
        if self._per and isinstance(last, Name) and self.units.get(last.name) is False:
            holders += map(Name, order[: order.index(last.name)])
        return self.keys(Vector(tuple(holders))) or None

    def inside_per(self, by: Node) -> Self:
        """A compiler for which each level of ``by`` is one row."""
        inner = copy.copy(self)
        inner._per = self, _listed(by)
        return inner

    def bound_call(self, name: str, bound: Mapping[str, Node]) -> Value:
        """A call of one of `SIGNATURES`."""
        if name == "per":
            keys = self.keys(bound["g"])
            value = self.inside_per(bound["g"]).compile(bound["x"])
            value = given_to_rows(value, keys, self.subjects)
            return repeated(value, Extent(self._is_summed), self.subjects)
        inner = self.summed(True) if name in ROW_FUNCTIONS else self
        arguments = {
            key: (inner if key in ("x", "y") else self).compile(node)
            for key, node in bound.items()
            if key != "by"
        }
        if name in PROBABILITY_FUNCTIONS:
            return _probability(name, arguments)
        if name == "lag" and self.subjects > 1 and not arguments["x"].has_rows:
            text = canonical(bound["x"])
            raise InputError(f"{text} is one value for all rows, so a lag of it has no order")
        if name == "lag" and not self.is_drawing and (time := self._time(bound)):
            arguments["time"] = self._unit(time)
        return row_function(name, arguments, self.grouping(name, bound), self.subjects)

    def _time(self, bound: Mapping[str, Node]) -> str | None:
        """The unit that a lag goes by: the only one that varies in its groups, if it is crossed."""
        order = list(self.units)
        varying = [*map(canonical, self._per[1])] if self._per else order
        held = {*map(canonical, _listed(bound["by"]))} if "by" in bound else {*varying[:-1]}
        if "by" in bound and not held <= {*order}:
            return None
        for at, name in enumerate(order):
            if name in held and not self.units[name]:
                held.update(order[:at])
        free = [name for name in varying if name not in held]
        if len(free) != 1 or free[0] not in order:
            return None
        is_crossed = self.units[free[0]] or (free[0] == order[0] and any(self.units.values()))
        return free[0] if is_crossed else None

    def _unit(self, name: str) -> Value:
        """From the rows themselves, since a prediction may give the name another value."""
        if self._per:
            return self._from_outside(self._per[0]._unit(name), Name(name))
        return Value((ROWS, self.subjects), itemgetter(name))

    def _belongs_outside(self, call: Call) -> bool:
        """A statistic by the same groups is over their rows, and so is a subclass's call."""
        assert self._per is not None
        if call.function in ROW_FUNCTIONS and "by" in call.keywords:
            by = call.operands[call.keywords.index("by") - len(call.keywords)]
            return set(_listed(by)) == set(self._per[1])
        is_level = isinstance(self.scope.get(call.function), NamedLevel)
        return not (is_level or call.function in CALLS or call.function in DATA_FUNCTIONS)

    def _from_outside(self, value: Value, node: Node) -> Value:
        assert self._per is not None
        by, text = self._per[1], canonical(node)
        groups = canonical(Vector(by) if by[1:] else by[0])
        self.findings.checks_when_run |= value.has_rows
        complaint = (
            f"{text} varies within {groups}, so per({groups}, ...) cannot use it; "
            f"take it out of per, or use mean({text}, by={groups})"
        )
        return taken_from_rows(value, self.subjects, complaint)

    def _operation(self, node: Operation) -> Value:
        match node:
            case Operation("in", (item, Vector(choices))):
                tests = [self._operation(Operation("==", (item, choice))) for choice in choices]
                return reduce(OPERATORS["or"], tests)
            case Operation("in"):
                raise InputError("'in' needs a list, as in n in [100, 500]")
            case Operation("[]", (target, position)):
                block, name = self.compile(target), canonical(target)
                if block.width is None:
                    raise InputError(f"{name} is not a list or a block of columns")
                if (at := self.compile(position)).shape:
                    self.findings.checks_when_run |= not at.is_constant
                    return subscripted(block, at, name)
                return column(block, whole_number(at, f"a subscript of {name}", block.width) - 1)
            case Operation("==" | "!=" as symbol, (left, right)):
                if pair := self._as_labels(left, right) or self._as_labels(right, left):
                    return OPERATORS[symbol](*pair)
        return OPERATORS[node.symbol](*map(self.compile, node.operands))

    def _as_labels(self, variable: Node, other: Node) -> tuple[Value, Value] | None:
        """Both sides as positions among labels, if this compares a label with text."""
        entry = self.scope.get(variable.name) if isinstance(variable, Name) else None
        label = label_text(other, self.scope)
        if isinstance(entry, NamedLevel):
            if label is None and entry.expression is None:
                label = canonical(other)
            return None if label is None else (constant(entry.label == label), constant(1))
        if label is None or not isinstance(entry, Value) or not entry.labels:
            return None
        if label not in entry.labels:
            hint = suggest(label, entry.labels)
            raise InputError(f"{canonical(variable)} has no label '{label}'{hint}")
        return self.variable(canonical(variable)), constant(entry.labels.index(label))


def evaluate(node: Node, scope: Mapping[str, Any]) -> Any:
    """The value of an expression of a cell's values: a float, or an array for a list."""
    value = Compiler(scope).compile(node).constant
    if value is None:
        raise InputError(f"{canonical(node)} needs rows of data, and a cell's values have none")
    return value if value.shape else float(value)


def label_text(node: Node, known: Any) -> str | None:
    """Quoted text, or a word that names nothing: a shell strips the quotes from a label."""
    if isinstance(node, Text):
        return node.value
    if isinstance(node, Name) and node.name not in known and node.name not in CONSTANTS:
        return node.name
    return None


def names_read(node: Node, units: Units) -> list[str]:
    """The names in it, and the units that its lags and running sums may stay in."""
    along = any(isinstance(part, Call) and part.function in ALONG_ROWS for part in walk(node))
    return list(dict.fromkeys([*names_in(node), *(units if along else ())]))


def call_problem(node: Call) -> str | None:
    """What is wrong with a call of an ordinary function."""
    if node.function not in CALLS:
        return f"unknown function '{node.function}'{suggest_function(node.function, sorted(CALLS))}"
    if _has_signature(node):
        try:
            bind_to(node, SIGNATURES[node.function])
        except InputError as error:
            return str(error)
        return None
    _, fewest, most = FUNCTIONS[node.function]
    if node.keywords:
        return f"{node.function} takes no named arguments"
    if not fewest <= len(node.operands) <= most:
        expected = fewest if fewest == most else f"{fewest} to {most}"
        return f"{node.function} takes {expected} argument(s), not {len(node.operands)}"
    return None


def _has_signature(node: Call) -> bool:
    is_pairwise = node.function in FUNCTIONS and len(node.operands) - len(node.keywords) > 1
    return node.function in SIGNATURES and not is_pairwise


def _listed(node: Node) -> tuple[Node, ...]:
    return node.operands if isinstance(node, Vector) else (node,)


def _probability(name: str, arguments: dict[str, Value]) -> Value:
    for argument in PROBABILITY_FUNCTIONS[name]:
        if argument.name in arguments and arguments[argument.name].is_constant:
            check_range(name, argument, arguments[argument.name].constant)
    tail = arguments.pop("lower_tail", constant(1))
    if not (tail.equals(0) or tail.equals(1)):
        raise InputError(f"lower_tail of {name} must be true or false")
    law, _, kind = name.rpartition("_")
    at = arguments.pop("q" if kind == "quantile" else "x")

    def function(at: Any, *given: Any) -> Any:
        named = dict(zip(arguments, given, strict=True))
        return law_function(law, kind, at, tail.equals(1), **named)

    function.__name__ = name
    return apply(function, at, *arguments.values())
