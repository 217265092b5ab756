"""Data sets with fewer rows than their batch: the complete cases, and batches by size."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates, any_of, failed_fit, gather
from simstudy.numerics.arrays import Booleans, Floats, Integers

Fitter = Callable[[Design], Estimates]

ROW_OPTIONS = ("subset", "weights", "cluster", "absorb", "blocks")


def complete_rows(design: Design) -> Booleans:
    """A (replicate, row) mask, false where a missing variable leaves a column without a value.

    A NaN with another cause, such as the logarithm of a negative number, is not a missing
    value: its row stays, and the fit fails.
    """
    if design.gaps is None or not design.gaps.any():
        return design.present.copy()
    empty = np.isnan(design.columns).any(axis=1)
    for values in design.row_data.values():
        empty |= np.isnan(values).any(axis=1)
    return design.present & ~(design.gaps & empty)


def only_rows(design: Design, kept: Booleans) -> Design:
    """The design with just the rows that ``kept`` marks, moved to the front, and no gaps."""
    if kept.all():
        return replace(design, gaps=None)
    sizes = kept.sum(axis=1)

    def at_front(values: Floats) -> Floats:
        out = np.zeros((design.replicates, values.shape[1], max(int(sizes.max()), 1)))
        packed(values.swapaxes(0, 1), kept, out.swapaxes(0, 1))
        return out

    return Design(
        design.model,
        columns := at_front(design.columns),
        design.seeds,
        design.level,
        gaps=None,
        sizes=None if (sizes == columns.shape[2]).all() else sizes,
        **{name: at_front(values) for name, values in design.row_data.items()},
    )


def packed(values: Floats, kept: Booleans, out: Floats | None = None) -> Floats:
    """Values of (…, replicate, row) with the ``kept`` rows first, and zeros beyond them."""
    sizes = kept.sum(axis=1)
    if out is None:
        out = np.zeros((*values.shape[:-2], len(kept), max(int(sizes.max()), 1)))
    front = np.arange(out.shape[-1]) < sizes[:, None]
    for column in np.ndindex(values.shape[:-2]):
        out[column][front] = np.broadcast_to(values[column], kept.shape)[kept]
    return out


def on_rows_used(
    design: Design, fit: Fitter, terms: tuple[str, ...], may_be_wide: bool = False
) -> Estimates:
    """``fit`` on the rows that are complete, in the subset, and of a weight other than zero.

    ``may_be_wide`` says that it needs no more rows than columns.
    """
    if design.row_data.keys() & ROW_OPTIONS:
        fit = partial(_on_usable_rows, fit=fit, terms=terms)
    if design.gaps is None:
        return fit(design)
    columns = len(design.model.regressors) if design.model.outcome and not may_be_wide else 0
    return _on_complete_cases(design, fit, terms, columns)


def _on_complete_cases(
    design: Design, fit: Fitter, terms: tuple[str, ...], columns: int
) -> Estimates:
    """``fit`` on each replicate's complete rows, whose number is the diagnostic ``rows_used``."""
    sizes, enough, complete = design.shared(_complete_cases, columns)
    parts = [(np.flatnonzero(enough), fit(complete))] if complete else []
    if len(short := np.flatnonzero(~enough)):
        parts.append((short, failed_fit(terms, "too few rows are complete", len(short))))
    result = gather(parts, design.replicates)
    return replace(result, diagnostics={**result.diagnostics, "rows_used": sizes.astype(float)})


def _on_usable_rows(design: Design, fit: Fitter, terms: tuple[str, ...]) -> Estimates:
    """``fit`` without the rows of weight zero. A bad weight or group fails its replicate."""
    failures, usable = design.shared(_usable_rows)
    failed = any_of(failures, design.replicates)
    if not failed.any():
        return fit(usable or design)
    nothing = failed_fit(terms, "", int(failed.sum()))
    reasons = {reason: mask[failed] for reason, mask in failures.items()}
    parts = [(np.flatnonzero(~failed), fit(usable))] if usable else []
    parts.append((np.flatnonzero(failed), replace(nothing, failures=reasons)))
    return gather(parts, design.replicates)


def by_size(design: Design, fit: Fitter, terms: tuple[str, ...]) -> Estimates:
    """``fit``, which knows nothing of padding, on the replicates of each size in turn."""
    if design.sizes is None:
        return fit(design)
    parts = [
        (at, fit(part) if part.n else failed_fit(terms, "no rows are left", len(at)))
        for at, part in design.shared(_of_equal_size)
    ]
    return gather(parts, design.replicates)


def _usable_rows(design: Design) -> tuple[dict[str, Booleans], Design | None]:
    """The reasons to fail, and the other replicates; None if they are none, or are unchanged."""
    present = kept = design.present
    failures: dict[str, Any] = {}
    for name in ROW_OPTIONS:
        if (values := design.row_data.get(name)) is None:
            continue
        unknown = (~np.isfinite(values).all(axis=1) & kept).any(axis=1)
        failures[f"'{name}' has a missing or infinite value"] = unknown
        if name in ("subset", "weights"):
            kept = kept & (values[:, 0] != 0)
        if name == "weights":
            failures["a weight is negative"] = (kept & (values[:, 0] < 0)).any(axis=1)
    failures["no rows are left"] = ~kept.any(axis=1)
    failures = {reason: mask for reason, mask in failures.items() if mask.any()}
    usable = None if kept is present or (kept == present).all() else only_rows(design, kept)
    if not failures:
        return failures, usable
    others = np.flatnonzero(~any_of(failures, design.replicates))
    return failures, (usable or design).take(others) if len(others) else None


def _of_equal_size(design: Design) -> list[tuple[Integers, Design]]:
    return list(design.of_equal_size())


def _complete_cases(design: Design, columns: int) -> tuple[Integers, Booleans, Design | None]:
    """Each replicate's number of complete rows, whether that is enough, and those that have it."""
    complete = only_rows(design, complete_rows(design))
    sizes = complete.counts
    enough = sizes > columns
    if enough.all():
        return sizes, enough, complete
    return sizes, enough, complete.take(np.flatnonzero(enough)) if enough.any() else None
