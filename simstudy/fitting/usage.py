"""Which variables some expressions read, and how. The wrappers act on this alone."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

from simstudy.language.calls.registry import UNKNOWN, function_of
from simstudy.language.formula import BASES, basis_arguments, wrapped
from simstudy.language.names import OF_TERMS, is_fit_call, settings
from simstudy.language.rows import Units
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    canonical,
    listed,
    names_in,
)
from simstudy.language.values import ROWS, Shape

Kind = Literal["groups", "position", "missing"]
Reader = Literal["fit", "step", "statistic", "lag"]


class Carried(NamedTuple):
    """A value that goes with its row, since altered data could not give it again.

    It is the label of a group, something that depends on the row's position, such as a lag, or
    whether a value was missing. A copy of a data set holds it among its variables, under ``key``.
    """

    kind: Kind
    key: str
    node: Node


class VariableUse(NamedTuple):
    """Something that reads these variables, in the rows that meet the conditions."""

    reader: Reader
    names: tuple[str, ...]
    conditions: tuple[Node, ...] = ()


@dataclass(frozen=True)
class Usage:
    """
    Attributes
    ----------
    numbers
        The names that are read for their values, in the order of reading.
    conditions, groups
        Those that choose or weight rows, and those that tell groups apart.
    steps
        The steps that it rests on.
    across_rows
        Some value that is not carried depends on other rows than its own.
    in_order
        Such a value depends on the order of the rows.
    leaves_gaps
        It is meant to be missing in some rows, as a lag is in the first.
    has_fit, has_function
        It rests on a fit; on a function in R or Python.
    """

    numbers: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    steps: tuple[str, ...] = ()
    carried: tuple[Carried, ...] = ()
    readings: tuple[VariableUse, ...] = ()
    across_rows: bool = False
    in_order: bool = False
    leaves_gaps: bool = False
    has_fit: bool = False
    has_function: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return _union(self.numbers, self.conditions + self.groups)

    @property
    def positions(self) -> list[Node]:
        """The carried calls that depend on where a row stands."""
        return [each.node for each in self.carried if each.kind == "position"]

    @property
    def is_by_row(self) -> bool:
        """Whether each row's own variables give it, whatever other rows there are."""
        return not (self.across_rows or self.positions)

    def as_condition(self) -> "Usage":
        """The usage of the same expression where it only chooses or weights rows."""
        if self.has_fit or not self.numbers:
            return self
        return replace(self, numbers=(), conditions=_union(self.numbers, self.conditions))

    def read_by(self, reader: Reader, conditions: Iterable[Node] = ()) -> "Usage":
        """The usage of a fit or a statistic of these values, over rows that meet the conditions."""
        return self | Usage(readings=(VariableUse(reader, self.names, tuple(conditions)),))

    def as_step(self) -> "Usage":
        """The usage of the same fit where it is a step."""
        readings = (x._replace(reader="step") if x.reader == "fit" else x for x in self.readings)
        return replace(self, readings=tuple(readings), across_rows=True, has_fit=True)

    def as_groups(self) -> "Usage":
        return replace(self, numbers=(), conditions=(), groups=self.names)

    def __or__(self, other: "Usage") -> "Usage":
        if other is _NOTHING or self is _NOTHING:
            return self if other is _NOTHING else other
        joined = dict(vars(self))
        for name, theirs in vars(other).items():
            if theirs:
                joined[name] = theirs is True or _union(joined[name], theirs)
        return Usage(**joined)


_NOTHING = Usage()


@dataclass(frozen=True, eq=False)
class Step:
    """An earlier step, as later expressions see it.

    Attributes
    ----------
    key
        The same for all steps that are worked out alike, whatever their names and estimators.
    node
        Its expression; None for a fit or a function.
    """

    key: str
    usage: Usage
    node: Node | None = None


def is_statistic(call: Call) -> bool:
    """Whether it sums up rows, unless its argument turns out to be a block or a list."""
    function = function_of(call)
    return function.across_rows and not function.follows_rows


def carried_kind(call: Call) -> Kind | None:
    """Why its value goes with its row, if it does."""
    function = function_of(call)
    is_placed = function.by_position and not function.sums_up_rows
    return "position" if is_placed else "missing" if function.sees_missing else None


@dataclass(frozen=True)
class Tracer:
    """Follows expressions through the ``steps``, down to the names that they read."""

    steps: Mapping[str, Step] = field(default_factory=dict)
    units: Units = field(default_factory=dict)
    sums_up_rows: Callable[[Call], bool] = is_statistic
    can_carry: bool = True
    shape_of: Callable[[Node], Shape] = lambda node: ()
    """A function that gives an expression's shape, which is empty where it is not known."""

    def usage(self, nodes: Iterable[Node], groups: Iterable[Node] = ()) -> Usage:
        found = _NOTHING
        for node in nodes:
            found |= self._of(node)
        for node in groups:
            found |= self._of_grouping(wrapped(node))
        return found

    def step_keys(self, names: Iterable[str]) -> tuple[tuple[str, str], ...]:
        return tuple((name, self.steps[name].key) for name in names if name in self.steps)

    def carried_key(self, kind: Kind, node: Node) -> str:
        """The key under which a sample holds a carried value. No variable can have this name."""
        return f"({kind}) {canonical(node)} {self.step_keys(names_in(node))}"

    def _of(self, node: Node) -> Usage:
        if isinstance(node, Name):
            if step := self.steps.get(node.name):
                return step.usage | Usage(steps=(node.name,))
            return Usage((node.name,), leaves_gaps=node.name == "missing")
        if isinstance(node, Operation) and node.symbol == "[]":
            found, target = self.usage(node.operands), node.operands[0]
            if self.shape_of(target)[1:] != (ROWS,):
                return found
            in_order = not self._is_sorted(target)
            return found.read_by("statistic") | Usage(across_rows=True, in_order=in_order)
        if not isinstance(node, Call):
            return self.usage(node.operands)
        if is_fit_call(node) and node.function == "posterior":
            return self.usage(node.operands)
        if is_fit_call(node):  # A term's name is no variable.
            return self.usage([node.operands[0], *settings(node)])
        if node.function in OF_TERMS and node.operands and self._is_fit(node.operands[0]):
            return self._of(node.operands[0])
        if not node.operands and function_of(node) is UNKNOWN:
            return Usage((node.function,))
        return self._of_call(node)

    def _is_fit(self, node: Node) -> bool:
        step = self.steps.get(node.name) if isinstance(node, Name) else None
        return step is not None and step.node is None and not self.shape_of(node)

    def _is_sorted(self, node: Node | None) -> bool:
        if isinstance(node, Name) and node.name in self.steps:
            return self._is_sorted(self.steps[node.name].node)
        return isinstance(node, Call) and node.function == "sort" and not node.keywords

    def _of_call(self, call: Call) -> Usage:
        function, named = function_of(call), call.named
        shape = self.shape_of(call.operands[0]) if function.in_order and call.operands else ()
        if len(shape) > 2 and ROWS not in shape:  # It runs along a list.
            return self.usage(call.operands) | Usage(leaves_gaps=function.leaves_gaps)
        groups, among = ([named.pop(key)] if key in named else [] for key in ("by", "among"))
        operands = [*call.positional, *named.values()]
        inner = self
        if function.regroups and operands:  # Its rows are the groups.
            groups = [operands.pop(0)]
            inner = replace(self, sums_up_rows=is_statistic, can_carry=False)
        groups = [key for node in groups for key in listed(node)]
        found = inner.usage(operands) | self.usage(among).as_condition() | self.usage([], groups)
        if function.in_order:
            has_start = len(call.positional) > 2 or not {"start", "end"}.isdisjoint(named)
            found |= self.usage([], map(Name, self.units)) | found.read_by("lag")
            skips_times = any(self.units.values())
            found |= Usage(leaves_gaps=function.leaves_gaps and (skips_times or not has_start))
        if (kind := carried_kind(call)) and self.can_carry and not found.across_rows:
            return found | Usage(carried=(Carried(kind, self.carried_key(kind, call), call),))
        if function.regroups or self.sums_up_rows(call):
            in_order = function.by_position and function.sums_up_rows
            return found.read_by("statistic", among) | Usage(across_rows=True, in_order=in_order)
        is_across = function.in_order or (call.function in BASES and not _is_raw(call))
        return found | Usage(across_rows=is_across, in_order=function.in_order)

    def _of_grouping(self, node: Node) -> Usage:
        found = self._of(node)
        if found.across_rows:
            return found
        carried = (Carried("groups", self.carried_key("groups", node), node),)
        return found.as_groups() | Usage(carried=carried)


def _is_raw(call: Call) -> bool:
    return basis_arguments(call).get("raw") in (Name("true"), Number(1))


def _union(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return first + tuple(each for each in second if each not in first) if first else second
