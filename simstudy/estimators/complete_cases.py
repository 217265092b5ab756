"""Data sets with fewer rows than their batch: the complete cases, and batches by size."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, failed_fit, gather
from simstudy.numerics.arrays import Booleans, Floats, Integers

Fitter = Callable[[Design], Estimates]


def complete_rows(design: Design) -> Booleans:
    """(replicate, subject): false where a missing variable leaves a column without a value.

    A NaN with another cause, such as the logarithm of a negative number, is not a missing
    value: its row stays, and the fit fails.
    """
    incomplete = np.zeros((design.replicates, design.n), dtype=bool)
    for values in design.source.variables.values() if design.source else ():
        incomplete |= np.isnan(values)
    empty = np.isnan(design.columns).any(axis=1)
    for values in design.extra.values():
        empty |= np.isnan(values).any(axis=1)
    return design.present & ~(incomplete & empty)


def only_rows(design: Design, kept: Booleans) -> Design:
    """The rows that ``kept`` marks, moved to the front. It has no `Source`."""
    sizes = kept.sum(axis=1)
    n = max(int(sizes.max()), 1)
    front = np.arange(n) < sizes[:, None]

    def packed(values: Floats) -> Floats:
        out = np.zeros((design.replicates, values.shape[1], n))
        for column in range(values.shape[1]):
            out[:, column][front] = np.broadcast_to(values[:, column], kept.shape)[kept]
        return out

    return Design(
        design.model,
        packed(design.columns),
        design.seeds,
        design.level,
        sizes=None if (sizes == n).all() else sizes,
        extra={name: packed(values) for name, values in design.extra.items()},
    )


def on_complete_cases(design: Design, fit: Fitter, terms: tuple[str, ...]) -> Estimates:
    """``fit`` on each replicate's complete rows, whose number is the diagnostic ``rows_used``."""
    sizes, enough, complete = design.shared(_complete_cases)
    parts = [(np.flatnonzero(enough), fit(complete))] if complete else []
    if len(short := np.flatnonzero(~enough)):
        parts.append((short, failed_fit(terms, "too few rows are complete", len(short))))
    result = gather(parts, design.replicates)
    return replace(result, diagnostics={**result.diagnostics, "rows_used": sizes.astype(float)})


def by_size(design: Design, fit: Fitter, terms: tuple[str, ...]) -> Estimates:
    """``fit``, which knows nothing of padding, on the replicates of each size in turn."""
    if design.sizes is None:
        return fit(design)
    parts = [
        (at, fit(part) if part.n else failed_fit(terms, "no rows are left", len(at)))
        for at, part in design.shared(_of_equal_size)
    ]
    # The first part names the terms, so the empty one comes last.
    return gather(parts[::-1], design.replicates)


def _of_equal_size(design: Design) -> list[tuple[Integers, Design]]:
    return list(design.of_equal_size())


def _complete_cases(design: Design) -> tuple[Integers, Booleans, Design | None]:
    """Each replicate's number of complete rows, whether that is enough, and those that have it."""
    complete = only_rows(design, complete_rows(design))
    sizes = complete.counts
    enough = sizes > (len(design.model.regressors) if design.model.outcome else 0)
    if enough.all():
        return sizes, enough, complete
    return sizes, enough, complete.take(np.flatnonzero(enough)) if enough.any() else None
