"""A formula and a batch of variables to the columns that an estimator is given."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.design import INTERCEPT, Model, RandomTerm
from simstudy.fitting.columns.bases import basis
from simstudy.fitting.columns.levels import Levels, read_levels
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.language.formula.terms import Formula, Term, is_basis, term_name, wrapped
from simstudy.language.syntax import Call, Node, canonical, names_in
from simstudy.language.values import MOST_COLUMNS, Value, apply, constant
from simstudy.numerics.arrays import Floats

_ONE = np.ones(())


class _Part(NamedTuple):
    """A factor, or one of its columns."""

    factor: Node
    position: int | None = None


Columns = dict[str, tuple[_Part, ...]]
"""Each column's name, and the parts whose product it is."""


@dataclass(frozen=True, eq=False)
class Built:
    """The columns in the order of ``Model.columns``, and those of ``Design.row_data``."""

    columns: tuple[Floats, ...]
    row_data: dict[str, tuple[Floats, ...]]


@dataclass(frozen=True, eq=False)
class Omitted:
    """What a model does without: some columns, and by variable the values that are no levels."""

    columns: Collection[str] = ()
    levels: Mapping[str, Collection[float]] = field(default_factory=dict)


NOTHING_OMITTED = Omitted()


class Layout:
    """The columns of a model.

    Parameters
    ----------
    labelled_outcome
        An outcome with labels is passed as their positions.

    Attributes
    ----------
    generated
        The columns that the user did not name one by one: those of categories and splines.
    levels
        Those of each categorical factor.
    """

    def __init__(
        self,
        formula: Formula,
        scope: Scope,
        *,
        labelled_outcome: bool = False,
        omitted: Omitted = NOTHING_OMITTED,
    ) -> None:
        self._scope, self._omitted, self._formula = scope, omitted, formula
        self._values: dict[Node, Value] = {}
        self._by_term: list[tuple[str, tuple[str, ...]]] = []
        self.levels: dict[Node, Levels] = {}
        self.generated: set[str] = set()
        for name in (name for node in formula.removed for name in names_in(wrapped(node))):
            try:
                scope.look_up(name)
            except InputError as error:
                raise InputError(f"{error}{formula.hint_for(name)}") from None
        spanned: set[frozenset[Node]] = set()
        exogenous = self._expand(formula.exogenous, spanned)
        endogenous = self._expand(formula.endogenous, set(spanned))
        factors = tuple(each for each in self._by_term if each[1])
        instruments = self._expand(formula.instruments, set(spanned))
        random = [self._expand(effects.terms, set()) for effects in formula.random]
        self._outcome, entry = self._read_outcome(formula.outcome, labelled_outcome)
        self._columns = exogenous | instruments | endogenous
        self._random = [parts for columns in random for parts in columns.values()]
        offsets = [self._one_column(node, "an offset") for node in formula.offsets]
        self._further = {
            "offset": [reduce(lambda a, b: apply(np.add, a, b), offsets)] if offsets else [],
            "entry": entry,
            "groups": [scope.groups(effects.group) for effects in formula.random],
        }
        self.model = Model(
            tuple(self._outcome),
            tuple(exogenous),
            tuple(endogenous),
            tuple(instruments),
            factors=factors,
            offset=bool(offsets),
            entry=bool(entry),
            random=tuple(
                RandomTerm(term_name(effects.group), tuple(columns), effects.correlated)
                for effects, columns in zip(formula.random, random, strict=True)
            ),
        )

    @np.errstate(all="ignore")
    def build(self, sample: Sample) -> Built:
        """Each column as (replicate, subject), or as one row if it is the same in all."""
        computed: dict[Node, Floats] = {}

        def of(values: Collection[Value]) -> tuple[Floats, ...]:
            return tuple(sample.column(value.compute(sample)) for value in values)

        row_data = {name: of(values) for name, values in self._further.items() if values}
        if self._random:
            row_data["random"] = self._products(self._random, sample, computed)
        columns = self._products(self._columns.values(), sample, computed)
        return Built(columns + of(self._outcome.values()), row_data)

    @np.errstate(all="ignore")
    def predictors(self, sample: Sample) -> tuple[tuple[Floats, ...], Floats | None]:
        """The regressors, and the offset if there is one."""
        regressors = [self._columns[name] for name in self.model.regressors]
        offset = next((value.compute(sample) for value in self._further["offset"]), None)
        return self._products(regressors, sample, {}), offset

    def factors_of(self, column: str) -> list[Node]:
        """The expressions from which one of ``model.columns`` is made."""
        if column in self._columns:
            return [part.factor for part in self._columns[column]]
        return [self._formula.outcome]

    @np.errstate(all="ignore")
    def columns(self, sample: Sample, names: Collection[str]) -> tuple[Floats, ...]:
        """Some of ``model.columns``, in their order."""
        chosen = [parts for name, parts in self._columns.items() if name in names]
        outcome = (value for name, value in self._outcome.items() if name in names)
        return self._products(chosen, sample, {}) + tuple(
            sample.column(value.compute(sample)) for value in outcome
        )

    def _products(
        self, columns: Collection[tuple[_Part, ...]], sample: Sample, computed: dict[Node, Floats]
    ) -> tuple[Floats, ...]:
        def part(factor: Node, position: int | None) -> Floats:
            if factor not in computed:
                computed[factor] = self._values[factor].compute(sample)
            return computed[factor] if position is None else computed[factor][position]

        return tuple(
            sample.column(reduce(np.multiply, [part(*each) for each in parts] or [_ONE]))
            for parts in columns
        )

    def _expand(self, terms: tuple[Term, ...], spanned: set[frozenset[Node]]) -> Columns:
        """As in R, a categorical drops its first level if the rest of its term is there."""
        columns: Columns = {}
        spanned.update(map(frozenset, terms))
        for term in terms:
            parts = [self._factor(factor, frozenset(term) - {factor}, spanned) for factor in term]
            if len(columns) + prod(map(len, parts)) > MOST_COLUMNS:
                raise InputError(f"the formula makes more than {MOST_COLUMNS:,} columns")
            made = {
                name: tuple(part for _, part in choice)
                for choice in product(*(part.items() for part in parts))
                if (name := ":".join(name for name, _ in choice) or INTERCEPT)
                not in self._omitted.columns
            }
            if len(term) > 1 or any(each in self.levels or is_basis(each) for each in term):
                self.generated.update(made)
            self._by_term.append((term_name(term), tuple(made) if term else ()))
            columns |= made
        return columns

    def _factor(
        self, factor: Node, rest: frozenset[Node], spanned: set[frozenset[Node]]
    ) -> dict[str, _Part]:
        name = canonical(factor)
        if factor not in self._values:
            self._values[factor] = self._compile(factor)
        if factor in self.levels:
            labels = list(enumerate(self.levels[factor].labels))
            if rest not in spanned:
                spanned.add(rest)
                return {f"{name}[{label}]": _Part(factor, at) for at, label in labels}
            if len(labels) == 1:
                raise InputError(f"{name} is constant: its only level is {labels[0][1]}")
            return {f"{name}[T.{label}]": _Part(factor, at) for at, label in labels[1:]}
        if (width := self._values[factor].width) is None:
            return {name: _Part(factor)}
        return {f"{name}{at + 1}": _Part(factor, at) for at in range(width)}

    def _compile(self, factor: Node) -> Value:
        name = self._scope.variable_behind(canonical(wrapped(factor)))
        if levels := read_levels(factor, self._scope, self._omitted.levels.get(name, ())):
            self.levels[factor] = levels
            return levels.indicators()
        if isinstance(factor, Call) and is_basis(factor):
            return basis(factor, self._scope, self._scope.original)
        return self._scope.compile(factor)

    def _read_outcome(self, node: Node, labelled: bool) -> tuple[dict[str, Value], list[Value]]:
        """Its columns, and the times of entry if there are any."""
        entry: list[Node] = []
        match node:
            case Call("Surv", (*entry, time, event)):
                lower = self._one_column(time)
                bounds = [lower, apply(_upper_bound, lower, self._one_column(event))]
            case Call("Interval", limits):
                bounds = [self._one_column(limit) for limit in limits]
                if self._scope.variables.open_ends:
                    lower, upper = (self._absence(limit) for limit in limits)
                    bounds[0] = apply(partial(_opened, -np.inf), bounds[0], lower, upper)
                    bounds[1] = apply(partial(_opened, np.inf), bounds[1], upper, lower)
            case _:
                value = self._scope.groups([node]) if labelled else self._one_column(node)
                return {canonical(node): value}, []
        first, second = map(canonical, node.operands[-2:])
        names = first, f"{second} (upper)" if second == first else second
        return dict(zip(names, bounds, strict=True)), [self._one_column(each) for each in entry]

    def _absence(self, node: Node) -> Value:
        """Missing where a variable of the expression is, and otherwise zero."""
        return apply(_nan_if_any, constant(0), *map(self._scope.look_up, names_in(node)))

    def _one_column(self, node: Node, role: str = "the outcome") -> Value:
        value = self._scope.compile(node)
        if value.width is not None:
            raise InputError(f"{role} must be one column, and {canonical(node)} is a block")
        return value


def _nan_if_any(*columns: Floats) -> Floats:
    return np.where(reduce(np.logical_or, map(np.isnan, columns)), np.nan, 0.0)


def _opened(end: float, limit: Floats, own: Floats, other: Floats) -> Floats:
    return np.where(np.isnan(own) & ~np.isnan(other), end, limit)


def _upper_bound(time: Floats, event: Floats) -> Floats:
    """The time if the event was seen, and no limit if it was censored."""
    if not ((event == 0) | (event == 1)).all():
        return np.where(event == 1, time, np.where(event == 0, np.inf, np.nan))
    return np.maximum(time, (0.5 - event) * np.inf)  # Several times as fast as choosing.
