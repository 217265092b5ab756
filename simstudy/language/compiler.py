"""Compiling expression trees to values and shapes, with a cell's constants worked out once."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import itemgetter
from typing import Any, NamedTuple, Self

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.language.aliases import suggest_dotted, suggest_function
from simstudy.language.calls.calculus import dummy_value
from simstudy.language.calls.functions import CONSTANTS, OPERATORS
from simstudy.language.calls.lookups import ROW_AT, subscripted, taken_from_rows
from simstudy.language.calls.registry import (
    UNKNOWN,
    Bound,
    Function,
    bind,
    function_of,
    ordinary_names,
)
from simstudy.language.rows import Units, as_rows
from simstudy.language.syntax import (
    Call,
    Dummy,
    Name,
    Node,
    Number,
    Operation,
    Text,
    Vector,
    canonical,
    listed,
    rewrite,
)
from simstudy.language.values import (
    MOST_COLUMNS,
    REPLICATES,
    ROWS,
    RowAxis,
    Shape,
    Value,
    column,
    constant,
    split_column_name,
    stack,
    whole_number,
)

# The rows and columns that an expression has as it is written, whatever a cell makes of it.
#
# In a cell where ``adjust`` is 0, ``where(adjust, w, 1)`` compiles to the number 1. Its sum must
# still be the number of rows.

_OF_A_FIT_BY_ROW = ("fitted", "residual")


class Extent(NamedTuple):
    """Whether an expression has rows as it is written, and how many columns."""

    has_rows: bool = False
    width: int = 0
    """The columns of a list or a block; 0 for one column."""


def written_extent(node: Node, scope: Mapping[str, Any]) -> Extent:
    """An expression's extent, found without compiling, which may fail or use up draws."""
    match node:
        case Name(name) | Call(name, ()) if level := getattr(scope.get(name), "expression", None):
            return written_extent(level, scope)
        case Name(name) if name in scope:
            shape: Shape = getattr(scope[name], "shape", ())
            return Extent(shape[-1:] not in ((), (1,)), shape[0] if len(shape) > 2 else 0)
        case Name(name) if split_column_name(name)[0] in scope:
            return Extent(written_extent(Name(split_column_name(name)[0]), scope).has_rows)
        case Call("posterior", (_, _)):  # Its expression names terms, and not variables.
            return Extent()
        case Call("index", (length,)):
            count: Any = scope.get(length.name) if isinstance(length, Name) else length
            count = count.value if isinstance(count, Number) else count
            is_known = isinstance(count, int | float) and 1 <= count <= MOST_COLUMNS
            return Extent(width=round(count) if is_known else 0)
    parts = [written_extent(operand, scope) for operand in node.operands]
    has_rows, width = any(p.has_rows for p in parts), max((p.width for p in parts), default=0)
    function = function_of(node)
    match node:
        case Vector(items):
            return Extent(has_rows, len(items))
        case Operation("[]"):
            return Extent((parts[0].has_rows and width > 0) or parts[1].has_rows, parts[1].width)
        case Operation("in" | "@"):
            return Extent(has_rows)
        case Call() if function.reshapes:
            return Extent(has_rows and not function.sums_up_rows)
        case Call(name, _, keywords) if function.sums_up_rows:
            by_row = (
                "weights" in keywords and not parts[keywords.index("weights") - len(keywords)].width
            )
            if {"by", "among"} & {*keywords} or by_row:
                return Extent("by" in keywords, parts[0].width if len(parts) > len(keywords) else 0)
            return Extent(has_rows and width > 0 and name != "count")
        case Call("once"):
            return Extent(False, width)
        case Call() if function.along_lists and width:
            return Extent(has_rows, width)
        case Call(name) if (
            function.across_rows or function.draws or function.regroups or name in _OF_A_FIT_BY_ROW
        ):
            return Extent(True, 0 if function.picks else width)
    return Extent(has_rows, width)


def repeated(value: Value, extent: Extent, row_axis: RowAxis) -> Value:
    """A value that has no rows, for each row and column of ``extent``."""
    columns = value.shape[:-2] or ((extent.width,) if extent.width else ())
    if value.has_rows or not (extent.has_rows or columns != value.shape[:-2]):
        return value
    if value.is_constant and not extent.has_rows:
        return constant(np.full((*columns, 1, 1), value.constant))

    def compute(context: Any) -> Any:
        rows = as_rows(context)
        shape = *columns, rows.count, rows.length if extent.has_rows else 1
        return np.broadcast_to(value.compute(context), shape)

    return Value((*columns, REPLICATES, row_axis if extent.has_rows else 1), compute)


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
    """A compiler of expressions. ``scope`` has numbers, arrays, `NamedLevel`s and `Value`s.

    `rows.data_scope` makes one for variables. ``units`` say what ``lag`` and ``cumsum`` run along.
    A subclass adds calls by overriding `call`.
    """

    is_drawing = False
    """Whether it makes the data. Then ``keep`` has left no gaps yet, and a line gets its rows
    when it is defined."""

    def __init__(self, scope: Mapping[str, Any], units: Units | None = None) -> None:
        self.scope, self.units = scope, units or {}
        self.row_axis: RowAxis = ROWS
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
            case Dummy(name):
                return dummy_value(name)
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
        return self.bound_call(_ordinary_function(node), bind(node))

    def bound_call(self, function: Function, bound: Bound) -> Value:
        assert function.build is not None
        return function.build(self, function, bound)

    def as_written(self, value: Value, node: Node) -> Value:
        """The value with any rows that it has lost because this cell makes it a constant."""
        if value.has_rows or (self.is_drawing and not self._is_summed):
            return value
        extent = written_extent(node, self.scope)
        return repeated(
            value, extent if extent.has_rows or self._is_summed else Extent(), self.row_axis
        )

    def with_rows_if_summed(self, value: Value) -> Value:
        """The value repeated for each row, if a statistic or a lag is to take it."""
        return repeated(value, Extent(self._is_summed), self.row_axis)

    def summed(self, is_summed: bool) -> Self:
        """A compiler for the argument of a statistic, or for something else inside one."""
        inner = copy.copy(self)
        inner._is_summed = is_summed
        return inner

    def keys(self, by: Node) -> list[Value]:
        """What rows are grouped by: one variable or expression, or a list of them."""
        keys = []
        for node in listed(by):
            key = self.variable(node.name) if isinstance(node, Name) else self.compile(node)
            if len(key.shape) > 3:
                raise InputError(f"rows cannot be grouped by the matrix {canonical(node)}")
            keys += [column(key, at) for at in range(key.width)] if key.width else [key]
            if self._per is None:
                self.findings.keys[canonical(node)] = keys[-1]
        return keys

    def grouping(self, function: Function, bound: Bound) -> list[Value] | None:
        """A call's ``by``. Lags and running sums otherwise stay in the unit that holds the rows."""
        order = list(self.units)
        if "by" in bound:
            row = order[-1] if order and not self.units[order[-1]] else ""
            if function.in_order and Name(row) in listed(bound["by"]):
                raise InputError(
                    f"each {row} is one row, so {function.name} has no order within it"
                )
            return self.keys(bound["by"])
        if not function.in_order:
            return None
        nesting: Sequence[Node] = self._per[1] if self._per else [*map(Name, order)]
        holders, last = list(nesting[:-1]), nesting[-1] if nesting else None
        if self._per and isinstance(last, Name) and self.units.get(last.name) is False:
            holders += map(Name, order[: order.index(last.name)])
        return self.keys(Vector(tuple(holders))) or None

    def inside_per(self, by: Node) -> Self:
        """A compiler for which each level of ``by`` is one row."""
        inner = copy.copy(self)
        inner._per = self, listed(by)
        return inner

    def time(self, bound: Bound) -> Value | None:
        """The unit that a lag goes by: the only one that varies in its groups, if it is crossed."""
        if self.is_drawing:
            return None
        order = list(self.units)
        varying = [*map(canonical, self._per[1])] if self._per else order
        held = {*map(canonical, listed(bound["by"]))} if "by" in bound else {*varying[:-1]}
        if "by" in bound and not held <= {*order}:
            return None
        for at, name in enumerate(order):
            if name in held and not self.units[name]:
                held.update(order[:at])
        free = [name for name in varying if name not in held]
        if len(free) != 1 or free[0] not in order:
            return None
        is_crossed = self.units[free[0]] or (free[0] == order[0] and any(self.units.values()))
        return self._unit(free[0]) if is_crossed else None

    def _unit(self, name: str) -> Value:
        """A unit's values from the rows themselves, as a prediction may change the name's."""
        if self._per:
            return self._from_outside(self._per[0]._unit(name), Name(name))
        return Value((REPLICATES, self.row_axis), itemgetter(name))

    def _belongs_outside(self, call: Call) -> bool:
        """Whether a call stays outside ``per``: a statistic by its groups, or a subclass's."""
        assert self._per is not None
        function = function_of(call)
        if function.across_rows and "by" in call.keywords:
            return set(listed(call.named["by"])) == set(self._per[1])
        return function is UNKNOWN and not isinstance(self.scope.get(call.function), NamedLevel)

    def _from_outside(self, value: Value, node: Node) -> Value:
        assert self._per is not None
        by, text = self._per[1], canonical(node)
        groups = canonical(Vector(by) if by[1:] else by[0])
        self.findings.checks_when_run |= value.has_rows
        complaint = (
            f"{text} varies within {groups}, so per({groups}, ...) cannot use it; "
            f"take it out of per, or use mean({text}, by={groups})"
        )
        return taken_from_rows(value, self.row_axis, complaint)

    def _operation(self, node: Operation) -> Value:
        match node:
            case Operation("in", (item, Vector(choices))):
                tests = [self._operation(Operation("==", (item, choice))) for choice in choices]
                return reduce(OPERATORS["or"], tests)
            case Operation("in"):
                raise InputError("'in' needs a list, as in n in [100, 500]")
            case Operation("[]", (target, position)):
                block, name = self.compile(target), canonical(target)
                if block.width is None and block.has_rows:
                    self.findings.checks_when_run = True
                    return self.bound_call(ROW_AT, {"x": target, "position": position})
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


def with_levels(node: Node, values: Mapping[str, Any]) -> Node:
    """The tree with a cell's expression, or else its label as text, for each named level."""

    def level(part: Node) -> Node | None:
        match part:
            case Name(name) | Call(name, ()) if isinstance(found := values.get(name), NamedLevel):
                return rewrite(found.expression or Text(found.label), level)
        return None

    return rewrite(node, level)


def _ordinary_function(call: Call) -> Function:
    if (function := function_of(call)).build is None:
        hint = suggest_function(call.function, ordinary_names())
        raise InputError(f"unknown function '{call.function}'{hint}")
    return function
