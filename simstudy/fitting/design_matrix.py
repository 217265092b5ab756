"""The design matrix of a formula: the columns of its terms, factors' levels and spline bases."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.files.dates import are_dates
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.inference.design import INTERCEPT, Model, RandomTerm
from simstudy.language.compiler import Compiler, label_text
from simstudy.language.formula import (
    Formula,
    Term,
    basis_arguments,
    is_basis,
    is_categorical,
    listed_levels,
    term_name,
    wrapped,
)
from simstudy.language.syntax import Call, Name, Node, canonical, names_in
from simstudy.language.values import (
    MOST_COLUMNS,
    REPLICATES,
    ROWS,
    Value,
    apply,
    column,
    constant,
    show_level,
    whole_number,
)
from simstudy.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Levels:
    """A categorical factor's levels. ``codes`` are the variable's values for the ``labels``."""

    factor: Node
    variable: Value
    labels: list[str]
    codes: Floats

    @property
    def are_listed(self) -> bool:
        return bool(listed_levels(self.factor))

    def indicators(self) -> Value:
        """A block with a column for each level, which is missing where the variable is."""

        def compare(x: Floats) -> Floats:
            columns = (x == self.codes[:, None, None]).astype(float)
            return np.where(absent, np.nan, columns) if (absent := np.isnan(x)).any() else columns

        shape = (len(self.codes), *(self.variable.shape or (1, 1)))
        return apply(compare, self.variable, shape=shape)

    def outside(self, x: Floats) -> Booleans:
        return ~(np.isin(x, self.codes) | np.isnan(x))

    def complaint(self, value: float) -> str:
        labels = self.variable.labels
        shown = f"'{labels[int(value)]}'" if labels else show_level(float(value))
        name = canonical(wrapped(self.factor))
        return f"{name} takes the value {shown}, which is not a level of {canonical(self.factor)}"


def read_levels(factor: Node, scope: Scope, absent: Collection[float] = ()) -> Levels | None:
    """A factor's levels, or None if it is not categorical. ``absent`` ones count if listed."""
    if not isinstance(node := wrapped(factor), Name):
        return None
    name, variable = node.name, scope.look_up(node.name)
    if not is_categorical(factor) and not variable.labels:
        return None
    if variable.width is not None:
        raise InputError(f"C() takes one column, and {name} is a block of them")
    if not is_categorical(factor) and are_dates(variable.labels[:100]):
        raise InputError(f"{name} holds dates; write C({name}) if each is to be a category")
    listed = [level for entry in listed_levels(factor) for level in _listed(entry, variable, scope)]
    if variable.labels:
        labels = list(map(show_level, listed or variable.labels))
        codes = [_code(label, variable.labels) for label in labels]
        if all(code < 0 for code in codes):
            hint = suggest(labels[0], variable.labels)
            raise InputError(f"{name} has none of the labels in {canonical(factor)}{hint}")
    else:
        if not (
            numbers := listed or list(scope.variables.levels.get(scope.variable_behind(name), ()))
        ):
            raise InputError(f"list the levels of {name}, as in C({name}, [0, 1, 2])")
        labels, codes = list(map(show_level, numbers)), [_number(each, name) for each in numbers]
    if len(set(labels)) < len(labels):
        raise InputError(f"{canonical(factor)} lists a level twice")
    if absent and not listed:
        labels = [label for label, code in zip(labels, codes, strict=True) if code not in absent]
        codes = [code for code in codes if code not in absent]
    return Levels(factor, variable, labels, np.array(codes, dtype=float))


def _listed(entry: Node, variable: Value, scope: Scope) -> list[str | float]:
    if (label := label_text(entry, scope.scope)) is not None:
        return [label]
    if not (value := scope.compile(entry)).is_constant:
        raise InputError(f"a level must be the same in every data set, not {canonical(entry)}")
    return np.ravel(value.constant).tolist()


def _code(label: str, labels: tuple[str, ...]) -> float:
    """The value that stands for a label. One that the variable lacks gives an empty column."""
    return labels.index(label) if label in labels else -1


def _number(level: str | float, name: str) -> float:
    try:
        return float(level)
    except ValueError:
        raise InputError(f"{name} holds numbers, so '{level}' is none of its levels") from None


MOST_BASIS_COLUMNS = 100
_MOST_DEGREE = 20


def basis(call: Call, compiler: Compiler, original: Compiler) -> Value:
    """A spline's columns. ``original`` gives the data for the knots, which predictions keep."""
    nodes = basis_arguments(call)
    x = compiler.compile(nodes["x"])
    given = {name: original.compile(node) for name, node in nodes.items()}
    if x.width is not None or len(given["x"].shape) != 2:
        raise InputError(f"{call.function} takes one variable, not {canonical(nodes['x'])}")
    width, columns = (_polynomial if call.function == "poly" else _spline)(call.function, given)

    def compute(rows: Any) -> Floats:
        fitted_to = given["x"].compute(rows)
        values = fitted_to if compiler is original else x.compute(rows)
        shape = rows.count, rows.length
        return columns(*(np.broadcast_to(v, shape) for v in (values, rows.masked(fitted_to))), rows)

    return Value((width, REPLICATES, ROWS), compute, fresh=True)


def _polynomial(function: str, given: dict[str, Value]) -> tuple[int, Callable[..., Floats]]:
    from simstudy.fitting.splines import orthogonal_polynomials

    degree = _count(given, "degree", 1, _MOST_DEGREE)
    if "raw" in given and not (given["raw"].equals(0) or given["raw"].equals(1)):
        raise InputError("raw must be true or false")
    if "raw" in given and given["raw"].equals(1):
        return degree, lambda x, *_: x ** np.arange(1.0, degree + 1)[:, None, None]
    return degree, lambda x, fitted_to, _: orthogonal_polynomials(x, fitted_to, degree)


def _spline(function: str, given: dict[str, Value]) -> tuple[int, Callable[..., Floats]]:
    from simstudy.fitting.splines import b_splines, natural_splines, quantile_knots

    degree = _count(given, "degree", 3, _MOST_DEGREE)
    least = degree if function == "bs" else 1
    knots, boundary = given.get("knots"), given.get("boundary")
    if knots is not None and "df" in given:
        raise InputError(f"give {function} either df or knots")
    width = (
        _count(given, "df", least, MOST_BASIS_COLUMNS)
        if knots is None
        else least + (knots.width or 1)
    )
    if not least <= width <= MOST_BASIS_COLUMNS:
        raise InputError(
            f"{function} makes from {least} to {MOST_BASIS_COLUMNS} columns, not {width}"
        )
    if boundary is not None and boundary.width != 2:
        raise InputError(f"the boundary of {function} is a list of two numbers")
    if any(each and each.shape[-1:] not in ((), (1,)) for each in (knots, boundary)):
        raise InputError(f"each knot of {function} must be one number a data set")
    evaluate = partial(b_splines, degree=degree) if function == "bs" else natural_splines

    def columns(x: Floats, fitted_to: Floats, rows: Any) -> Floats:
        if boundary is not None:
            low, high = _by_replicate(boundary, rows).T[:, :, None]
            fitted_to = np.where((fitted_to < low) | (fitted_to > high), np.nan, fitted_to)
        placed = quantile_knots(fitted_to, width - least)
        for positions, each in ((slice(1, -1), knots), ([0, -1], boundary)):
            if each is not None:
                placed[:, positions] = _by_replicate(each, rows)
        # As in R, a knot outside the range of the data is one more knot.
        return evaluate(x, np.sort(placed, axis=1))

    return width, columns


def _by_replicate(value: Value, rows: Any) -> Floats:
    return np.sort(np.reshape(value.compute(rows), (value.width or 1, -1)).T, axis=1)


def _count(given: dict[str, Value], name: str, default: int, most: int) -> int:
    return whole_number(given[name], name, most) if name in given else default


_ONE = np.ones(())


class _Part(NamedTuple):
    """A factor, or one of its columns."""

    factor: Node
    position: int | None = None


Columns = dict[str, tuple[_Part, ...]]
"""Each column's name, and the parts whose product it is."""


@dataclass(frozen=True, eq=False)
class DesignColumns:
    """The columns in the order of ``Model.columns``, and those of ``Design.row_data``."""

    columns: tuple[Floats, ...]
    row_data: dict[str, tuple[Floats, ...]]


@dataclass(frozen=True, eq=False)
class Omitted:
    """What a model does without: some columns, and by variable the values that are no levels."""

    columns: Collection[str] = ()
    levels: Mapping[str, Collection[float]] = field(default_factory=dict)


NOTHING_OMITTED = Omitted()


class DesignMatrix:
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
    def build(self, sample: Sample) -> DesignColumns:
        """Each column as (replicate, row), or as one row if it is the same in all."""
        computed: dict[Node, Floats] = {}

        def of(values: Collection[Value]) -> tuple[Floats, ...]:
            return tuple(sample.column(value.compute(sample)) for value in values)

        row_data = {name: of(values) for name, values in self._further.items() if values}
        if self._random:
            row_data["random"] = self._products(self._random, sample, computed)
        columns = self._products(self._columns.values(), sample, computed)
        return DesignColumns(columns + of(self._outcome.values()), row_data)

    @np.errstate(all="ignore")
    def predictors(self, sample: Sample) -> tuple[tuple[Floats, ...], Floats | None]:
        """The regressors, and the offset if there is one."""
        regressors = [self._columns[name] for name in self.model.regressors]
        offset = next((value.compute(sample) for value in self._further["offset"]), None)
        return self._products(regressors, sample, {}), offset

    def parts_of(self, name: str) -> Iterator[tuple[Node, int | None, Value]]:
        """The factors whose product a column is: each with its place in a block, and its value."""
        for factor, at in self._columns[name]:
            yield (
                factor,
                at,
                self._values[factor] if at is None else column(self._values[factor], at),
            )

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
        """The terms' columns. As in R, a factor drops its first level if its margin is there."""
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
            return self._scope.basis(factor, lambda scope: basis(factor, scope, scope.original))
        return self._scope.compile(factor)

    def _read_outcome(self, node: Node, labelled: bool) -> tuple[dict[str, Value], list[Value]]:
        """The outcome's columns, and the times of entry if there are any."""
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
        """A value that is missing where a variable of the expression is, and otherwise zero."""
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
