"""Reading the names and expressions that every section is made of."""

import math
from typing import Any

from simstudy.errors import InputError
from simstudy.language.parser import KEYWORDS, parse_expression
from simstudy.language.syntax import Name, Node, Number, Operation, Vector

_RESERVED = (*KEYWORDS, "inf", "missing", "true", "false", "Intercept")


def read_name(name: str) -> str:
    if name in _RESERVED:
        raise InputError(f"'{name}' is a word of the language and cannot be a name")
    if not name.isidentifier():
        raise InputError("a name has letters, digits and _ only, and does not start with a digit")
    return name


def read_expression(value: Any) -> Node:
    """A number, an expression's text or a list of them."""
    if isinstance(value, str):
        return parse_expression(value)
    if isinstance(value, list) and value:
        return Vector(tuple(map(read_expression, value)))
    if isinstance(value, int | float):
        size = Name("inf") if abs(value) == math.inf else Number(abs(float(value)))
        return Operation("negate", (size,)) if value < 0 else size
    found = "nothing" if value is None else f"{value!r:.60}"
    raise InputError(f"expected a number or an expression, but found {found}")
