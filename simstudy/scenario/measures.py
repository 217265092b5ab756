"""A measure's expression, compiled to statistics over replicates and a function of them."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from simstudy.errors import InputError
from simstudy.language.aliases import suggest_function
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.calls.lookups import ROW_AT
from simstudy.language.calls.registry import FUNCTIONS, Bound, Function, bind, function_of
from simstudy.language.calls.statistics import across_columns
from simstudy.language.compiler import Compiler
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Name, Node, Number, Operation, Text, canonical, walk
from simstudy.language.values import REPLICATES, ROWS, Value, apply, column, constant, stack
from simstudy.numerics import arrays
from simstudy.numerics.arrays import Floats
from simstudy.scenario.measure_names import MEASURES

RESULTS = ("estimate", "truth", "error", "se", "df", "lower", "upper", "p_value", "covers")
"""The results of a replicate. Inside a statistic they hide any factor or parameter."""
FURTHER_RESULTS = ("rejects", "length", "failed", "warned")
"""More results of a replicate, unless a factor or a parameter has the name."""
DEVIATION = "deviation"
"""The error, or the estimate if there is no truth. Only `STANDARD` may use it."""

ADJUSTMENTS = ("holm", "benjamini_hochberg")

STANDARD = {each.name: each.expression for each in MEASURES.values() if each.expression}
STANDARD["power"] = STANDARD["rejection_rate"]
"""What the name of a standard measure stands for in an expression."""

Definitions = Mapping[str, str]
"""Each measure's name and expression, in the order in which they were written."""

_CONDITIONS = ("==", "!=", "<", "<=", ">", ">=", "and", "or", "not", "in")
_EVENTS = ("covers", "rejects", "failed", "warned")

parsed = lru_cache(maxsize=1024)(parse_expression)


def parts(name: str, definitions: Definitions) -> list[Node]:
    """Every part of a measure's expression, and of the measures that it names."""
    texts, found, waiting = {**STANDARD, **definitions}, [], [name]
    for each in waiting:
        found += (own := list(walk(parsed(texts[each]))))
        named = dict.fromkeys(part.name for part in own if isinstance(part, Name))
        waiting += [other for other in named if other in texts and other not in waiting]
    return found


def calls(name: str, definitions: Definitions, *functions: str) -> bool:
    return any(isinstance(p, Call) and p.function in functions for p in parts(name, definitions))


def is_share(name: str, definitions: Definitions) -> bool:
    """Whether it is the share of replicates that meet a condition of their own."""
    match parsed(definitions[name]):
        case Call("mean", (condition, *_), () | ("among",)) if is_condition(condition):
            _, *inner = parts(name, definitions)
            return not any(map(_is_statistic, inner))
    return False


def threshold(name: str, definitions: Definitions) -> Node | None:
    """The 0.01 of ``mean(p_value < 0.01)``: what such a share should be under the null."""
    match parsed(definitions[name]):
        case Call("mean", (Operation("<" | "<=", (Name("p_value"), limit)),)):
            return limit
    return None


def moments_taken(name: str, definitions: Definitions) -> set[str]:
    """The results whose wild values would carry through into the measure."""
    return {
        result
        for part in parts(name, definitions)
        if function_of(part).is_moment
        for operand in part.operands
        for result in _unbounded(operand)
    }


def _is_statistic(node: Node) -> bool:
    """Whether it is a statistic over replicates, and not over terms or of two values."""
    is_over_terms = any(isinstance(x, Call) and x.function == "terms" for x in node.operands[:1])
    return _is_over_replicates(function_of(node)) and not is_over_terms


def is_condition(node: Node) -> bool:
    """Whether its wording shows that it is 0 or 1."""
    match node:
        case Name(name):
            return name in _EVENTS
        case Operation(symbol):
            return symbol in _CONDITIONS
        case Call("reference", (inner,)):
            return is_condition(inner)
        case Call("covers"):
            return True
    return function_of(node).is_condition


def _unbounded(node: Node) -> Iterator[str]:
    match node:
        case Name(name):
            yield name
        case Operation("/", (above, below)):
            if set(_unbounded(below)) <= {"truth"} or set(_unbounded(below)).isdisjoint(RESULTS):
                yield from _unbounded(above)
        case Operation("+" | "-" | "*" | "^" | "negate") | Call("abs" | "reference"):
            for operand in node.operands:
                yield from _unbounded(operand)


# A measure's expression to statistics over replicates, and to the function that combines them.
#
# The language sees a cell as one data set whose rows are the replicates. Whoever computes the
# compiled values passes them a `Replicated` context.

MOST_PARTS = 20_000
"""The most parts in one measure, once the measures that it names and its terms are expanded."""
DEEPEST = 3
"""The deepest nesting of statistics within statistics."""
_A_NUMBER, _EACH_REPLICATE = (REPLICATES, 1), (REPLICATES, ROWS)
_OF_ONE_ARGUMENT = ("reference", "terms", "diagnostic", "covers")


class ResultSource(NamedTuple):
    """Whose results a name stands for."""

    term: str
    is_reference: bool = False


class Replicated(Protocol):
    """Some of a cell's replicates. Arrays are (1, replicate), and NaN is absent."""

    statistics: Mapping["Statistic", float]

    def result(self, name: str, source: ResultSource) -> Floats: ...

    def diagnostic(self, name: str, source: ResultSource) -> Floats: ...


@dataclass(eq=False)
class Statistic:
    """``function`` of the ``operands``, over the replicates of ``source`` that meet ``among``.

    Attributes
    ----------
    settings
        The probability of a quantile, or the share that a trimmed mean cuts from each tail.
    inner
        The statistics that its operands use.
    sources
        Whose results it reads.
    counts_failures
        It asks whether fits failed, so those that did are not left out.
    """

    function: str
    source: ResultSource
    operands: list[Value] = field(default_factory=list)
    among: Value | None = None
    settings: list[float] = field(default_factory=list)
    inner: list["Statistic"] = field(default_factory=list)
    sources: set[ResultSource] = field(default_factory=set)
    counts_failures: bool = False
    is_share: bool = False


class CompiledMeasure(NamedTuple):
    """A compiled measure, with the statistics and the diagnostics that it needs."""

    value: Value
    statistics: list[Statistic]
    diagnostics: set[str]
    """The names that it takes to be diagnostics, each of which an estimator may lack."""
    guessed: set[str]
    """The diagnostics that are named bare, and so may be misspellings."""


def compile_measure(
    name: str, definitions: Definitions, scope: Mapping[str, Any], terms: Sequence[str], term: str
) -> CompiledMeasure:
    """A measure compiled for one ``term`` of a fit's ``terms``, with the values in ``scope``."""
    compiler = _MeasureCompiler(definitions, scope, terms, ResultSource(term))
    value = compiler.measure(name)
    if value.width is not None:
        raise InputError("this gives a list; reduce it to one number, as with max(...)")
    if value.shape not in ((), _A_NUMBER):
        raise InputError(
            "this has a value for each replicate, and a measure is one number for the cell; "
            f"take a statistic, as in mean({definitions[name]})"
        )
    return CompiledMeasure(value, compiler.parent.inner, compiler.diagnostics, compiler.guessed)


def compile_part(
    node: Node, definitions: Definitions, scope: Mapping[str, Any], terms: Sequence[str]
) -> Value:
    """Any part of a measure, to learn its shape."""
    return _MeasureCompiler(definitions, scope, terms, ResultSource(terms[0])).compile(node)


class _MeasureCompiler(Compiler):
    """A compiler of measures, copied for each part with another scope, source or statistic."""

    def __init__(
        self,
        definitions: Definitions,
        scope: Mapping[str, Any],
        terms: Sequence[str],
        source: ResultSource,
    ) -> None:
        super().__init__(scope)
        self.cell, self.terms, self.source = scope, terms, source
        self.definitions, self.earlier = definitions, list(definitions)
        self.parent = Statistic("", source)
        self.is_standard = self.in_statistic = False
        self.diagnostics: set[str] = set()
        self.guessed: set[str] = set()
        self.budget = iter(range(MOST_PARTS))

    def compile(self, node: Node) -> Value:
        if next(self.budget, None) is None:
            raise InputError(f"written out in full, this has more than {MOST_PARTS:,} parts")
        return super().compile(node)

    def measure(self, name: str) -> Value:
        if self.is_standard or name not in self.definitions:
            own = self._but(scope={}, is_standard=True, in_statistic=False)
            return own.compile(parsed(STANDARD[name]))
        if name not in self.earlier:
            raise InputError(f"the measure '{name}' is used before it is defined")
        earlier = self.earlier[: self.earlier.index(name)]
        own = self._but(scope=self.cell, earlier=earlier, in_statistic=False)
        return own.compile(parsed(self.definitions[name]))

    def look_up(self, name: str) -> Value:
        if name in self.scope or name in CONSTANTS:
            return super().look_up(name)
        if name == "truth" and not self.in_statistic:
            return self.call(Call("mean", (Name(name),)))
        if name in (*RESULTS, *FURTHER_RESULTS) or (name == DEVIATION and self.is_standard):
            self.parent.counts_failures |= name in ("failed", "warned")
            return self._read("result", name)
        if name in self.definitions or name in STANDARD:
            return self.measure(name)
        self.guessed.add(name)
        return self._diagnostic(Name(name))

    def call(self, node: Call) -> Value:
        function = node.function
        if _is_over_replicates(function_of(node)):
            return self._statistic(node)
        if function_of(node).across_rows and _is_for_measures(function_of(node)):
            return self._along_list(node)
        if function not in _OF_ONE_ARGUMENT:
            if not _is_for_measures(function_of(node)) and function not in self.scope:
                names = [name for name, each in FUNCTIONS.items() if _is_for_measures(each)]
                hint = suggest_function(function, sorted([*names, *_OF_ONE_ARGUMENT]))
                raise InputError(f"a measure has no function '{function}'{hint}")
            return super().call(node)
        if len(node.operands) != 1 or node.keywords:
            raise InputError(f"{function} takes one argument, without a name")
        (operand,) = node.operands
        if function == "reference":
            return self._but(source=self.source._replace(is_reference=True)).compile(operand)
        by_name = {"terms": self._terms, "diagnostic": self._diagnostic, "covers": self._covers}
        return by_name[function](operand)

    def bound_call(self, function: Function, bound: Bound) -> Value:
        if function is ROW_AT:
            raise InputError(f"{canonical(bound['x'])} is not a list")
        return super().bound_call(function, bound)

    def _but(self, **changes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def _read(self, kind: str, name: str) -> Value:
        self.parent.sources.add(source := self.source)
        return Value(_EACH_REPLICATE, lambda context: getattr(context, kind)(name, source))

    def _diagnostic(self, operand: Node) -> Value:
        if not isinstance(operand, Name | Text):
            raise InputError("diagnostic takes a name, as in diagnostic(first_stage_f)")
        self.diagnostics.add(name := operand.name if isinstance(operand, Name) else operand.value)
        return self._read("diagnostic", name)

    def _terms(self, operand: Node) -> Value:
        sources = (self.source._replace(term=term) for term in self.terms)
        values = [self._but(source=source).compile(operand) for source in sources]
        if values[0].width is not None:
            raise InputError("terms(...) takes one value for each term, and not a list")
        return stack(values)

    def _covers(self, operand: Node) -> Value:
        limits = (self._read("result", name) for name in ("lower", "upper"))
        return apply(covering, *limits, self.compile(operand))

    def _along_list(self, node: Call) -> Value:
        function, arguments = function_of(node), bind(node)
        if extra := sorted({"by", "among"} & {*arguments}):
            raise InputError(f"in a measure, {function.name} takes no {extra[0]}=")
        if (x := self.compile(arguments["x"])).width and not (function.in_order and x.has_rows):
            return super().call(node)
        if x.width:  # To the language, a list for each replicate is a block.
            operands = [
                x,
                *(self.compile(arguments[k]) for k in ("start", "end") if k in arguments),
            ]
            settings = function.settings({"k": self.compile(arguments.get("k", Number(1)))})
            order = [self.compile(arguments["order"])] if "order" in arguments else []
            return across_columns(function, operands, settings, order)
        if function.name not in ADJUSTMENTS:
            example = f"{function.name}(terms(p_value < 0.05))"
            raise InputError(f"{function.name} goes over terms or another list, as in {example}")
        adjusted = across_columns(function, [self._terms(arguments["x"])], [])
        if self.source.term not in self.terms:
            return constant(math.nan)
        return column(adjusted, list(self.terms).index(self.source.term))

    def _statistic(self, node: Call) -> Value:
        function = node.function
        arguments = bind(node)
        if "by" in arguments:
            raise InputError("a measure is one number for the cell, so it takes among= and not by=")
        statistic = Statistic(function, self.source, sources={self.source})
        scope = {name: value for name, value in self.scope.items() if name not in RESULTS}
        inside = self._but(scope=scope, parent=statistic, in_statistic=True)
        values = {name: inside.compile(each) for name, each in arguments.items()}
        if any(value.width is not None for value in values.values()):
            if "among" in values or not all(values[x].width for x in "xy" if x in values):
                raise InputError(f"{function} cannot take a list here; reduce the list first")
            return super().call(node)
        if "weights" in values:
            raise InputError("replicates take no weights=; write mean(w*x) / mean(w)")
        if function == "count" and "x" in values:
            raise InputError("count() counts replicates; for some, write count(among=condition)")
        statistic.is_share = function == "mean" and is_condition(arguments["x"])
        statistic.among = values.pop("among", None)
        entry = function_of(node)
        if function in ("quantile", "trimmed_mean"):
            _check_share(function, values[entry.signature[1].name])
        statistic.settings = entry.settings(values)
        names = [each.name for each in entry.signature if not each.is_setting]
        statistic.operands = [values[name] for name in names if name in values]
        if _depth(statistic) > DEEPEST:
            raise InputError(f"statistics may stand within statistics at most {DEEPEST} deep")
        self.parent.inner.append(statistic)
        return Value(_A_NUMBER, lambda context: np.full((1, 1), context.statistics[statistic]))


def covering(lower: Floats, upper: Floats, value: Floats | float) -> Floats:
    """1 where a confidence set holds the value, 0 where it does not, and NaN without either."""
    absent = np.isnan(lower) | np.isnan(upper) | np.isnan(value)
    return np.where(absent, np.nan, arrays.covers(lower, upper, value))


def _is_for_measures(function: Function) -> bool:
    needs_rows = function.regroups or (function.reshapes and function.sums_up_rows)
    return function.build is not None and not needs_rows and function.name != "subject"


def _is_over_replicates(function: Function) -> bool:
    """Whether a function may go over replicates. They have no order, so others take only lists."""
    return function.sums_up_rows and not (
        function.by_position or function.is_condition or function.reshapes
    )


def _depth(statistic: Statistic) -> int:
    return 1 + max(map(_depth, statistic.inner), default=0)


def _check_share(function: str, value: Value) -> None:
    is_quantile = function == "quantile"
    share = float(value.constant) if value.is_constant else math.nan
    if not (0 < share < 1 if is_quantile else 0 <= share < 0.5):
        limits = "between 0 and 1" if is_quantile else "from 0 to below 0.5"
        raise InputError(f"the second argument of {function} is one number {limits}")
