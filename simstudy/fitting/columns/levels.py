"""The levels of a categorical factor of a formula. The first is the reference."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.files.dates import are_dates
from simstudy.fitting.scope import Scope
from simstudy.language.compiler import label_text
from simstudy.language.conditions import show_level
from simstudy.language.formula.terms import is_categorical, listed_levels, wrapped
from simstudy.language.syntax import Name, Node, canonical
from simstudy.language.values import Value, apply
from simstudy.numerics.arrays import Booleans, Floats


@dataclass(frozen=True, eq=False)
class Levels:
    """``codes`` are the values of ``variable`` that stand for the ``labels``."""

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
    """None if the factor is not categorical. ``absent`` values are no levels unless listed."""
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
    """A listed level that the variable never takes gives an empty column."""
    return labels.index(label) if label in labels else -1


def _number(level: str | float, name: str) -> float:
    try:
        return float(level)
    except ValueError:
        raise InputError(f"{name} holds numbers, so '{level}' is none of its levels") from None
