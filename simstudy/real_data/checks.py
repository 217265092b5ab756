"""What can be wrong with a model's columns in real data, with the row or the column at fault."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.estimators.design import INTERCEPT, Design
from simstudy.files.columns import place, source_of
from simstudy.fitting.columns.redundancy import redundant, relations
from simstudy.fitting.regression import Regression
from simstudy.fitting.sample import Sample
from simstudy.language.formula import Formula
from simstudy.language.syntax import Call, canonical, names_in
from simstudy.numerics.arrays import Booleans, Floats

_MOST_NAMED = 5


def check_levels(frame: pd.DataFrame, regression: Regression, sample: Sample) -> None:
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


def dropped_columns(regression: Regression, design: Design) -> dict[str, str]:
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
