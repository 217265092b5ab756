"""A real data set, with an estimator bound to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.estimators.complete_cases import complete_rows, only_rows
from simstudy.estimators.design import Design
from simstudy.files import columns as table
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.steps.sequence import Masks
from simstudy.language.formula.terms import is_basis
from simstudy.numerics.arrays import Booleans
from simstudy.numerics.draws.random import stream_key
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
        Variable: the number of incomplete rows in which it is missing.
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
        return self.procedure.imputes and self.sample.incomplete


def observe(frame: pd.DataFrame, plan: Estimator, *, level: float, seed: int) -> Observed:
    columns, seeds = read_columns(frame, plan), stream_key("fit", seed)[:1]

    def bound(plan: Estimator, rows: Columns, without: Sequence[str] = ()) -> Observed:
        # An estimator that names no term reports under its label.
        terms = [plan.label] * (plan.formula is None)
        procedure = Procedure(plan, Scope(rows.variables()), terms, without)
        sample, complete = rows.sample(seeds, level), None
        _stop_at_failure(procedure.steps.run(sample)[0], procedure, sample, frame)
        kept = np.ones(sample.length, dtype=bool)
        if procedure.final:
            design = procedure.final.design(sample)
            kept = complete_rows(design)[0]
            complete = only_rows(design, kept[None])
        return Observed(procedure, sample, columns, complete, kept, {}, columns.notes)

    whole = found = bound(plan, columns)
    for regression in whole.procedure.regressions:
        check_levels(frame, regression, whole.sample)
    kept, final = whole.kept, whole.procedure.final
    considered = final.row_options.chosen(whole.sample)[0] & ~kept if final else kept
    gaps = {name: int(np.isnan(x[0, considered]).sum()) for name, x in columns.values.items()}
    missing = {name: count for name, count in gaps.items() if count}
    if not kept.any():
        raise InputError(f"{table.source_of(frame)}: {_why_none(missing, len(frame))}")
    if final is None:
        return replace(whole, missing=missing)
    rows = columns
    if not (kept.all() or whole.is_imputed) and _can_drop_rows_first(whole.procedure):
        plan = replace(plan, options={k: v for k, v in plan.options.items() if k != "subset"})
        found = bound(plan, rows := columns.only(kept))
    assert found.complete is not None
    assert found.procedure.final is not None
    check_values(frame, final.formula, found.complete, kept)
    notes = [*columns.notes, *open_end_notes(final.formula, columns.values, kept)]
    if rows is not columns and whole.procedure.usage.across_rows:
        notes.append("Statistics such as mean() are taken over the complete cases alone.")
    if not whole.is_imputed and (dropped := dropped_columns(found.procedure.final, found.complete)):
        found = bound(plan, rows, list(dropped))
        notes += dropped.values()
    return replace(found, kept=kept, missing=missing, notes=notes)


def _can_drop_rows_first(procedure: Procedure) -> bool:
    """Then a category that only the other rows have is no level at all, as in R."""
    final, usage = procedure.final, procedure.usage
    assert final is not None
    needs_all = usage.in_order or any(map(is_basis, final.formula.factors))
    has_subset = bool(final.row_options.subset)
    return not (procedure.steps.scope.steps or needs_all or (has_subset and usage.across_rows))


def _stop_at_failure(
    failures: Masks, procedure: Procedure, sample: Sample, frame: pd.DataFrame
) -> None:
    """Under imputation the steps have more rows than these, so they may yet succeed."""
    for regression in procedure.regressions[: len(procedure.steps.fits)]:
        check_levels(frame, regression, sample)
    for reason, failed in failures.items():
        if failed[0] and not (procedure.imputes and sample.incomplete):
            raise InputError(f"{table.source_of(frame)}: {reason}")


def _why_none(missing: dict[str, int], rows: int) -> str:
    if not missing:
        return "no row is left to fit"
    worst = max(missing, key=missing.__getitem__)
    return f"no row is complete; '{worst}' is missing in {missing[worst]:,} of {rows:,}"
