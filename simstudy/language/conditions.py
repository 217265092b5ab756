"""Conditions that choose cells, as in ``--where "n == 100 and kappa > 0.1"``."""

from collections.abc import Iterable, Mapping
from typing import Any

from simstudy.errors import InputError
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.compiler import NamedLevel, evaluate
from simstudy.language.names import Vocabulary
from simstudy.language.parser import KEYWORDS, parse_expression
from simstudy.language.syntax import Node, Number, canonical, names_in
from simstudy.language.values import show_level


class Condition:
    """A condition on cells that may use ``names``.

    Given as {factor: levels}, labels are checked.
    """

    def __init__(self, text: str, names: Iterable[str]) -> None:
        self.text = text
        self.node = parse_expression(text)
        self.names = names_in(self.node)
        if problems := Vocabulary(list(names), _labels(names)).problems(self.node):
            raise InputError("; ".join(problems))

    def holds(self, values: Mapping[str, Any]) -> bool:
        scope = {name: _as_entry(values[name]) for name in self.names if name in values}
        return is_true(self.node, scope)


def is_true(condition: Node, scope: Mapping[str, Any]) -> bool:
    result = evaluate(condition, scope)
    if not isinstance(result, float) or result not in (0, 1):
        raise InputError(f"'{canonical(condition)}' is not a condition, which is true or false")
    return bool(result)


def describe(levels: Mapping[str, Any]) -> str:
    """A cell's levels as text, such as ``n = 100, kappa = 0.5``."""
    return ", ".join(f"{name} = {show_level(level)}" for name, level in levels.items())


def as_condition(levels: Mapping[str, Any]) -> str:
    """The condition that holds in this cell alone."""
    tests = []
    for name, level in levels.items():
        quote = '"' if "'" in str(level) else "'"
        shown = f"{quote}{level}{quote}" if isinstance(level, str) else show_level(level)
        plain = name.isidentifier() and name not in KEYWORDS
        tests.append(f"{name if plain else f'`{name}`'} == {shown}")
    return " and ".join(tests) or "true"


def _as_entry(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return NamedLevel(value, Number(CONSTANTS[value]) if value in ("true", "false") else None)


def _labels(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    if not isinstance(names, Mapping):
        return {}
    return {
        name: {level: _as_entry(level).expression for level in levels}
        for name, levels in names.items()
        if isinstance(levels, list | tuple) and all(isinstance(level, str) for level in levels)
    }
