"""Expression trees to values, with everything that is constant in a cell worked out once."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.functions import CONSTANTS, FUNCTIONS, OPERATORS
from simstudy.language.syntax import Call, Name, Node, Number, Operation, Text, Vector, canonical
from simstudy.language.values import Value, column, constant, stack, whole_number


@dataclass(frozen=True)
class NamedLevel:
    """A factor's level that is a label, and the expression that it stands for, if any."""

    label: str
    expression: Node | None = None


class Compiler:
    """``scope`` maps each name to a number, an array, a `NamedLevel` or a `Value`."""

    def __init__(self, scope: Mapping[str, Any]) -> None:
        self.scope = scope

    def compile(self, node: Node) -> Value:
        match node:
            case Number(number):
                return constant(number)
            case Text(text):
                raise InputError(f"the text '{text}' stands where a number is needed")
            case Name(name):
                value = self.look_up(name)
                if value.labels:
                    raise InputError(f"{name} holds labels; compare it, as in {name} == 'label'")
                return value
            case Vector(items):
                return stack([self.compile(item) for item in items])
            case Call():
                return self.call(node)
        return self._operation(node)

    def look_up(self, name: str) -> Value:
        if name not in self.scope:
            if name in CONSTANTS:
                return constant(CONSTANTS[name])
            block, position = split_column_name(name)
            if block and block in self.scope:
                return self._operation(Operation("[]", (Name(block), Number(position))))
            raise InputError(f"unknown name '{name}'{suggest(name, self.scope)}")
        entry = self.scope[name]
        if not isinstance(entry, NamedLevel):
            return entry if isinstance(entry, Value) else constant(entry)
        if entry.expression is None:
            return constant(0, labels=(entry.label,))
        return self.compile(entry.expression)

    def call(self, node: Call) -> Value:
        if isinstance(self.scope.get(node.function), NamedLevel) and not node.operands:
            return self.compile(Name(node.function))
        if problem := call_problem(node):
            raise InputError(problem)
        if node.function != "where":
            return FUNCTIONS[node.function].build(*map(self.compile, node.operands))
        condition, *branches = node.operands
        test = self.compile(condition)
        if test.equals(0) or test.equals(1):  # The other branch may be impossible in this cell.
            return self.compile(branches[0] if test.constant else branches[1])
        return FUNCTIONS["where"].build(test, *map(self.compile, branches))

    def _operation(self, node: Operation) -> Value:
        match node:
            case Operation("in", (item, Vector(choices))):
                tests = [self._operation(Operation("==", (item, choice))) for choice in choices]
                return reduce(OPERATORS["or"], tests)
            case Operation("in"):
                raise InputError("'in' needs a list, as in n in [100, 500]")
            case Operation("[]", (target, position)):
                block, name = self.compile(target), canonical(target)
                if block.width is None:
                    raise InputError(f"{name} is not a list or a block of columns")
                number = whole_number(self.compile(position), f"a subscript of {name}", block.width)
                return column(block, number - 1)
            case Operation("==" | "!=" as symbol, (left, right)):
                if pair := self._as_labels(left, right) or self._as_labels(right, left):
                    return OPERATORS[symbol](*pair)
        return OPERATORS[node.symbol](*map(self.compile, node.operands))

    def _as_labels(self, variable: Node, other: Node) -> tuple[Value, Value] | None:
        """Both sides as positions among labels, if this compares a label with text."""
        entry = self.scope.get(variable.name) if isinstance(variable, Name) else None
        label = label_text(other, self.scope)
        if isinstance(entry, NamedLevel):
            if label is None and entry.expression is None:
                label = canonical(other)
            return None if label is None else (constant(entry.label == label), constant(1))
        if label is None or not isinstance(entry, Value) or not entry.labels:
            return None
        if label not in entry.labels:
            hint = suggest(label, entry.labels)
            raise InputError(f"{canonical(variable)} has no label '{label}'{hint}")
        return entry, constant(entry.labels.index(label))


def evaluate(node: Node, scope: Mapping[str, Any]) -> Any:
    """The value of an expression of a cell's values: a float, or an array for a list."""
    value = Compiler(scope).compile(node).constant
    return value if value.shape else float(value)


def label_text(node: Node, known: Any) -> str | None:
    """Quoted text, or a word that names nothing: a shell strips the quotes from a label."""
    if isinstance(node, Text):
        return node.value
    if isinstance(node, Name) and node.name not in known and node.name not in CONSTANTS:
        return node.name
    return None


def split_column_name(name: str) -> tuple[str, int]:
    """``Z12`` is column 12 of the block ``Z``. A name that is no column's has the block ""."""
    match = re.fullmatch(r"(.*\D)([1-9][0-9]{0,5})", name)
    return (match[1], int(match[2])) if match else ("", 0)


def call_problem(node: Call) -> str | None:
    """What is wrong with a call of an ordinary function."""
    if node.function not in FUNCTIONS:
        return f"unknown function '{node.function}'{suggest(node.function, FUNCTIONS)}"
    _, fewest, most = FUNCTIONS[node.function]
    if node.keywords:
        return f"{node.function} takes no named arguments"
    if not fewest <= len(node.operands) <= most:
        expected = fewest if fewest == most else f"{fewest} to {most}"
        return f"{node.function} takes {expected} argument(s), not {len(node.operands)}"
    return None
