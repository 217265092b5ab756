"""The default for missing values: fit the rows that have none."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, failed_fit, gather
from simstudy.numerics.arrays import Booleans, Integers


def complete_rows(design: Design) -> Booleans:
    """(replicate, subject): false where a missing variable leaves a column without a value.

    A NaN with another cause, such as the logarithm of a negative number, is not a missing
    value: its row stays, and the fit fails.
    """
    incomplete = np.zeros((design.replicates, design.n), dtype=bool)
    for values in design.source.variables.values() if design.source else ():
        incomplete |= np.isnan(values)
    return ~(incomplete & np.isnan(design.columns).any(axis=1))


def on_complete_cases(
    design: Design, fit: Callable[[Design], Estimates], terms: tuple[str, ...]
) -> Estimates:
    """``fit`` on each replicate's complete rows, whose number is the diagnostic ``rows_used``."""
    groups, sizes = design.shared(_by_size)
    too_few = "too few rows are complete"
    parts = [
        (positions, fit(group) if group else failed_fit(terms, too_few, len(positions)))
        for positions, group in groups
    ]
    result = gather(parts, design.replicates)
    return replace(result, diagnostics={**result.diagnostics, "rows_used": sizes.astype(float)})


def _by_size(design: Design) -> tuple[list[tuple[Integers, Design | None]], Integers]:
    """Replicates with equally many complete rows, as batches; and each replicate's number."""
    complete = complete_rows(design)
    sizes = complete.sum(axis=1)
    groups: list[tuple[Integers, Design | None]] = []
    for size in np.unique(sizes):
        positions = np.flatnonzero(sizes == size)
        group = None
        if size > len(design.model.regressors):
            columns = np.stack(
                [design.columns[row].compress(complete[row], 1) for row in positions]
            )
            group = Design(design.model, columns, design.seeds[positions], design.level)
        groups.append((positions, group))
    return groups, sizes
