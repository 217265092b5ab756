"""The columns of a table that an estimator names, as numbers or as positions among labels."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.estimators.imputation.options import auxiliary_variables
from simstudy.files import columns as table
from simstudy.files.days import days
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.usage import Usage, usage
from simstudy.jobs.plans import method_of, names_written, row_option_usage
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.fit_calls import data_parts, possible_labels
from simstudy.language.formula import Formula
from simstudy.language.formula.terms import wrapped
from simstudy.numerics.arrays import Booleans, Floats, Words
from simstudy.scenario.estimator_model import Estimator


@dataclass(frozen=True, eq=False)
class Columns:
    """Each of ``values`` is (1, row). Those with ``labels`` hold positions among them."""

    values: dict[str, Floats]
    labels: dict[str, list[Any]]
    categorical: frozenset[str]
    notes: list[str] = field(default_factory=list)

    def only(self, rows: Booleans) -> "Columns":
        """These rows, with only the labels that occur in them."""
        values, labels = {name: each[:, rows] for name, each in self.values.items()}, {}
        for name, known in self.labels.items():
            codes = values[name]
            present = np.unique(codes[~np.isnan(codes)])
            labels[name] = [known[int(code)] for code in present]
            values[name] = np.where(np.isnan(codes), np.nan, np.searchsorted(present, codes))
        return replace(self, values=values, labels=labels)

    def variables(self) -> Variables:
        numbered = {name: self.values[name] for name in self.categorical - self.labels.keys()}
        levels = {name: np.unique(x[~np.isnan(x)]).tolist() for name, x in numbered.items()}
        return Variables(list(self.values), self.labels, levels, open_ends=True)

    def sample(self, seeds: Words, level: float) -> Sample:
        incomplete = any(np.isnan(each).any() for each in self.values.values())
        return Sample(dict(self.values), seeds=seeds, level=level, incomplete=incomplete)


def written_usage(plan: Estimator) -> Usage:
    """What it names, with its own steps among the names."""
    nodes = [*plan.expressions(), *(s for s in plan.steps.values() if not isinstance(s, Estimator))]
    found = usage(part for node in nodes for part in data_parts(node))
    for fit in plan.fits():
        if formula := fit.formula:
            bases = [replace(usage([factor]), numbers=()) for factor in formula.factors]
            groups = list(map(wrapped, formula.groups))
            found |= usage((node for node in formula.expressions() if node not in groups), groups)
            for each in bases:
                found |= each
        found |= row_option_usage(fit) | Usage(tuple(auxiliary_variables(fit.options)))
    return found


def read_columns(frame: pd.DataFrame, plan: Estimator) -> Columns:
    formulas = [fit.formula for fit in plan.fits() if fit.formula]
    auxiliary = [name for name, is_so in auxiliary_variables(plan.options).items() if is_so]
    wrapped_in_c = {*auxiliary, *(name for formula in formulas for name in formula.categorical)}
    used = written_usage(plan)
    optional = {
        *CONSTANTS,
        *(name for node in names_written(plan) for name in possible_labels(node)),
    }
    values, labels, notes = {}, {}, []
    for name in used.names:
        if name in plan.steps or (name in optional and name not in frame.columns):
            continue
        column = frame[_find(frame, name, formulas)]
        as_groups = name in wrapped_in_c or name not in used.numbers
        if not as_groups and (dates := days(frame, name)) is not None:
            values[name] = dates
            notes.append(f"{name} is counted in days; write C({name}) for a category a day.")
        elif pd.api.types.is_numeric_dtype(column) if as_groups else table.is_numeric(frame, name):
            values[name] = table.numeric_column(frame, name)
            notes += [] if as_groups else _label_notes(frame, name, values[name])
        else:
            values[name], labels[name] = table.categorical_column(frame, name)
            notes += _spelling_notes(name, values[name], labels[name]) * (name in used.numbers)
    if not values:
        raise InputError(
            f"{formulas[0].text if formulas else method_of(plan).name} names no column"
        )
    categorical = frozenset({*labels, *wrapped_in_c} & values.keys())
    columns = Columns({name: x[None] for name, x in values.items()}, labels, categorical, notes)
    return columns.only(np.ones(len(frame), dtype=bool))


def _find(frame: pd.DataFrame, name: str, formulas: list[Formula]) -> Any:
    for formula in formulas:
        if (whole := formula.hyphenated(name)) and table.matching_columns(frame, whole):
            absent = f"there is no column '{name}'" * (not table.matching_columns(frame, name))
            raise InputError(
                f"{table.source_of(frame)}: {absent or f'{whole} removes the term {name}'}; "
                f"for the column of that name, write `{whole}` in backticks"
            )
    return table.find_column(frame, name)


def _label_notes(frame: pd.DataFrame, name: str, values: Floats) -> list[str]:
    """Stata keeps categories as numbers with labels, and fits them as numbers unless told."""
    named = frame.attrs.get(table.VALUE_LABELS, {}).get(table.find_column(frame, name), {})
    present = np.unique(values[~np.isnan(values)])
    shown = [f"{code:g} = {named[code]}" for code in present if code in named]
    if not shown or set(present) <= {0, 1}:
        return []
    examples = ", ".join(shown[:3] + ["…"] * (len(shown) > 3))
    advice = f"write C({name}) for categories"
    return [f"{name} has value labels ({examples}) but is used as a number; {advice}."]


def _spelling_notes(name: str, codes: Floats, labels: list[Any]) -> list[str]:
    """Of the first few categories that occur once."""
    lone = np.flatnonzero(np.bincount(codes[~np.isnan(codes)].astype(int)) == 1)[:3]
    return [f"Only one row has {name} = '{labels[code]}'; check its spelling." for code in lone]
