"""Apply the estimators to a real data set."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from simstudy.api.fit_requests import Methods, Request, read_requests
from simstudy.api.fitted import Fit, MethodFit
from simstudy.api.observed import Observed, observe
from simstudy.api.own_method import OwnMethod
from simstudy.errors import InputError
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.inspection import first_stages, rank_problem
from simstudy.files.columns import source_of
from simstudy.files.tables import read_table

# Staiger and Stock's rule of thumb.
_WEAK_F = 10

Data: TypeAlias = pd.DataFrame | str | os.PathLike[str]


def fit(
    data: Data,
    formula: str,
    method: Methods = None,
    *,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> Fit:
    """Fit one method, or several side by side, with the code that simulations use.

    Parameters
    ----------
    data
        A DataFrame, or a CSV, TSV, xlsx, Stata or Parquet file.
    formula
        As in a scenario: ``"Y ~ B + [S ~ R]"``.
    method
        A name, a list of names, or labels mapped to entries like a scenario's estimators:
        ``{"Robust": {"method": "tsls", "se": "robust"}}``. By default ``tsls`` if the formula has
        instruments, and otherwise ``ols``. A function, or ``"mine.py:fit"``, may stand for a name.
    level
        Of every interval.
    seed
        For the bootstrap, imputation and Markov chains.
    **options
        Each goes to every method that takes it. ``bootstrap=1000`` gives bootstrap standard errors
        and percentile intervals; ``impute=20`` imputes missing values instead of dropping rows.

    Raises
    ------
    InputError
        If the data or the formula do not suit a method, or a fit fails.
    """
    return fit_with(data, formula, method, options, level=level, seed=seed)


def fit_with(
    data: Data,
    formula: str,
    method: Methods,
    options: Mapping[str, Any],
    *,
    level: float,
    seed: int,
) -> Fit:
    """`fit`, for options whose names come from a user and may be anything."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}")
    if not isinstance(seed, Integral):
        raise InputError(f"seed must be a whole number, not {seed!r}")
    requests = read_requests(method, formula, options)
    frame = _frame(data)
    observed = {
        each: observe(frame, each, level=float(level), seed=int(seed))
        for each in dict.fromkeys(request.formula for request in requests.values())
    }
    for request in requests.values():
        _check(request, observed[request.formula], source_of(frame))
    fits = {
        label: _fit_one(label, request, observed[request.formula], frame)
        for label, request in requests.items()
    }
    return Fit(
        fits,
        level=float(level),
        by_method=isinstance(method, Sequence | Mapping) and not isinstance(method, str),
    )


def _frame(data: Data) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"the data must be a DataFrame or a file, not a {type(data).__name__}")
    if data.empty:
        raise InputError("the data have no rows")
    return data


def _imputes(request: Request, observed: Observed) -> bool:
    return bool(request.options.get("impute") and observed.missing)


def _check(request: Request, observed: Observed, source: str) -> None:
    if isinstance(request.method, OwnMethod):
        return
    design = observed.whole if _imputes(request, observed) else observed.complete
    if problems := request.method.problems(design.model, request.options):
        raise InputError("\n".join(problems))
    if design is observed.complete:
        without = replace(design.model, instruments=())
        needs_instruments = bool(request.method.problems(without, request.options))
        if problem := rank_problem(design, instruments=needs_instruments):
            raise InputError(f"{source}: {problem}")


def _fit_one(label: str, request: Request, observed: Observed, frame: pd.DataFrame) -> MethodFit:
    design = observed.whole if _imputes(request, observed) else observed.complete
    if isinstance(request.method, OwnMethod):
        estimates = request.method(frame, observed, request.formula, request.options)
    else:
        estimates = request.method(design, **request.options)
    if reason := _failure(estimates):
        raise InputError(f"{source_of(frame)}: {label} failed: {reason}")
    stages = first_stages(observed.complete)
    weak = [
        f"The instruments for {term} are weak (F < {_WEAK_F}), so Wald intervals may mislead."
        for term, stage in stages.items()
        if stage.f < _WEAK_F
    ]
    return MethodFit(
        formula=request.formula.text,
        estimates=estimates,
        rows_used=design.n,
        rows_dropped=observed.whole.n - design.n,
        first_stages=stages,
        notes=[*_data_notes(request, observed), *_method_notes(label, request, estimates), *weak],
    )


def _failure(estimates: Estimates) -> str | None:
    for reason, failed in estimates.failures.items():
        if failed[0]:
            return reason
    if estimates.estimate is not None and not np.isfinite(estimates.estimate).all():
        return "its estimate is not finite"
    return None


def _data_notes(request: Request, observed: Observed) -> list[str]:
    rows, complete = observed.whole.n, observed.complete.n
    gaps = ", ".join(f"{name} in {count:,}" for name, count in observed.missing.items())
    if not observed.missing:
        note = f"All {rows:,} rows are used; none is incomplete."
    elif _imputes(request, observed):
        note = (
            f"All {rows:,} rows are used, with {request.options['impute']} imputations by chained "
            f"equations, pooled by Rubin's rules (missing: {gaps})."
        )
    else:
        note = (
            f"Complete cases: {complete:,} of {rows:,} rows are used and {rows - complete:,} "
            f"dropped (missing: {gaps})."
        )
    return [note, *observed.notes]


def _method_notes(label: str, request: Request, estimates: Estimates) -> list[str]:
    notes = list(request.notes)
    if resamples := request.options.get("bootstrap"):
        pooled = "missing_information" in estimates.diagnostics
        what = (
            "Standard errors within each imputation" if pooled else "SEs and percentile intervals"
        )
        notes.append(f"{what} come from {resamples:,} bootstrap resamples.")
    if estimates.se is None and estimates.lower is None and "bootstrap" in request.method.defaults:
        notes.append(f"{label} has a standard error only with the bootstrap.")
    warnings = [message for message, concerned in estimates.warnings.items() if concerned[0]]
    return [*notes, *(f"Warning for {label}: {message}." for message in warnings)]
