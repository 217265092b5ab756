"""The arguments of calls that take them by name, and the values that these may have."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.language.syntax import Call, Node, Number


class Range(NamedTuple):
    words: str
    excludes: Callable[[Any], Any]
    """A missing value is in every range: it gives a missing result."""


class Argument(NamedTuple):
    name: str
    range: Range | None = None
    default: float | None = None
    instead_of: str | None = None
    optional: bool = False
    """It may be left out, though it has no default."""
    by_name: bool = False
    """It is optional, and cannot be given by position."""
    also: tuple[str, ...] = ()
    """Its other names, which are R's."""


Signature = tuple[Argument, ...]


def bind_to(call: Call, signature: Signature) -> dict[str, Node]:
    """The call's arguments by name, defaults included."""
    arguments = {name: each for each in signature for name in (each.name, *each.also)}
    positional = [each.name for each in signature if not (each.instead_of or each.by_name)]
    usage = f"{call.function}({', '.join(positional)})"
    unnamed = len(call.operands) - len(call.keywords)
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
