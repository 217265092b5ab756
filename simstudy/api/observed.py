"""A real data set as the design that one formula makes of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.estimators.complete_cases import complete_rows
from simstudy.estimators.design import Design, Model, Source
from simstudy.files import columns as table
from simstudy.generation.columns import Layout
from simstudy.language.formula import Formula
from simstudy.language.functions import CONSTANTS
from simstudy.language.syntax import Call, canonical, names_in
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.random import stream_key


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows of a table, read for one formula.

    Attributes
    ----------
    whole
        Every row, with the variables from which to impute.
    complete
        The rows that ``kept`` marks, without the categories that occur only in the others.
    missing
        Variable: the number of incomplete rows in which it is missing.
    """

    whole: Design
    complete: Design
    kept: Booleans
    missing: dict[str, int]
    notes: list[str]


def observe(frame: pd.DataFrame, formula: Formula, *, level: float, seed: int) -> Observed:
    variables, labels = _read_variables(frame, formula)
    seeds = stream_key("fit", seed)[:1]
    model, source = _source(formula, variables, labels)
    whole = Design(model, source.build(variables), seeds, level, source)
    kept = complete_rows(whole)[0]
    gaps = {name: int(np.isnan(values[0, ~kept]).sum()) for name, values in variables.items()}
    missing = {name: count for name, count in gaps.items() if count}
    if not kept.any():
        worst = max(missing, key=missing.__getitem__)
        raise InputError(
            f"{table.source_of(frame)}: no row is complete; "
            f"'{worst}' is missing in {missing[worst]:,} of {len(frame):,}"
        )
    complete = replace(whole, source=None)
    if missing:
        model, source = _source(formula, {k: v[:, kept] for k, v in variables.items()}, labels)
        complete = Design(model, source.build(source.variables), seeds, level)
    _check_values(frame, formula, complete, kept)
    opened = _open_ends(formula, variables)
    notes = [
        f"A missing {side} limit is read as an open end ({np.count_nonzero(rows & kept):,} rows)."
        for side, rows in zip(("lower", "upper"), opened, strict=False)
        if (rows & kept).any()
    ]
    notes += [
        f"Only one row has {name} = '{labels[name][code]}'; check its spelling."
        for name in labels
        for code in _lone_codes(variables[name][0])
    ]
    return Observed(whole, complete, kept, missing, notes)


def _lone_codes(codes: Floats) -> list[int]:
    """The first few categories that occur once."""
    counts = np.bincount(codes[~np.isnan(codes)].astype(int))
    return np.flatnonzero(counts == 1)[:3].tolist()


def _read_variables(
    frame: pd.DataFrame, formula: Formula
) -> tuple[dict[str, Floats], dict[str, list[Any]]]:
    """Each variable as (1, subject), and the labels of those that hold positions among labels."""
    variables, labels = {}, {}
    for name in formula.variables:
        if name in CONSTANTS and name not in frame.columns:
            continue
        numeric = table.is_numeric(frame, name)
        if name in formula.categorical:
            numeric = pd.api.types.is_numeric_dtype(frame[table.find_column(frame, name)])
        if numeric:
            values = table.numeric_column(frame, name)
        else:
            values, labels[name] = table.categorical_column(frame, name)
        variables[name] = values[None]
    if not variables:
        raise InputError(f"the formula names no column: {formula.text}")
    return variables, labels


def _source(
    formula: Formula, variables: Mapping[str, Floats], labels: Mapping[str, list[Any]]
) -> tuple[Model, Source]:
    """The model's columns for these rows, with only the categories that occur in them."""
    categorical = frozenset({*labels, *formula.categorical} & set(variables))
    variables, categories, levels = dict(variables), {}, {}
    for name in categorical:
        values = variables[name]
        present = np.unique(values[~np.isnan(values)])
        if name in labels:
            categories[name] = [labels[name][int(code)] for code in present]
            variables[name] = np.where(np.isnan(values), np.nan, np.searchsorted(present, values))
        else:
            levels[name] = present.tolist()
    constants = {name: value for name, value in CONSTANTS.items() if name not in variables}
    layout = Layout(formula, categories=categories, levels=levels, constants=constants)

    def build(values: Mapping[str, Floats]) -> Floats:
        columns = layout.build(values)
        for side, rows in enumerate(_open_ends(formula, values)):
            columns[:, side - 2][rows] = (-np.inf, np.inf)[side]
        return columns

    model = Model(layout.outcome, layout.exogenous, layout.endogenous, layout.instruments)
    return model, Source(variables, build, categorical)


def _open_ends(formula: Formula, variables: Mapping[str, Floats]) -> list[Booleans]:
    """For ``Interval(lower, upper)``, the rows in which each limit alone is missing, as in R."""
    if not (isinstance(formula.outcome, Call) and formula.outcome.function == "Interval"):
        return []
    shape = next(iter(variables.values())).shape
    lower, upper = np.zeros((2, *shape), dtype=bool)
    for rows, limit in zip((lower, upper), formula.outcome.operands, strict=True):
        for name in variables.keys() & names_in(limit):
            rows |= np.isnan(variables[name])
    return [lower & ~upper, upper & ~lower]


def _check_values(frame: pd.DataFrame, formula: Formula, design: Design, kept: Booleans) -> None:
    """Name the first row in which a column is not a number, though no variable is missing."""
    model, columns = design.model, design.columns[0]
    invalid = ~np.isfinite(columns)
    if model.censored:
        invalid[-2:] = np.isnan(columns[-2:])
    for position in np.flatnonzero(invalid.any(axis=1))[:1]:
        row = invalid[position].argmax()
        fault = "is infinite" if np.isinf(columns[position, row]) else "has no value"
        name, outcome = model.columns[position], formula.outcome
        if (
            isinstance(outcome, Call)
            and outcome.function == "Surv"
            and position + 1 == len(columns)
        ):
            name, fault = canonical(outcome.operands[1]), "must be 1 for an event and 0 if censored"
        raise InputError(f"{table.place(frame, np.flatnonzero(kept)[row])}: '{name}' {fault}")
