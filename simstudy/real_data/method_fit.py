"""One estimator on one table: checked, fitted, and with the notes that a reader needs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.estimators.estimates import QUANTITIES, Estimates, with_tests
from simstudy.estimators.inference.options import listed
from simstudy.estimators.inspection import FirstStage, first_stages, rank_problem
from simstudy.estimators.method import Method
from simstudy.files.columns import source_of
from simstudy.generation.blame import ProcessError
from simstudy.numerics.draws.random import stream_key
from simstudy.real_data.observed import Observed, observe
from simstudy.real_data.own_method import OwnMethod, Unread
from simstudy.real_data.requests import Request

# Staiger and Stock's rule of thumb.
_WEAK_F = 10


@dataclass(frozen=True, eq=False)
class MethodFit:
    formula: str
    estimates: Estimates
    rows_used: int
    rows_dropped: int
    first_stages: Mapping[str, FirstStage]
    notes: list[str]

    def table(self) -> pd.DataFrame:
        found = {name: getattr(self.estimates, name) for name in QUANTITIES}
        columns = {name: np.nan if values is None else values[0] for name, values in found.items()}
        return pd.DataFrame(columns, index=pd.Index(self.estimates.terms, name="term"))

    def first_stage(self) -> pd.DataFrame:
        index = pd.Index(list(self.first_stages), name="term")
        return pd.DataFrame(list(self.first_stages.values()), index, list(FirstStage._fields))

    def diagnostics(self) -> dict[str, float]:
        own = {name: values[0] for name, values in self.estimates.diagnostics.items()}
        return {"rows_used": self.rows_used, "rows_dropped": self.rows_dropped, **own}


def observed_for(
    frame: pd.DataFrame, request: Request, *, level: float, seed: int
) -> Observed | Unread:
    """A function that takes the formula's text may understand what we do not."""
    method = request.method
    if isinstance(method, OwnMethod) and request.plan.own_formula is None:
        return Unread(level, stream_key("fit", seed)[:1])
    try:
        return observe(frame, request.reads, level=level, seed=seed)
    except (InputError, ProcessError) as error:
        if not (isinstance(method, OwnMethod) and method.takes_formula):
            raise
        return Unread(level, stream_key("fit", seed)[:1], getattr(error, "cause", str(error)))


def check(request: Request, observed: Observed | Unread, source: str) -> None:
    if isinstance(request.method, OwnMethod) or isinstance(observed, Unread):
        return
    observed.procedure.check()
    final, design = observed.procedure.final, observed.complete
    if final and design and not observed.is_imputed:
        without = replace(design.model, instruments=())
        needs_instruments = bool(final.method.problems(without, final.options))
        if problem := rank_problem(design, instruments=needs_instruments):
            raise InputError(f"{source}: {problem}")


def fit_one(
    label: str, request: Request, observed: Observed | Unread, frame: pd.DataFrame
) -> MethodFit:
    if isinstance(observed, Unread):
        return _fit_unread(label, request, observed, frame)
    formula = request.reads.formula
    if isinstance(request.method, OwnMethod):
        estimates = request.method(frame, observed, request.plan.own_formula, request.plan.options)
    else:
        estimates = with_tests(observed.procedure(observed.sample))
    lacking = _lacking(estimates)
    final = observed.procedure.final
    may_lack = observed.is_imputed and final and final.layout.generated
    reason = next((reason for reason, failed in estimates.failures.items() if failed[0]), None)
    if reason or (lacking and not may_lack):
        raise InputError(
            f"{source_of(frame)}: {label} failed: {reason or 'its estimate is not finite'}"
        )
    design = observed.complete
    stages = first_stages(design) if design else {}
    notes = [_rows_note(request, observed), *observed.notes]
    notes += [
        f"{note}." for fit in request.plan.fits() if fit.formula for note in fit.formula.notes
    ]
    notes += [f"The data cannot tell {', '.join(lacking)} from other columns."] if lacking else []
    notes += _method_notes(label, request, estimates)
    notes += [
        f"The instruments for {term} are weak (F < {_WEAK_F}), so Wald intervals may mislead."
        for term, stage in stages.items()
        if stage.f < _WEAK_F
    ]
    used = _rows_used(observed)
    text = formula.text if formula else ""
    return MethodFit(text, estimates, used, len(frame) - used, stages, notes)


def _fit_unread(label: str, request: Request, unread: Unread, frame: pd.DataFrame) -> MethodFit:
    assert isinstance(request.method, OwnMethod)
    formula = request.plan.own_formula
    estimates = request.method(frame, unread, formula, request.plan.options)
    for reason in estimates.failures:
        ours = f"\nNor can simstudy read the formula: {unread.reason}" if unread.reason else ""
        raise InputError(f"{source_of(frame)}: {label} failed: {reason}{ours}")
    notes = [f"{label} was given all {len(frame):,} rows, and may have dropped incomplete ones."]
    notes += _method_notes(label, request, estimates)
    return MethodFit(formula or "", estimates, len(frame), 0, {}, notes)


def _lacking(estimates: Estimates) -> list[str]:
    if estimates.estimate is None:
        return []
    return [estimates.terms[at] for at in np.flatnonzero(~np.isfinite(estimates.estimate[0]))]


def _rows_used(observed: Observed) -> int:
    if not observed.is_imputed:
        return int(observed.kept.sum())
    final = observed.procedure.final
    return int(final.row_options.chosen(observed.sample).sum()) if final else len(observed.kept)


def _rows_note(request: Request, observed: Observed) -> str:
    rows, used = len(observed.kept), _rows_used(observed)
    gaps = ", ".join(f"{name} in {count:,}" for name, count in observed.missing.items())
    gaps = f" (missing: {gaps})" if gaps else ""
    share = f"All {rows:,} rows are used" if used == rows else f"{used:,} of {rows:,} rows are used"
    if observed.is_imputed:
        count = request.plan.options["impute"]
        how = f"{count} imputations by chained equations, pooled by Rubin's rules"
        return f"{share}, with {how}{gaps}."
    if used == rows:
        return f"{share}{gaps}." if gaps else f"{share}; none is incomplete."
    return f"{'Complete cases: ' if gaps else ''}{share} and {rows - used:,} dropped{gaps}."


def _method_notes(label: str, request: Request, estimates: Estimates) -> list[str]:
    # The options of a user's function mean what it makes of them.
    options = request.plan.options if isinstance(request.method, Method) else {}
    notes = list(request.notes)
    if resamples := options.get("bootstrap"):
        what = f"SEs and {options.get('interval') or 'percentile'} intervals"
        if "missing_information" in estimates.diagnostics:
            what = "Standard errors within each imputation"
        elif options.get("interval") == "t":
            what = "Studentised intervals and p-values"
        kind = "wild bootstrap" if options.get("resampling") == "wild" else "bootstrap"
        notes.append(f"{what} come from {resamples:,} {kind} resamples.")
    if count := options.get("permutations"):
        notes.append(f"P-values of the permuted terms come from {count:,} permutations.")
    if hypothesis := " and ".join(listed(options.get("test"))):
        notes.append(f"Every p-value of {label} is that of the hypothesis {hypothesis}.")
    is_bare = estimates.estimate is not None and estimates.se is None and estimates.lower is None
    if is_bare and "bootstrap" in request.method.defaults:
        notes.append(f"{label} has a standard error only with the bootstrap.")
    warnings = [message for message, concerned in estimates.warnings.items() if concerned[0]]
    return [*notes, *(f"Warning for {label}: {message}." for message in warnings)]
