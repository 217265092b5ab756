"""The registry of the language's functions: the arguments, value, traits and help of each.

A function is added with one call of `register`, beside its kin in this package. Other modules ask
`function_of` for a call's traits, and keep no lists of names.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.language.syntax import Call, Node, Number, calls_in
from simstudy.language.values import RowAxis, Value


class Range(NamedTuple):
    """The values that an argument may take, in words and as a test."""

    words: str
    excludes: Callable[[Any], Any]
    """A test for values outside the range. A missing value passes, and gives a missing result."""


class Argument(NamedTuple):
    """An argument of a function of the language: its name, range, default and traits."""

    name: str
    range: Range | None = None
    default: float | None = None
    instead_of: str | None = None
    optional: bool = False
    """Whether it may be left out, though it has no default."""
    by_name: bool = False
    """Whether it is optional, and cannot be given by position."""
    also: tuple[str, ...] = ()
    """Its other names, which are R's."""
    is_setting: bool = False
    """Whether it is one number for the whole cell."""
    is_list: bool = False
    """Whether it is a list whose length says nothing about the columns of the result."""


Signature = tuple[Argument, ...]
Bound = Mapping[str, Node]
"""A call's arguments by name."""
PROBABILITY = Range("between 0 and 1", lambda x: (x < 0) | (x > 1))
BY, AMONG = Argument("by", by_name=True), Argument("among", by_name=True)


class Compiling(Protocol):
    """What a function's ``build`` may ask of the `Compiler`, which documents each."""

    row_axis: RowAxis

    def compile(self, node: Node) -> Value: ...
    def as_written(self, value: Value, node: Node) -> Value: ...
    def with_rows_if_summed(self, value: Value) -> Value: ...
    def summed(self, is_summed: bool) -> Self: ...
    def inside_per(self, by: Node) -> Self: ...
    def keys(self, by: Node) -> list[Value]: ...
    def grouping(self, function: "Function", bound: Bound) -> list[Value] | None: ...
    def time(self, bound: Bound) -> Value | None: ...


@dataclass(frozen=True, eq=False)
class Function:
    """A function of the language. One with no traits works on each row alone."""

    name: str
    signature: Signature
    help: str
    build: "Callable[[Compiling, Function, Bound], Value] | None" = None
    """Compiles a call. It is None for those that only `data` may call, which generation builds."""
    _: KW_ONLY
    positional_only: bool = False
    of_several: "Function | None" = None
    """What the name means with more than one unnamed argument, as in ``max(a, b)``."""
    given: "tuple[str, Function] | None" = None
    """A named argument that changes its value and traits, and what the name then means."""

    over_groups: Callable[..., Any] | None = None
    """For one that reads other rows: its value from `Rows`, `Groups`, operands and settings."""
    in_numpy: Callable[..., Any] | None = None
    """`over_groups` with NumPy's ``axis``, which is faster where there are no groups."""
    accumulates: np.ufunc | None = None
    """The ufunc that joins the result so far and the next row's value."""

    sums_up_rows: bool = False
    """Whether it is a statistic: one number for a data set or a group."""
    is_total: bool = False
    """Whether it is 0 over no rows, where other statistics are missing."""
    is_moment: bool = False
    """Whether one wild value can dominate it."""
    in_order: bool = False
    """Whether it runs along the rows, within the unit that holds them."""
    by_position: bool = False
    """Whether it depends on where a row stands."""
    looks_back: bool = False
    """Whether its ``x`` comes from an earlier row, so a line may use it on itself."""
    leaves_gaps: bool = False
    """Whether it is missing in some rows by design, unless it is given ``start`` or ``end``."""
    along_lists: bool = False
    """Whether it gives a list of a list, and not a value for each row."""
    reshapes: bool = False
    """Its result has other columns than its arguments. As a statistic, it goes down the rows."""
    regroups: bool = False
    """Whether each group is one row inside it."""
    is_condition: bool = False
    sees_missing: bool = False
    """Whether it tells if a value is missing, which imputation would hide."""

    draws: bool = False
    arranges: bool = False
    """Whether it draws for all the rows at once."""
    is_multivariate: bool = False
    """Whether it draws its columns together."""
    picks: bool = False
    """Whether it picks from a list, whose length is not that of the result."""
    is_in_r: bool = True
    """Whether base R has something that its random numbers can be matched with."""

    @property
    def across_rows(self) -> bool:
        return self.over_groups is not None

    @property
    def follows_rows(self) -> bool:
        """Whether it runs along the rows as they stand, with no ``order`` of its own."""
        return self.in_order and self.by_position

    @property
    def is_data_only(self) -> bool:
        """Whether only `data`, `rows` and `keep` may call it."""
        return self.build is None and self is not UNKNOWN

    def settings(self, arguments: Mapping[str, Value]) -> list[float]:
        """The values of the arguments that are one number for the whole cell."""
        found = []
        for argument in (each for each in self.signature if each.is_setting):
            value = arguments[argument.name]
            if not value.is_constant or value.shape or np.isnan(value.constant):
                what = f"{argument.name} of {self.name}"
                raise InputError(f"{what} must be one number for the whole cell")
            found.append(float(check_range(self.name, argument, value.constant)))
        return found


FUNCTIONS: dict[str, Function] = {}
UNKNOWN = Function("", (), "Stands for anything that is not in the registry.")


def register(*functions: Function) -> None:
    for function in functions:
        if FUNCTIONS.setdefault(function.name, function) is not function:
            raise ValueError(f"there is already a function named {function.name}")


def function_of(node: Node) -> Function:
    """The entry that a node calls, or else `UNKNOWN`, which has no traits."""
    if not isinstance(node, Call):
        return UNKNOWN
    function = FUNCTIONS.get(node.function, UNKNOWN)
    if function.given and function.given[0] in node.keywords:
        return function.given[1]
    return function.of_several if function.of_several and node.positional[1:] else function


def ordinary_names() -> list[str]:
    """The functions that any expression may call."""
    return sorted(name for name, function in FUNCTIONS.items() if function.build)


def draws(node: Node) -> bool:
    """Whether any part of it takes random numbers."""
    return any(function_of(call).draws for call in calls_in(node))


def bind(call: Call) -> dict[str, Node]:
    """The arguments of a registered function's call by name, defaults included."""
    function = function_of(call)
    signature = function.signature
    if function.positional_only:
        fewest, most = sum(not each.optional for each in signature), len(signature)
        if call.keywords:
            raise InputError(f"{call.function} takes no named arguments")
        if not fewest <= (count := len(call.operands)) <= most:
            expected = fewest if fewest == most else f"{fewest} to {most}"
            raise InputError(f"{call.function} takes {expected} argument(s), not {count}")
        return {each.name: node for each, node in zip(signature, call.operands, strict=False)}
    arguments = {name: each for each in signature for name in (each.name, *each.also)}
    positional = [each.name for each in signature if not (each.instead_of or each.by_name)]
    usage = f"{call.function}({', '.join(positional)})"
    unnamed = len(call.positional)
    if unnamed > len(positional):
        named = " or ".join(f"{each.name}=" for each in signature if each.by_name)
        hint = f"; a further one needs its name, {named}" if named else ""
        raise InputError(f"{usage} takes {len(positional)} argument(s), not {unnamed}{hint}")
    bound: dict[str, Node] = {}
    filled: dict[str, str] = {}
    for name, operand in zip([*positional[:unnamed], *call.keywords], call.operands, strict=True):
        if name not in arguments:
            hint = suggest(name, [each.name for each in signature])
            raise InputError(f"{usage} has no argument '{name}'{hint}")
        argument = arguments[name]
        slot = argument.instead_of or argument.name
        if slot in filled:
            raise InputError(f"{usage} is given both {filled[slot]} and {name}")
        bound[argument.name], filled[slot] = operand, name
    for name in positional:
        if name not in filled and not arguments[name].optional:
            if (default := arguments[name].default) is None:
                raise InputError(f"{usage} needs its argument '{name}'")
            bound[name] = Number(float(default))
    return bound


def check_range(function: str, argument: Argument, values: Any) -> Any:
    if argument.range is None:
        return values
    with np.errstate(invalid="ignore"):
        outside = argument.range.excludes(values)
    if outside.any():
        found = np.asarray(values)[outside].flat[0]
        name = {"var": "the variance", "p": "the probability"}.get(argument.name, argument.name)
        raise InputError(f"{name} of {function} must be {argument.range.words}, not {found:g}")
    return values
