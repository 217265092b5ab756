"""A formula and a batch of variables to the columns that an estimator is given."""

from collections.abc import Collection, Mapping, Sequence
from functools import reduce
from itertools import product
from math import prod
from operator import itemgetter
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.compiler import Compiler, split_column_name
from simstudy.language.conditions import show_level
from simstudy.language.formula import CATEGORICAL, Formula, Term
from simstudy.language.functions import OPERATORS
from simstudy.language.syntax import Call, Name, Node, canonical
from simstudy.language.values import MOST_COLUMNS, ROWS, Value, apply, column, constant
from simstudy.numerics.arrays import Floats, stacked

_SUBJECTS = 3  # Stands for any sample size in a compiled shape.

Columns = dict[str, list[Value]]
"""Each column's name, and the values whose product it is."""


class Layout:
    """The columns of a model, in the order exogenous, instruments, endogenous, outcome.

    Parameters
    ----------
    categories
        The labels of each variable that holds positions among them, from 0.
    levels
        The values that a numeric variable takes, which ``C()`` needs unless it lists them.
    blocks
        The width of each variable that is a block of columns, (column, replicate, subject).
    constants
        Numbers that the formula may use by name.
    known
        The variables that exist, if the formula has not been checked against them.
    """

    def __init__(
        self,
        formula: Formula,
        *,
        categories: Mapping[str, Sequence[Any]] | None = None,
        levels: Mapping[str, Sequence[float]] | None = None,
        blocks: Mapping[str, int] | None = None,
        constants: Mapping[str, Any] | None = None,
        known: Collection[str] | None = None,
    ) -> None:
        self._levels = levels or {}
        self._compiler = _FormulaCompiler(
            _scope(known or formula.variables, categories or {}, blocks or {}, constants or {})
        )
        spanned: set[frozenset[Node]] = set()
        exogenous = self._expand(formula.exogenous, spanned)
        instruments = self._expand(formula.instruments, set(spanned))
        endogenous = self._expand(formula.endogenous, set(spanned))
        outcome = self._outcome(formula.outcome)
        self.exogenous, self.instruments = tuple(exogenous), tuple(instruments)
        self.endogenous, self.outcome = tuple(endogenous), tuple(outcome)
        self._products = [
            [factor.compute for factor in factors]
            for part in (exogenous, instruments, endogenous, outcome)
            for factors in part.values()
        ]

    def build(self, variables: Mapping[str, Floats]) -> Floats:
        """(replicate, column, subject), from variables that are each (replicate, subject)."""
        return stacked(self.separate(variables), next(iter(variables.values())).shape[-2])

    def separate(self, variables: Mapping[str, Floats]) -> tuple[Floats, ...]:
        """Each column as (replicate, subject), or as one row if it is the same in all."""
        subjects = next(iter(variables.values())).shape[-1]
        with np.errstate(all="ignore"):
            columns = [
                reduce(np.multiply, [factor(variables) for factor in factors])
                for factors in self._products
            ]
        return tuple(
            each if each.shape[1:] == (subjects,) else each * np.ones((1, subjects))
            for each in columns
        )

    def _expand(self, terms: tuple[Term, ...], spanned: set[frozenset[Node]]) -> Columns:
        """As in R, a categorical drops its first level if the rest of its term is there."""
        columns: Columns = {}
        spanned.update(map(frozenset, terms))
        for term in terms:
            parts = [self._factor(factor, frozenset(term) - {factor}, spanned) for factor in term]
            if len(columns) + prod(map(len, parts)) > MOST_COLUMNS:
                raise InputError(f"the formula makes more than {MOST_COLUMNS:,} columns")
            for choice in product(*(part.items() for part in parts)):
                name = ":".join(name for name, _ in choice) or "Intercept"
                columns[name] = [value for _, value in choice] or [constant(1)]
        return columns

    def _factor(
        self, factor: Node, rest: frozenset[Node], spanned: set[frozenset[Node]]
    ) -> dict[str, Value]:
        name = canonical(factor)
        if indicators := self._indicators(factor):
            if rest not in spanned:
                spanned.add(rest)
                return {f"{name}[{label}]": value for label, value in indicators.items()}
            if len(indicators) == 1:
                raise InputError(f"{name} is constant: its only level is {next(iter(indicators))}")
            return {f"{name}[T.{label}]": value for label, value in list(indicators.items())[1:]}
        value = self._compiler.compile(factor)
        if value.width is None:
            return {name: value}
        return {f"{name}{at + 1}": column(value, at) for at in range(value.width)}

    def _indicators(self, factor: Node) -> dict[str, Value]:
        """One for each level, if the factor is categorical."""
        wrapped = isinstance(factor, Call) and factor.function in CATEGORICAL
        variable, *listed = factor.operands if isinstance(factor, Call) and wrapped else [factor]
        if not isinstance(variable, Name):
            return {}
        name, value = variable.name, self._compiler.look_up(variable.name)
        codes: dict[str, Any] = {label: code for code, label in enumerate(value.labels)}
        if wrapped and value.width is not None:
            raise InputError(f"C() takes one column, and {name} is a block of them")
        if wrapped and not codes:
            given = self._compiler.compile(listed[0]).constant if listed else self._levels.get(name)
            if given is None:
                raise InputError(f"list the levels of {name}, as in C({name}, [0, 1, 2])")
            codes = {show_level(level): level for level in np.ravel(given)}
        return {label: OPERATORS["=="](value, constant(code)) for label, code in codes.items()}

    def _outcome(self, node: Node) -> Columns:
        match node:
            case Call("Surv", (time, event)):
                lower = self._one_column(time)
                bounds = [lower, apply(_upper_bound, lower, self._one_column(event))]
            case Call("Interval", limits):
                bounds = [self._one_column(limit) for limit in limits]
            case _:
                return {canonical(node): [self._one_column(node)]}
        first, second = map(canonical, node.operands)
        return {first: bounds[:1], f"{second} (upper)" if second == first else second: bounds[1:]}

    def _one_column(self, node: Node) -> Value:
        value = self._compiler.compile(node)
        if value.width is not None:
            raise InputError(f"the outcome must be one column, and {canonical(node)} is a block")
        return value


class _FormulaCompiler(Compiler):
    def call(self, node: Call) -> Value:
        if node.function == "I" and len(node.operands) == 1:
            return self.compile(node.operands[0])
        return super().call(node)


def _scope(
    variables: Collection[str],
    categories: Mapping[str, Sequence[Any]],
    blocks: Mapping[str, int],
    constants: Mapping[str, Any],
) -> dict[str, Any]:
    scope = dict(constants)
    for name, width in blocks.items():
        scope[name] = Value((width, ROWS, _SUBJECTS), itemgetter(name))
    for name in variables:
        if name not in scope and split_column_name(name)[0] not in blocks:
            labels = tuple(map(show_level, categories.get(name, ())))
            scope[name] = Value((ROWS, _SUBJECTS), itemgetter(name), labels=labels)
    return scope


def _upper_bound(time: Floats, event: Floats) -> Floats:
    """The time if the event was seen, and no limit if it was censored."""
    return np.where(event == 1, time, np.where(event == 0, np.inf, np.nan))
