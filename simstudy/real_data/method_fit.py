"""One estimator on one table: bound, checked, fitted, and with the notes that a reader needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.estimators.complete_cases import complete_rows, only_rows
from simstudy.estimators.inspection import InstrumentStrength, first_stages, rank_problem
from simstudy.estimators.objectives import OBJECTIVES
from simstudy.files import columns as table
from simstudy.files.columns import source_of
from simstudy.fitting.bound_fit import method_of
from simstudy.fitting.design_matrix import NOTHING_OMITTED, Omitted
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.refitting import PARTLY_FINITE
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.generation.batch import ProcessError
from simstudy.inference.design import INTERCEPT, Design
from simstudy.inference.estimates import QUANTITIES, Estimates, with_tests
from simstudy.inference.hypothesis import read_hypothesis
from simstudy.inference.options import listed
from simstudy.language.formula import wrapped
from simstudy.language.formula_parser import parse_formula
from simstudy.language.syntax import canonical
from simstudy.numerics.arrays import Booleans, Words
from simstudy.real_data.requests import FitRequest
from simstudy.real_data.variables import (
    TableColumns,
    check_levels,
    check_values,
    dropped_columns,
    open_end_notes,
    read_columns,
)
from simstudy.scenario.model import Estimator


@dataclass(frozen=True, eq=False)
class Observed:
    """The rows of a table, read for one estimator.

    Attributes
    ----------
    procedure, sample
        The bound estimator, and the data from which it gives its estimates.
    complete
        The last fit's design in the rows that ``kept`` marks; None if there is no such fit.
    missing
        Variable: the number of rows that are dropped, or imputed, in which it is missing.
    """

    procedure: Procedure
    sample: Sample
    columns: TableColumns
    complete: Design | None
    kept: Booleans
    missing: dict[str, int]
    notes: list[str]

    @property
    def is_imputed(self) -> bool:
        return bool(self.procedure.imputation) and self.sample.incomplete

    @property
    def drops_rows(self) -> bool:
        """Whether the last fit itself leaves out incomplete rows."""
        return bool(self.regression) or self.procedure.result.method.name in OBJECTIVES

    @property
    def regression(self) -> MethodOnFormula | None:
        """The last fit, if it is built in."""
        return last if isinstance(last := self.procedure.result, MethodOnFormula) else None


def observe(
    frame: pd.DataFrame,
    plan: Estimator,
    level: float,
    seeds: Words,
    terms: Sequence[str] | None = None,
) -> Observed:
    """Read a table for one estimator. ``terms`` are those to ask a function for."""
    columns = read_columns(frame, plan)
    sample = columns.sample(frame, seeds, level, plan.runs_user_code)

    def bound(omitted: Omitted) -> Observed:
        procedure = Procedure(plan, Scope(columns.variables()), terms, omitted=omitted)
        own = sample.with_variables(sample.variables)
        found = Observed(procedure, own, columns, None, own.rows[0], {}, columns.notes)
        _check_steps(found, frame)
        if found.regression is None:
            return replace(found, kept=procedure.result.rows_used(own)[0]) if plan.model else found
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
    if found.is_imputed or not found.drops_rows:
        return found.procedure.result.row_options.chosen(found.sample)[0]
    return found.kept


def _missing(found: Observed) -> dict[str, int]:
    rows = found.procedure.result.row_options.chosen(found.sample)[0]
    if found.drops_rows and not found.is_imputed:
        rows = rows & ~found.kept
    names = found.procedure.analysis.usage.names
    if imputation := found.procedure.imputation:
        names = (*names, *imputation.names)
    values = ((name, x) for name, x in found.columns.values.items() if name in names)
    return {name: count for name, x in values if (count := int(np.isnan(x[0, rows]).sum()))}


def _absent_levels(fit: MethodOnFormula, sample: Sample, rows: Booleans) -> dict[str, list[float]]:
    """The levels that only the dropped rows have. As in R, they then count as no levels."""
    absent = {}
    for factor, levels in fit.layout.levels.items():
        present = sample.whole(levels.variable.compute(sample))[0, rows]
        if not levels.are_listed and len(codes := np.setdiff1d(levels.codes, present)):
            absent[fit.scope.variable_behind(canonical(wrapped(factor)))] = codes.tolist()
    return absent


def _check_steps(found: Observed, frame: pd.DataFrame) -> None:
    """Raise a step's failure, unless imputation or a subset may yet let the step succeed."""
    analysis = found.procedure.analysis
    for fit in analysis.steps.fits.values():
        if isinstance(fit, MethodOnFormula):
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


# Staiger and Stock's rule of thumb.
_WEAK_F = 10


@dataclass(frozen=True, eq=False)
class MethodFit:
    """One method's results on a table, with its counts of rows, first stages and notes."""

    formula: str
    estimates: Estimates
    rows_used: int
    rows_dropped: int
    first_stages: Mapping[str, InstrumentStrength]
    notes: list[str]

    def table(self) -> pd.DataFrame:
        found = {name: getattr(self.estimates, name) for name in QUANTITIES}
        columns = {name: np.nan if values is None else values[0] for name, values in found.items()}
        return pd.DataFrame(columns, index=pd.Index(self.estimates.terms, name="term"))

    def first_stage(self) -> pd.DataFrame:
        index = pd.Index(list(self.first_stages), name="term")
        return pd.DataFrame(
            list(self.first_stages.values()), index, list(InstrumentStrength._fields)
        )

    def diagnostics(self) -> dict[str, float]:
        own = {name: values[0] for name, values in self.estimates.diagnostics.items()}
        return {"rows_used": self.rows_used, "rows_dropped": self.rows_dropped, **own}


def checked_fit(
    label: str, request: FitRequest, frame: pd.DataFrame, level: float, seeds: Words
) -> Callable[[], MethodFit]:
    """Check a method and return a function that fits it, so that all can be checked first."""
    if request.plan.call:
        return _FunctionFit(label, request, frame, level, seeds)
    observed = observe(frame, request.plan, level, seeds)
    observed.procedure.check()
    last, design = observed.regression, observed.complete
    if last and design and not observed.is_imputed:
        needs_instruments = bool(design.model.instruments) and not last.ignores_instruments
        if problem := rank_problem(design, instruments=needs_instruments):
            raise InputError(f"{source_of(frame)}: {problem}")

    def fit() -> MethodFit:
        estimates = with_tests(observed.procedure(observed.sample))
        names = {own: name for name, own in observed.procedure.sources.items()}
        estimates = replace(estimates, terms=tuple(names.get(x, x) for x in estimates.terms))
        return _described(label, request, estimates, observed, frame)

    return fit


class _FunctionFit:
    """A function's fit to a table: of the endogenous terms, or the slopes, or what it has.

    If it stands alone and simstudy can read its formula, it is given only the complete rows.
    """

    def __init__(
        self, label: str, request: FitRequest, frame: pd.DataFrame, level: float, seeds: Words
    ) -> None:
        self._label, self._request, self._frame, self._given = label, request, frame, (level, seeds)
        plan, self._unread = request.plan, ""
        self._formula: Observed | None = None
        assert plan.call is not None
        try:
            if plan.own_formula is not None:
                formula = parse_formula(plan.own_formula)
                same_rows = Estimator(label, "ols", formula, {}, steps=plan.steps)
                self._formula = observe(frame, same_rows, level, seeds)
        except (InputError, ProcessError) as error:
            if "formula" not in plan.call.arguments:
                raise
            self._unread = f"\nNor can simstudy read the formula: {getattr(error, 'cause', error)}"

    def __call__(self) -> MethodFit:
        plan, data, known = self._request.plan, self._frame, self._formula
        is_alone = not (plan.options or plan.steps or plan.diagnostics or plan.repetition.per)
        if known and is_alone:
            data = known.columns.written_into(data)[known.kept]
        estimates = self._plain(data)
        is_wrapped = plan.options.keys() - {"subset", "weights"}
        if is_wrapped and not estimates.failures:
            observed = observe(data, plan, *self._given, estimates.terms)
            observed.procedure.check()
            estimates = observed.procedure(observed.sample)
            if observed.is_imputed:
                return _described(self._label, self._request, with_tests(estimates), observed, data)
        estimates = with_tests(estimates)
        if known and is_alone:
            fit = _described(
                self._label, self._request, estimates, known, self._frame, self._has_instruments
            )
            return replace(fit, formula=plan.own_formula or "")
        for reason in (reason for reason, failed in estimates.failures.items() if failed[0]):
            raise InputError(f"{source_of(data)}: {self._label} failed: {reason}{self._unread}")
        used = (
            int(rows_used(observe(data, plan, *self._given)).sum())
            if "subset" in plan.options
            else len(data)
        )
        rows = f"all {used:,}" if used == len(data) else f"{used:,} of {len(data):,}"
        notes = [f"{self._label} was given {rows} rows, and may have dropped incomplete ones."]
        notes += _method_notes(self._label, self._request, estimates)
        return MethodFit(plan.own_formula or "", estimates, used, len(data) - used, {}, notes)

    @property
    def _has_instruments(self) -> bool:
        """Whether the formula can have instruments. Most libraries mean something else by a bar."""
        call, text = self._request.plan.call, self._request.plan.own_formula or ""
        assert call is not None
        return "|" not in text or not call.function.is_library or "iv" in call.function.name.lower()

    def _term_meant(self, terms: tuple[str, ...]) -> tuple[str, ...]:
        """The term of an unnamed estimate, if ``terms``, the label or ``test`` names just one."""
        plan = self._request.plan
        if len(plan.terms) == 1:
            return tuple(plan.terms)
        if self._label in terms and plan.options.keys() & {"permutations", "test"}:
            return (self._label,)
        test = plan.options.get("test")
        if not (test and self._formula and self._formula.complete):
            return ()
        try:
            contrasts, _ = read_hypothesis(test, terms, self._formula.complete.model)
        except InputError:  # The test is checked later, against the terms that are reported.
            return ()
        tested = np.flatnonzero(contrasts.any(axis=0))
        return (terms[tested[0]],) if len(tested) == 1 else ()

    def _plain(self, data: pd.DataFrame) -> Estimates:
        """The estimates without any wrapper, for just the terms that the function reports."""
        plan = self._request.plan
        if plan.options.get("impute"):  # It may not take missing values.
            variables = read_columns(data, plan).values.values()
            data = data[~np.isnan([values[0] for values in variables]).any(axis=0)]
        plan = replace(
            plan, options={k: v for k, v in plan.options.items() if k in ("subset", "weights")}
        )
        terms: tuple[str, ...] = ()
        if self._formula and self._formula.complete:
            model = self._formula.complete.model
            slopes = tuple(term for term in model.regressors if term != INTERCEPT)
            terms = model.endogenous or slopes or model.regressors
        terms = (*plan.terms, *(x for x in terms if x not in (*plan.terms, *plan.terms.values())))
        for asked in [*filter(None, [terms, self._term_meant(terms)]), None]:
            observed = observe(data, plan, *self._given, asked)
            found = observed.procedure(observed.sample)
            failures = {reason: mask for reason, mask in found.failures.items() if mask[0]}
            if not any("malformed" in reason and "term" in reason for reason in failures):
                break
        given = {name: x for name in QUANTITIES if (x := getattr(found, name)) is not None}
        kept = ~np.isnan(
            np.concatenate([*given.values(), np.full((1, len(found.terms)), np.nan)])
        ).all(axis=0)
        terms = tuple(term for term, is_kept in zip(found.terms, kept, strict=True) if is_kept)
        return replace(
            found, terms=terms, failures=failures, **{k: x[:, kept] for k, x in given.items()}
        )


def _described(
    label: str,
    request: FitRequest,
    estimates: Estimates,
    observed: Observed,
    frame: pd.DataFrame,
    has_instruments: bool = True,
) -> MethodFit:
    lacking, last = _lacking(estimates), observed.regression
    is_partial = any(PARTLY_FINITE in text and mask[0] for text, mask in estimates.warnings.items())
    may_lack = is_partial or (last and last.layout.generated and observed.is_imputed)
    reason = next((reason for reason, failed in estimates.failures.items() if failed[0]), None)
    if reason or (lacking and not may_lack):
        raise InputError(
            f"{source_of(frame)}: {label} failed: {reason or 'its estimate is not finite'}"
        )
    design = observed.complete
    stages = first_stages(design) if design and has_instruments else {}
    notes = [_rows_note(request, observed), *observed.notes]
    doubts = [x for fit in request.plan.fits() if fit.formula for x in fit.formula.notes]
    doubts += [
        x for fit in observed.procedure.regressions if not request.plan.call for x in fit.notes()
    ]
    weak = [term for term, stage in stages.items() if stage.f < _WEAK_F]
    if last and has_instruments and (weak or last.ignores_instruments) and last.formula.bar_note:
        doubts.append(last.formula.bar_note)
    notes += [f"{note}." for note in dict.fromkeys(doubts)]
    if lacking:
        names = ", ".join(lacking)
        notes.append(
            f"{names}: no finite estimate."
            if is_partial
            else f"The data cannot tell {names} from other columns."
        )
    notes += _method_notes(label, request, estimates)
    notes += [
        f"The instruments for {term} are weak (F < {_WEAK_F}), so Wald intervals may mislead."
        for term in weak
    ]
    used = int(rows_used(observed).sum())
    text = last.formula.text if last else request.plan.own_formula or ""
    return MethodFit(text, estimates, used, len(frame) - used, stages, notes)


def _lacking(estimates: Estimates) -> list[str]:
    if estimates.estimate is None:
        return []
    return [estimates.terms[at] for at in np.flatnonzero(~np.isfinite(estimates.estimate[0]))]


def _rows_note(request: FitRequest, observed: Observed) -> str:
    rows, used = len(observed.kept), int(rows_used(observed).sum())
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


def _method_notes(label: str, request: FitRequest, estimates: Estimates) -> list[str]:
    options, notes = request.plan.options, list(request.notes)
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
    if method_of(request.plan).is_penalised:
        notes.append(f"{label} is penalised, so no interval or p-value of it is valid.")
    elif is_bare and "bootstrap" in method_of(request.plan).defaults:
        notes.append(f"{label} has a standard error only with the bootstrap.")
    warnings = [message for message, concerned in estimates.warnings.items() if concerned[0]]
    return [*notes, *(f"Warning for {label}: {message}." for message in warnings)]
