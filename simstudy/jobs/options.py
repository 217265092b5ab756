"""An estimator's options, which may be expressions in a cell's factors and parameters."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.method import Method
from simstudy.generation.own_process import as_argument
from simstudy.language.compiler import evaluate
from simstudy.language.names import Vocabulary
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Name, Node, Text
from simstudy.user_code.function import UserFunction

_LITERAL = re.compile(r"[\d.]+(-[\d.]+)*|\d+/\d+/\d+")
"""A quoted number, a span such as 18-24, or a date."""


@dataclass(frozen=True)
class Expression:
    node: Node


def read_option(
    name: str, written: Any, method: Method | UserFunction, vocabulary: Vocabulary
) -> Any:
    """The value, with an `Expression` for each text that is one.

    Text that a built-in method accepts as it stands is text, so ``se: robust`` is not captured by
    a factor of that name.
    """
    value = _with_expressions(written, vocabulary)
    if isinstance(method, UserFunction):
        if type(method.defaults.get(name)) in (int, float):
            _explain_expression(value, vocabulary)
        return value
    try:
        method.read_option(name, written)
    except InputError as error:
        if name in method.defaults and varies(value):
            return value
        if "valid number" in str(error) or "valid integer" in str(error):
            _explain_expression(value, vocabulary)
        raise
    return written


def _explain_expression(value: Any, vocabulary: Vocabulary) -> None:
    """Text where a number belongs was meant as an expression."""
    if isinstance(value, str) and (problems := vocabulary.problems(parse_expression(value))):
        raise InputError(problems[0]) from None


def varies(value: Any) -> bool:
    if isinstance(value, list | Mapping):
        return any(map(varies, value.values() if isinstance(value, Mapping) else value))
    return isinstance(value, Expression)


def option_value(value: Any, scope: Mapping[str, Any]) -> Any:
    match value:
        case Expression(Name(name)) if name in scope:
            result = as_argument(scope[name], scope)
        case Expression(node):
            result = as_argument(evaluate(node, scope), scope)
        case list():
            return [option_value(item, scope) for item in value]
        case Mapping():
            return {key: option_value(item, scope) for key, item in value.items()}
        case _:
            return value
    return result.tolist() if isinstance(result, np.ndarray) else result


def _with_expressions(value: Any, vocabulary: Vocabulary) -> Any:
    if isinstance(value, list):
        return [_with_expressions(item, vocabulary) for item in value]
    if isinstance(value, Mapping):
        return {key: _with_expressions(item, vocabulary) for key, item in value.items()}
    if not isinstance(value, str) or _LITERAL.fullmatch(value):
        return value
    if value in vocabulary.known:
        return Expression(Name(value))
    try:
        node = parse_expression(value)
    except InputError:
        return value
    is_text = isinstance(node, Text | Name) and value != "inf"
    return value if is_text or vocabulary.problems(node) else Expression(node)
