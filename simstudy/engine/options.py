"""An estimator's options, which may be expressions in a cell's factors and parameters."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.method import Method
from simstudy.generation.own_process import as_argument
from simstudy.scenario.compiler import evaluate
from simstudy.scenario.names import Vocabulary
from simstudy.scenario.parser import parse_expression
from simstudy.scenario.syntax import Name, Node, names_in


@dataclass(frozen=True)
class Expression:
    node: Node


def read_option(name: str, written: Any, method: Method | None, vocabulary: Vocabulary) -> Any:
    """The value, with an `Expression` for each text that is one.

    Text that the method accepts as it stands is text, so ``se: robust`` is not captured by a
    factor of that name. For a user's function, an expression must name a factor or a parameter.
    """
    if method is None:
        return _with_expressions(written, vocabulary, needs_a_name=True)
    try:
        method.read_option(name, written)
    except InputError as error:
        value = _with_expressions(written, vocabulary, needs_a_name=False)
        if name in method.defaults and varies(value):
            return value
        with contextlib.suppress(InputError):
            if name in method.defaults and "number" in str(error) and isinstance(written, str):
                error.args = (*vocabulary.problems(parse_expression(written)), str(error))[:1]
        raise
    return written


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


def _with_expressions(value: Any, vocabulary: Vocabulary, *, needs_a_name: bool) -> Any:
    def convert(item: Any) -> Any:
        return _with_expressions(item, vocabulary, needs_a_name=needs_a_name)

    if isinstance(value, list):
        return list(map(convert, value))
    if isinstance(value, Mapping):
        return {key: convert(item) for key, item in value.items()}
    if not isinstance(value, str):
        return value
    if value in vocabulary.known:
        return Expression(Name(value))
    try:
        node = parse_expression(value)
    except InputError:
        return value
    is_named = any(name in vocabulary.known for name in names_in(node))
    if vocabulary.problems(node) or (needs_a_name and not is_named):
        return value
    return Expression(node)
