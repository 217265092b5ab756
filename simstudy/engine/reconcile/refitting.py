"""Refitting a few stored replicates, to see whether an estimator still gives their results."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from simstudy.engine.reconcile.comparing import Pair
from simstudy.jobs.jobs import Piece, Task
from simstudy.jobs.study import Study
from simstudy.numerics.arrays import Floats, Integers
from simstudy.store.reader import Store
from simstudy.store.replicates import FAILED, OK, WARNED, Replicates

_CELLS = 4
_ACCIDENTS = ("timed out after", "the worker crashed", "R crashed")
"""Failures that say nothing about the estimator's numbers."""


def refits_alike(
    store: Store,
    study: Study,
    label: str,
    pairs: list[Pair],
    count: int,
    also: Collection[int] = (),
) -> bool:
    """Of the first ``count`` good, warned and failed replicates, in cells spread over the grid.

    The cells at the positions ``also`` are among them.
    """
    from simstudy.worker.isolation import SubprocessPool
    from simstudy.worker.worker import run_task

    jobs = {
        pair.position: replace(pair.job, fits=fits)
        for pair in pairs
        if (fits := tuple(fit for fit in pair.job.fits if fit.label == label))
    }
    level, diagnostics = study.scenario.level, study.estimators[label].estimator.diagnostics
    with contextlib.closing(SubprocessPool()) as pool:
        for cell, held, rows in _sample(store, label, list(jobs), count, also):
            runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
            pieces = (Piece(held.first + int(run[0]), len(run), {cell: jobs[cell]}) for run in runs)
            task = Task(study.generator, level, tuple(pieces))
            outcomes = pool.run(task) if task.runs_user_code else run_task(task)
            for run, outcome in zip(runs, outcomes, strict=True):
                if not _is_alike(held, run, outcome.replicates[cell, label], diagnostics, level):
                    return False
    return True


def spread(cells: Sequence[int], most: int = _CELLS) -> list[int]:
    """The first, the last and some between."""
    places = np.linspace(0, len(cells) - 1, min(most, len(cells)))
    return [cells[round(place)] for place in places]


def _sample(
    store: Store, label: str, cells: list[int], count: int, also: Collection[int]
) -> Iterator[tuple[int, Replicates, Integers]]:
    """Cells, each with a block and the rows of it to refit."""
    found: dict[float, dict[int, tuple[int, Integers]]] = {OK: {}, WARNED: {}, FAILED: {}}
    for cell in cells:
        for block in store.copies(cell, label, only={"message"}):
            for status, by_cell in found.items():
                rows = np.flatnonzero((block.status == status) & ~_accidents(block))[:count]
                if len(rows):
                    by_cell.setdefault(cell, (block.first, rows))
    for by_cell in found.values():
        for cell in dict.fromkeys([*spread(list(by_cell)), *by_cell.keys() & also]):
            first, rows = by_cell[cell]
            yield cell, next(store.blocks(cell, label, start=first)), rows


def _accidents(block: Replicates) -> np.ndarray:
    ids = [key for key, text in block.texts.items() if any(each in text for each in _ACCIDENTS)]
    return np.zeros(len(block), bool) if block.message is None else np.isin(block.message, ids)


def _is_alike(
    held: Replicates, rows: Integers, refit: Replicates, diagnostics: Collection[str], level: float
) -> bool:
    """Warnings, the wording of failures and whatever the store lacks make no difference."""
    counted = ~_accidents(refit)
    if (held.ok[rows] != refit.ok)[counted].any():
        return False
    terms = {term for _, term in refit.values}
    columns = [
        (quantity, stored, refit.values.get((quantity, term)))
        for (quantity, term), stored in held.values.items()
        if term in terms and quantity != "truth"
    ]
    columns += [
        ("diagnostic", stored, refit.diagnostics.get(name))
        for name, stored in held.diagnostics.items()
        if name in diagnostics
    ]
    for quantity, stored, fresh in columns:
        old = stored[rows]
        absent = np.inf if quantity == "df" else np.nan
        new = np.full(len(rows), absent) if fresh is None else fresh
        is_same = np.isnan(old) | _is_close(old, new)
        if quantity == "p_value":  # A bootstrap's could be 0, and now has a floor.
            is_same |= (old == 0) & (new < 1 - level)
        if not is_same[counted].all():
            return False
    return True


def _is_close(old: Floats, new: Floats) -> np.ndarray:
    sizes = np.abs(old[np.isfinite(old)])
    typical = np.median(sizes) if len(sizes) else 0.0
    return np.isclose(old, new, rtol=1e-7, atol=1e-7 * typical + 1e-13)
