"""Columns of a real file, whose rows a plasmode study resamples."""

import hashlib
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.registry import function_of
from simstudy.language.formula import wrapped
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Operation,
    Text,
    Vector,
    names_in,
    rewrite,
    walk,
)
from simstudy.numerics.arrays import Floats
from simstudy.scenario.model import Scenario


@dataclass(frozen=True, eq=False)
class Population:
    """A file's (column, row) ``values``. A column of labels holds positions among them."""

    values: Floats
    categories: dict[str, tuple[Any, ...]]
    file: str
    file_digest: str

    @property
    def digest(self) -> str:
        """A digest of the values used, so that saving the file another way changes nothing."""
        content = np.nan_to_num(self.values, nan=np.inf).tobytes() + repr(self.categories).encode()
        return hashlib.sha256(content).hexdigest()[:16]

    def pick(self, rows: Floats) -> Floats:
        """These rows, counted from 0 and rounded down."""
        return self.values[:, np.nan_to_num(rows).astype(np.intp)]


def read_population(path: Path, names: Sequence[str], numbers: Collection[str] = ()) -> Population:
    """Read a file's columns. Dates and durations are days if among ``numbers``, else labels."""
    from simstudy.files.columns import days, find_column
    from simstudy.files.tables import read_table

    frame = read_table(path)
    if frame.empty:
        raise InputError(f"{path.name} has no rows to resample")
    for name in names:
        if name in numbers and (counted := days(frame, name)) is not None:
            frame[find_column(frame, name)] = counted
            note = f"{path.name}: {name} is counted in days, and a date as the days since 1970"
            warnings.warn(f"{note}; write C({name}) for a category a day", stacklevel=2)
    columns, categories = coded_columns(frame, names)
    file = path if path.exists() else path.with_name(path.name.rpartition("#")[0])
    with file.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    return Population(np.stack(columns), categories, path.name, digest)


def used_as_numbers(scenario: Scenario) -> set[str]:
    """The names that the scenario calculates with, and does not only group or select rows by."""
    recipe = scenario.recipe
    nodes = [line.expression for line in recipe.lines] + [recipe.keep, *scenario.estimands.values()]
    nodes += [node for levels in recipe.labels.values() for node in levels.values()]
    for estimator in scenario.estimators.values():
        nodes += estimator.expressions()
        nodes += estimator.step_expressions()
        for formula in (formula for fit in estimator.fits() for formula in fit.formulas):
            labels = [*map(Name, formula.categorical), *map(wrapped, formula.groups)]
            nodes += [node for node in formula.expressions() if node not in labels]
    return {name for node in nodes if node for name in names_in(rewrite(node, _numeric_part))}


def _numeric_part(node: Node) -> Node | None:
    """The tree without the operands that are compared with text or that group rows."""
    operands: list[Node]
    match node:
        case Operation("==" | "!=" | "in") if any(isinstance(part, Text) for part in walk(node)):
            operands = [each for each in node.operands if not isinstance(each, Name)]
        case Call(keywords=keywords) if "by" in keywords:
            operands = [*node.positional, *(x for key, x in node.named.items() if key != "by")]
        case Call() if function_of(node).regroups:
            operands = list(node.operands[1:])
        case _:
            return None
    return rewrite(Vector(tuple(operands)), _numeric_part)


def coded_columns(
    frame: Any, names: Sequence[str]
) -> tuple[list[Floats], dict[str, tuple[Any, ...]]]:
    """The named columns as numbers, and the labels of those that are categorical."""
    from simstudy.files.columns import categorical_column, is_numeric, numeric_column

    columns, categories = [], {}
    for name in names:
        if is_numeric(frame, name):
            columns.append(numeric_column(frame, name))
        else:
            codes, labels = categorical_column(frame, name)
            columns.append(codes)
            categories[name] = tuple(labels)
    return columns, categories
