"""The columns of a table that an estimator names, and what can be wrong with them."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.files import columns as table
from simstudy.files.columns import days, place, source_of
from simstudy.fitting.bound_fit import method_of
from simstudy.fitting.redundancy import redundant, relations
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.usage import Tracer, Usage
from simstudy.generation.batch import Batch
from simstudy.generation.own_process import texts_in
from simstudy.inference.design import INTERCEPT, Design
from simstudy.inference.options import auxiliary_variables
from simstudy.jobs.plans import names_written, row_option_usage
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.formula import Formula, wrapped
from simstudy.language.formula_parser import parse_formula
from simstudy.language.names import possible_labels
from simstudy.language.syntax import Call, Name, canonical, names_in
from simstudy.numerics.arrays import Booleans, Floats, Words
from simstudy.scenario.model import Estimator

_MOST_NAMED = 5


def check_levels(frame: pd.DataFrame, regression: MethodOnFormula, sample: Sample) -> None:
    for complaint, rows in regression.unlisted(sample).items():
        advice = "list it, or leave its rows out with the option subset"
        raise InputError(f"{place(frame, int(rows[0].argmax()))}: {complaint}; {advice}")
    chosen = regression.row_options.chosen(sample)
    for factor, levels in regression.layout.levels.items():
        is_reference = levels.variable.compute(sample) == levels.codes[0]
        if levels.are_listed and not (is_reference & chosen).any():
            raise InputError(
                f"{source_of(frame)}: no row has {levels.labels[0]}, "
                f"which is the reference level of {canonical(factor)}"
            )


def check_values(frame: pd.DataFrame, formula: Formula, design: Design, kept: Booleans) -> None:
    """Name the first row in which a column is not a number, though no variable is missing."""
    model, outcome = design.model, formula.outcome
    named = dict(zip(model.columns, design.columns[0], strict=True))
    named |= {name: values[0].sum(axis=0) for name, values in design.row_data.items()}
    is_surv = isinstance(outcome, Call) and outcome.function == "Surv"
    for name, values in named.items():
        is_bound = model.censored and name in model.outcome[is_surv:]
        for row in np.flatnonzero(np.isnan(values) if is_bound else ~np.isfinite(values))[:1]:
            fault = "is infinite" if np.isinf(values[row]) else "has no value"
            if isinstance(outcome, Call) and is_surv and is_bound:
                name = canonical(outcome.operands[-1])
                fault = "must be 1 for an event and 0 if censored"
            raise InputError(f"{place(frame, np.flatnonzero(kept)[row])}: '{name}' {fault}")


def dropped_columns(regression: MethodOnFormula, design: Design) -> dict[str, str]:
    """The generated columns that are empty or redundant, each with a note.

    One that an endogenous term depends on stays, since that term's effect is what is asked for.
    """
    model, notes = design.model, {}
    if not regression.layout.generated:
        return {}
    dropped = redundant(design, regression.layout.generated)[0][0]
    if design.n <= (~dropped).sum() - len(model.outcome):
        return {}
    for names in (model.regressors, model.exogenous + model.instruments):
        found = relations(design, names)
        for name, slopes, is_so in zip(names, found.slopes[0], found.dependent[0], strict=True):
            partners = [names[at] for at in np.flatnonzero(slopes)]
            if (
                is_so
                and dropped[model.columns.index(name)]
                and not {*partners} & {*model.endogenous}
            ):
                notes[name] = f"The column {name} is left out: it is {_cause(partners)}."
    return notes


def _cause(partners: list[str]) -> str:
    shown = ["the intercept" if name == INTERCEPT else name for name in partners[:_MOST_NAMED]]
    more = f" and {len(partners) - len(shown)} more" * (len(partners) > len(shown))
    return f"collinear with {', '.join(shown)}{more}" if partners else "zero in every row used"


def open_end_notes(formula: Formula, values: Mapping[str, Floats], kept: Booleans) -> list[str]:
    if not (isinstance(formula.outcome, Call) and formula.outcome.function == "Interval"):
        return []
    counts = (
        np.any(
            [np.isnan(values[name][0, kept]) for name in values.keys() & names_in(limit)], axis=0
        ).sum()
        for limit in formula.outcome.operands
    )
    return [
        f"A missing {side} limit is read as an open end ({count:,} rows)."
        for side, count in zip(("lower", "upper"), counts, strict=True)
        if count
    ]


@dataclass(frozen=True, eq=False)
class TableColumns:
    """A table's variables, each (1, row). Those with ``labels`` hold positions among them."""

    values: dict[str, Floats]
    labels: dict[str, list[Any]]
    categorical: frozenset[str]
    notes: list[str] = field(default_factory=list)

    def variables(self) -> Variables:
        numbered = {name: self.values[name] for name in self.categorical - self.labels.keys()}
        levels = {name: np.unique(x[~np.isnan(x)]).tolist() for name, x in numbered.items()}
        return Variables(list(self.values), self.labels, levels, open_ends=True)

    def sample(
        self, frame: pd.DataFrame, seeds: Words, level: float, for_functions: bool
    ) -> Sample:
        incomplete = any(np.isnan(each).any() for each in self.values.values())
        batch = self._batch(frame) if for_functions else None
        given = dict(self.values), None, 1, len(frame)
        return Sample(*given, seeds=seeds, level=level, incomplete=incomplete, batch=batch)

    def written_into(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame, with each column that was read as numbers replaced: yes and no by 1 and 0."""
        data = frame.reset_index(drop=True)
        for name in self.values.keys() - self.categorical:
            data[name] = self.values[name][0]
        return data

    def _batch(self, frame: pd.DataFrame) -> Batch:
        data = self.written_into(frame)
        numbers = data.select_dtypes("number").items()
        variables = {str(name): x.to_numpy(float, na_value=np.nan)[None] for name, x in numbers}
        return Batch(
            0, 1, variables or {"index": np.arange(len(data))[None] * 1.0}, originals=[data]
        )


def _formula_of(fit: Estimator, known: list[str]) -> Formula | None:
    """A fit's formula. A function's may be in another grammar, so must name only ``known``."""
    if fit.call and fit.own_formula:
        with contextlib.suppress(InputError):
            formula = parse_formula(fit.own_formula)
            return (
                formula
                if fit.call.function.is_learner or {*formula.variables} <= {*known}
                else None
            )
    return fit.formula


def _written_usage(plan: Estimator, frame: pd.DataFrame, formulas: list[Formula]) -> Usage:
    """The names that an estimator's entry uses, including those of its own steps."""
    tracer = Tracer()
    keys = (node for fit in plan.fits() for node in fit.repetition.groups)
    found = tracer.usage([*plan.expressions(), *plan.step_expressions()], keys)
    for formula in formulas:
        groups = list(map(wrapped, formula.groups))
        found |= tracer.usage((x for x in formula.expressions() if x not in groups), groups)
    for fit in plan.fits():
        found |= row_option_usage(fit) | Usage(tuple(auxiliary_variables(fit.options)))
        if fit.call and (plan.options or fit is not plan):
            texts = texts_in([fit.own_formula, fit.call.arguments, plan.options.get("permute")])
            words = {*re.findall(r"[\w.]+", " ".join(texts)), *fit.call.function.words}
            named = [name for name in frame.columns if name in words]
            numbers = frame.select_dtypes("number").columns
            found |= Usage(tuple(name for name in named or numbers if isinstance(name, str)))
    return found


def read_columns(frame: pd.DataFrame, plan: Estimator) -> TableColumns:
    """The columns that an estimator uses. A lone function gets the table itself, and needs none."""
    own = plan.own_names()
    known = [*frame.columns, *own]
    is_alone = plan.call and not (plan.options or plan.steps or plan.repetition.per)
    fits = [] if is_alone and not (plan.call and plan.call.function.is_learner) else plan.fits()
    formulas = [formula for fit in fits if (formula := _formula_of(fit, known))]
    formulas += [formula for fit in fits if fit.model for formula in fit.formulas]
    auxiliary = [name for name, is_so in auxiliary_variables(plan.options).items() if is_so]
    wrapped_in_c = {*auxiliary, *(name for formula in formulas for name in formula.categorical)}
    used = _written_usage(plan, frame, formulas)
    numbers = {*used.numbers, *used.conditions}
    for name in reversed(list(plan.steps)):  # A step may only rename a variable.
        if isinstance(step := plan.steps[name], Name) and name in wrapped_in_c:
            wrapped_in_c.add(step.name)
    optional = {
        *CONSTANTS,
        *(name for node in names_written(plan) for name in possible_labels(node)),
    }
    values, labels, notes = {}, {}, []
    for name in used.names:
        if name in own or (name in optional and name not in frame.columns):
            continue
        column = frame[_find(frame, name, formulas)]
        as_groups = name in wrapped_in_c or name not in numbers
        if not as_groups and (dates := days(frame, name)) is not None:
            values[name] = dates
            notes.append(f"{name} is counted in days; write C({name}) for a category a day.")
        elif pd.api.types.is_numeric_dtype(column) if as_groups else table.is_numeric(frame, name):
            values[name] = table.numeric_column(frame, name)
            notes += [] if as_groups else _label_notes(frame, name, values[name])
        else:
            values[name], labels[name] = table.categorical_column(frame, name)
            notes += _spelling_notes(name, values[name], labels[name]) * (name in numbers)
    if not (values or plan.runs_user_code):
        raise InputError(
            f"{formulas[0].text if formulas else method_of(plan).name} names no column"
        )
    categorical = frozenset({*labels, *wrapped_in_c} & values.keys())
    for name, known in labels.items():  # Only the labels that occur are levels.
        present = np.unique(values[name][~np.isnan(values[name])])
        labels[name] = [known[int(code)] for code in present]
        values[name] = np.searchsorted(present, values[name]) + 0 * values[name]
    return TableColumns({name: x[None] for name, x in values.items()}, labels, categorical, notes)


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
    """A note if a Stata variable has value labels but is used as a number, as Stata would."""
    named = frame.attrs.get(table.VALUE_LABELS, {}).get(table.find_column(frame, name), {})
    present = np.unique(values[~np.isnan(values)])
    shown = [f"{code:g} = {named[code]}" for code in present if code in named]
    if not shown or set(present) <= {0, 1}:
        return []
    examples = ", ".join(shown[:3] + ["…"] * (len(shown) > 3))
    advice = f"write C({name}) for categories"
    return [f"{name} has value labels ({examples}) but is used as a number; {advice}."]


def _spelling_notes(name: str, codes: Floats, labels: list[Any]) -> list[str]:
    """Notes on the first few categories that occur only once, and so may be misspelt."""
    lone = np.flatnonzero(np.bincount(codes[~np.isnan(codes)].astype(int)) == 1)[:3]
    return [f"Only one row has {name} = '{labels[code]}'; check its spelling." for code in lone]
