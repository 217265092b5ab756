"""What an estimator's expressions can name: the variables, the cell's values and earlier steps."""

import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.sample import Variables
from simstudy.fitting.usage import Usage, is_statistic, usage
from simstudy.language.compiler import Compiler
from simstudy.language.formula.terms import wrapped
from simstudy.language.rows import Rows, data_scope
from simstudy.language.syntax import Call, Name, Node, Vector, canonical
from simstudy.language.values import ROWS, SUBJECTS, Value, apply
from simstudy.numerics.arrays import Floats

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Known:
    """An earlier step.

    Attributes
    ----------
    key
        The same for all steps that are worked out alike, whatever their names and estimators.
    usage
        Of the variables and constants, through all the steps that it rests on.
    node
        Its expression; None for a fit.
    """

    key: str
    usage: Usage
    node: Node | None = None


class Scope(Compiler):
    """``functions`` are the further ones that take a fit."""

    def __init__(self, variables: Variables) -> None:
        v = variables
        names = data_scope(v.names, categories=v.categories, blocks=v.blocks, constants=v.constants)
        for name in set(v.names) - v.blocks.keys():
            names[as_groups(name)] = Value((ROWS, SUBJECTS), partial(_group_labels, name))
        super().__init__(names, v.units)
        self.variables = variables
        self._original: Scope | None = None
        self.steps: dict[str, Known] = {}
        self.functions: Mapping[str, Callable[[Call], Value]] = {}
        self._shared: dict[Hashable, Any] = {}

    @property
    def original(self) -> "Scope":
        """Itself, unless some variables have been set to other values for a prediction."""
        return self._original or self

    def call(self, node: Call) -> Value:
        if node.function == "I" and len(node.operands) == 1:
            return self.compile(node.operands[0])
        if node.function in self.functions:
            return self.functions[node.function](node)
        if self._original and not self._per and self._sums_up_rows(node):
            return self.original.compile(node)
        return super().call(node)

    def keys(self, by: Node) -> list[Value]:
        nodes = by.operands if isinstance(by, Vector) else (by,)
        return super().keys(Vector(tuple(map(self._labelling, nodes))))

    def groups(self, nodes: Sequence[Node]) -> Value:
        """One column, with a number for each combination of these variables' values."""
        values = []
        for node in (self._labelling(wrapped(each)) for each in nodes):
            values.append(self.look_up(node.name) if isinstance(node, Name) else self.compile(node))
            if values[-1].width is not None:
                raise InputError(f"{canonical(node)} is a block, and one column is needed")
        return values[0] if len(values) == 1 else apply(_combinations, *values)

    def with_step(self, name: str, step: Known, value: Value | None = None) -> "Scope":
        scope = self._with({} if value is None else {name: value})
        scope.steps = {**self.steps, name: step}
        return scope

    def with_functions(self, functions: Mapping[str, Callable[[Call], Value]]) -> "Scope":
        scope = self._with({})
        scope.functions = functions
        return scope

    def with_values(self, changes: Mapping[str, Value]) -> "Scope":
        """Steps that are expressions follow the changes. Statistics and fits keep their values."""
        scope, changed = self._with(changes), set(changes)
        scope._original = self
        for name, step in self.steps.items():
            if step.node and name not in changes and changed & {*self.direct(step.node).names}:
                scope = scope._with({name: scope.compile(step.node)})
                changed.add(name)
        return scope

    def direct(self, node: Node) -> Usage:
        """With the name of a block beside that of its column."""
        found = usage([node])
        return found | Usage(tuple(filter(None, map(self.variables.holder, found.numbers))))

    def resolved(self, direct: Usage) -> Usage:
        """Through the steps, down to the variables and the cell's values."""

        def own(names: tuple[str, ...]) -> tuple[str, ...]:
            holders = (self.variables.holder(name) or name for name in names)
            return tuple(name for name in holders if name in self.scope and name not in self.steps)

        found = replace(direct, numbers=own(direct.numbers), groups=own(direct.groups))
        if direct.in_order:
            found |= Usage(groups=tuple(self.units))
        for name in direct.names:
            if name in self.steps:
                found |= self.steps[name].usage
        return found

    def step_keys(self, names: Iterable[str]) -> tuple[tuple[str, str], ...]:
        return tuple((name, self.steps[name].key) for name in names if name in self.steps)

    def shared(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """Made once for all the estimators of the cell."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def _labelling(self, node: Node) -> Node:
        is_variable = isinstance(node, Name) and as_groups(node.name) in self.scope
        return Name(as_groups(canonical(node))) if is_variable else node

    def _with(self, values: Mapping[str, Value]) -> "Scope":
        scope = copy.copy(self)
        scope.scope = {**self.scope, **values}
        return scope

    def _sums_up_rows(self, call: Call) -> bool:
        first = call.operands[: min(len(call.operands) - len(call.keywords), 1)]
        return is_statistic(call) and all(self.original.compile(x).width is None for x in first)


def as_groups(name: str) -> str:
    """Where a resample keeps a variable's labels, which differ between copies of a cluster."""
    return f"the groups of {name}"


def _group_labels(name: str, rows: Rows) -> Floats:
    return rows.variables.get(as_groups(name), rows[name])


def _combinations(*columns: Floats) -> Floats:
    code = np.zeros(np.broadcast_shapes(*(each.shape for each in columns)))
    for column in columns:
        distinct, positions = np.unique(column, return_inverse=True)
        code = code * len(distinct) + positions.reshape(column.shape) + 0 * column
    return code
