"""A real data set, with an estimator bound to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.estimators.complete_cases import complete_rows, only_rows
from simstudy.estimators.design import Design
from simstudy.files import columns as table
from simstudy.fitting.columns.layout import NOTHING_OMITTED, Omitted
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.regression import Regression
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.language.formula.terms import wrapped
from simstudy.language.syntax import canonical
from simstudy.numerics.arrays import Booleans, Words
from simstudy.real_data.checks import check_levels, check_values, dropped_columns, open_end_notes
from simstudy.real_data.variables import Columns, read_columns
from simstudy.scenario.estimator_model import Estimator


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows of a table, read for one estimator.

    Attributes
    ----------
    procedure, sample
        The one gives the estimates from the other.
    complete
        The last fit's design in the rows that ``kept`` marks; None if there is no such fit.
    missing
        Variable: the number of rows that are dropped, or imputed, in which it is missing.
    """

    procedure: Procedure
    sample: Sample
    columns: Columns
    complete: Design | None
    kept: Booleans
    missing: dict[str, int]
    notes: list[str]

    @property
    def is_imputed(self) -> bool:
        return bool(self.procedure.imputation) and self.sample.incomplete

    @property
    def regression(self) -> Regression | None:
        """The last fit, if it is built in."""
        return last if isinstance(last := self.procedure.result, Regression) else None


def observe(
    frame: pd.DataFrame,
    plan: Estimator,
    level: float,
    seeds: Words,
    terms: Sequence[str] | None = None,
) -> Observed:
    """``terms`` are those to ask a function for."""
    columns = read_columns(frame, plan)
    sample = columns.sample(frame, seeds, level, plan.runs_user_code)

    def bound(omitted: Omitted) -> Observed:
        procedure = Procedure(plan, Scope(columns.variables()), terms, omitted=omitted)
        own = sample.with_variables(sample.variables)
        found = Observed(procedure, own, columns, None, own.rows[0], {}, columns.notes)
        _check_steps(found, frame)
        if found.regression is None:
            return found
        kept = complete_rows(design := found.regression.design(own))[0]
        return replace(found, complete=only_rows(design, kept[None]), kept=kept)

    found = bound(NOTHING_OMITTED)
    last, kept, missing = found.regression, found.kept, _missing(found)
    if last is None:
        return replace(found, missing=missing)
    check_levels(frame, last, found.sample)
    if not kept.any():
        raise InputError(f"{table.source_of(frame)}: {_why_none(missing, len(frame))}")
    omitted = Omitted(levels=_absent_levels(last, found.sample, rows_used(found)))
    found = bound(omitted) if omitted.levels else found
    assert found.complete is not None
    assert found.regression is not None
    check_values(frame, last.formula, found.complete, kept)
    notes = [*columns.notes, *open_end_notes(last.formula, columns.values, kept)]
    if not found.is_imputed and (dropped := dropped_columns(found.regression, found.complete)):
        found = bound(replace(omitted, columns=list(dropped)))
        notes += dropped.values()
    return replace(found, missing=missing, notes=notes)


def rows_used(found: Observed) -> Booleans:
    if found.is_imputed or found.regression is None:
        return found.procedure.result.row_options.chosen(found.sample)[0]
    return found.kept


def _missing(found: Observed) -> dict[str, int]:
    rows = found.procedure.result.row_options.chosen(found.sample)[0]
    if found.regression and not found.is_imputed:
        rows = rows & ~found.kept
    names = found.procedure.analysis.usage.names
    if imputation := found.procedure.imputation:
        names = (*names, *imputation.names)
    values = ((name, x) for name, x in found.columns.values.items() if name in names)
    return {name: count for name, x in values if (count := int(np.isnan(x[0, rows]).sum()))}


def _absent_levels(fit: Regression, sample: Sample, rows: Booleans) -> dict[str, list[float]]:
    """A category that only the other rows have is no level at all, as in R."""
    absent = {}
    for factor, levels in fit.layout.levels.items():
        present = sample.whole(levels.variable.compute(sample))[0, rows]
        if not levels.are_listed and len(codes := np.setdiff1d(levels.codes, present)):
            absent[fit.scope.variable_behind(canonical(wrapped(factor)))] = codes.tolist()
    return absent


def _check_steps(found: Observed, frame: pd.DataFrame) -> None:
    """Under imputation the steps have more rows than these, so they may yet succeed."""
    analysis = found.procedure.analysis
    for fit in analysis.steps.fits.values():
        if isinstance(fit, Regression):
            check_levels(frame, fit, found.sample)
    if not (found.is_imputed or analysis.subset):
        for reason, failed in analysis.steps.run(found.sample)[0].items():
            if failed[0]:
                raise InputError(f"{table.source_of(frame)}: {reason}")


def _why_none(missing: dict[str, int], rows: int) -> str:
    if not missing:
        return "no row is left to fit"
    worst = max(missing, key=missing.__getitem__)
    return f"no row is complete; '{worst}' is missing in {missing[worst]:,} of {rows:,}"
