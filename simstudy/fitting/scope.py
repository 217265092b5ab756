"""What an estimator's expressions can name: the variables, the cell's values and earlier steps."""

import contextlib
import copy
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.usage import Kind, Step, Tracer, Usage, carried_kind, is_statistic
from simstudy.language.calls.registry import function_of
from simstudy.language.compiler import Compiler, with_levels
from simstudy.language.formula import wrapped
from simstudy.language.names import SIZED
from simstudy.language.rows import data_scope
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    Vector,
    calls_in,
    canonical,
    listed,
    names_in,
)
from simstudy.language.values import Shape, Value, apply
from simstudy.numerics.arrays import Floats

Result = TypeVar("Result")


class Scope(Compiler):
    """The names of an estimator's expressions. ``functions`` are those that take its ``fits``.

    ``copies`` is how often ``for`` and ``cross_fit`` repeat what is bound here.
    """

    def __init__(self, variables: Variables) -> None:
        v = variables
        names = data_scope(v.names, categories=v.categories, blocks=v.blocks, constants=v.constants)
        super().__init__(names, v.units)
        self.variables = variables
        self.steps: dict[str, Step] = {}
        self.functions: Mapping[str, Callable[[Call], Value]] = {}
        self.fits: Mapping[str, Any] = {}
        self.copies = 1
        self._original: Scope | None = None
        self._changed: frozenset[str] = frozenset()
        self._skips_gaps = False
        self._labels: dict[str, Value] = {}
        self._shared: dict[Hashable, Any] = {}

    @property
    def original(self) -> "Scope":
        """The scope before any variables were set to other values for a prediction."""
        return self._original or self

    @property
    def tracer(self) -> Tracer:
        return Tracer(self.steps, self.units, self._sums_up_rows, shape_of=self._shape_of)

    def look_up(self, name: str) -> Value:
        return self._labels.get(name) or super().look_up(name)

    def call(self, node: Call) -> Value:
        if node.function == "I" and len(node.operands) == 1:
            return self.compile(node.operands[0])
        if node.function in self.functions and not self._has_value(node):
            return self.functions[node.function](node)
        if self._per:
            return super().call(node)
        if self._original and self._sums_up_rows(node):
            return self.original.compile(node)
        value = super().call(node)
        if kind := carried_kind(node):
            return self._unless_carried(kind, node, value)
        may_skip = "among" not in node.keywords and not function_of(node).in_order
        if self._skips_gaps and may_skip and self._sums_up_rows(node):
            return self._skipping_gaps(node, value)
        return value

    def keys(self, by: Node) -> list[Value]:
        return super().keys(Vector(tuple(map(self._labelling, listed(by)))))

    def groups(self, nodes: Sequence[Node]) -> Value:
        """One column, with a number for each combination of these variables' values."""
        values = []
        for node in map(wrapped, nodes):
            values.append(self._unless_carried("groups", node, self.labelled(node)))
            if values[-1].width is not None:
                raise InputError(f"{canonical(node)} is a block, and one column is needed")
        return values[0] if len(values) == 1 else apply(_combinations, *values)

    def basis(self, factor: Node, make: Callable[["Scope"], Value]) -> Value:
        """A spline's columns, from the scope whose rows are to place its knots."""
        return make(self)

    def repeated(self, count: int) -> "Scope":
        scope = self._with({})
        scope.copies *= count
        return scope

    def labelled(self, node: Node) -> Value:
        """An expression's value, which may hold labels."""
        return self.look_up(node.name) if isinstance(node, Name) else self.compile(node)

    def needs_draws(self, node: Node) -> bool:
        """Whether it draws, or is a step that is written as ``name[k]``."""
        calls = calls_in(with_levels(node, self.scope))
        return any(call.function == SIZED or function_of(call).is_data_only for call in calls)

    def variable_behind(self, name: str) -> str:
        """The name itself, unless it is a step that only renames another."""
        while name in self.steps and isinstance(node := self.steps[name].node, Name):
            name = node.name
        return name

    def with_step(self, name: str, step: Step, value: Value | None = None) -> "Scope":
        scope = self._with({} if value is None else {name: value})
        scope.steps = {**self.steps, name: step}
        return scope

    def with_functions(self, functions: Mapping[str, Callable[[Call], Value]]) -> "Scope":
        scope = self._with({})
        scope.functions = functions
        return scope

    def with_values(self, changes: Mapping[str, Value]) -> "Scope":
        """The scope with these changes.

        Expression steps follow them; statistics and fits do not.
        """
        scope = self._with(changes)
        scope._original, scope._changed = self, frozenset(changes)
        for name, step in self.steps.items():
            if step.node and name not in changes and scope._changed & {*self.direct(step.node)}:
                scope = scope._with({name: scope.labelled(step.node)})
                scope._changed |= {name}
        return scope

    def skipping_gaps(self) -> "Scope":
        """The scope for a fit's formula and options, whose statistics leave out missing values."""
        scope = copy.copy(self)
        scope._skips_gaps = True
        return scope

    def direct(self, node: Node) -> tuple[str, ...]:
        """The variables and steps that it names, with a block beside its column."""
        names = self.shared(("names", node), lambda: Tracer().usage([node]).names)
        return (*names, *self.variables.held(names))

    def usage(self, nodes: Iterable[Node], groups: Iterable[Node] = ()) -> Usage:
        """The usage of these expressions, followed through the steps down to the variables."""
        found, held = self.tracer.usage(nodes, groups), self.variables.held
        return replace(
            found,
            numbers=held(found.numbers),
            conditions=held(found.conditions),
            groups=held(found.groups),
            readings=tuple(each._replace(names=held(each.names)) for each in found.readings),
        )

    def step_keys(self, names: Iterable[str]) -> tuple[tuple[str, str], ...]:
        return self.tracer.step_keys(names)

    def carrying(self, sample: Sample, usage: Usage, kinds: Iterable[Kind] = ()) -> Sample:
        """The sample with only what ``usage`` reads, and with its carried values of these kinds."""
        variables = {name: sample[name] for name in usage.names}
        with np.errstate(all="ignore"):
            for kind, key, node in usage.carried:
                if kind in kinds or key in sample.variables:
                    value = self._unless_carried(kind, node, self.labelled(node))
                    if value.has_rows:
                        variables[key] = sample.whole(value.compute(sample))
        if usage.has_function:  # It is given every variable, so also an imputed auxiliary one.
            altered = sorted(sample.altered & sample.variables.keys() - variables.keys())
            variables |= {name: sample[name] for name in altered} | sample.origins()
        return sample.with_variables(variables)

    def shared(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """The result of ``make``, which is called once for all the estimators of the cell."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def _unless_carried(self, kind: Kind, node: Node, value: Value) -> Value:
        if not value.has_rows or not self._changed.isdisjoint(names_in(node)):
            return value
        key = self.tracer.carried_key(kind, node)

        def compute(rows: Any) -> Floats:
            return rows[key] if key in rows.variables else value.compute(rows)

        return Value(value.shape, compute, labels=value.labels)

    def _labelling(self, node: Node) -> Node:
        """A name for these labels of groups, which differ between the copies of a cluster."""
        outside = self._per[0] if self._per else self
        if not outside._changed.isdisjoint(names_in(node)) or (
            self._per and not isinstance(node, Name)
        ):
            return node
        if (value := outside.labelled(node)).has_rows and value.width is None:
            name = self.tracer.carried_key("groups", node)
            self._labels[name] = outside._unless_carried("groups", node, value)
            return Name(name)
        return node

    def _skipping_gaps(self, call: Call, value: Value) -> Value:
        if not (operands := _statistic_operands(call)):
            return value

        @cache
        def skipping() -> Value:
            known = (Operation("not", (Call("is_missing", (x,)),)) for x in operands)
            among = reduce(lambda a, b: Operation("and", (a, b)), known)
            return self.call(
                Call(call.function, (*call.operands, among), (*call.keywords, "among"))
            )

        def compute(rows: Any) -> Floats:
            found = value.compute(rows)
            if not (rows.incomplete and value.width is None and np.isnan(found).any()):
                return found
            return np.where(np.isnan(found), skipping().compute(rows), found)

        return Value(value.shape, compute)

    def _has_value(self, call: Call) -> bool:
        """Whether it is a function of the language, and its argument is no fit."""
        first = call.operands[0] if call.operands else None
        is_fit = isinstance(first, Name) and first.name in self.steps.keys() - self.scope.keys()
        return function_of(call).build is not None and not is_fit

    def _with(self, values: Mapping[str, Value]) -> "Scope":
        scope = copy.copy(self)
        scope.scope = {**self.scope, **values}
        return scope

    def _sums_up_rows(self, call: Call) -> bool:
        """Whether a call sums up rows. One of a block or a list does only if it chooses rows."""
        if is_statistic(call) and not {"by", "among", "order"} & {*call.keywords}:
            operands = _statistic_operands(call)
            is_down = function_of(call).reshapes or not operands
            return is_down or any(len(self._shape_of(x)) < 3 for x in operands)
        return is_statistic(call)

    def _shape_of(self, node: Node) -> Shape:
        match node:  # Spares compiling for each entry of a matrix that a long expression reads.
            case Operation("[]", (target, Number())) if len(shape := self._shape_of(target)) > 3:
                return shape[1:]
        with contextlib.suppress(InputError):  # It may stand in a branch that is not taken.
            return self.original.compile(node).shape
        return ()


def _statistic_operands(call: Call) -> tuple[Node, ...]:
    given = zip(function_of(call).signature, call.positional, strict=False)
    found = [node for argument, node in given if argument.name in ("x", "y")]
    return (*found, *(node for name, node in call.named.items() if name == "weights"))


def _combinations(*columns: Floats) -> Floats:
    code = np.zeros(np.broadcast_shapes(*(each.shape for each in columns)))
    for column in columns:
        distinct, positions = np.unique(column, return_inverse=True)
        code = code * len(distinct) + positions.reshape(column.shape) + 0 * column
    return code
