"""Running a task: drawing, fitting and recording one tile of replicates at a time."""

import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.bound_fit import within
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.scope import Scope
from simstudy.generation.batch import Batch, DrawCache, ProcessError, blamed_on
from simstudy.inference.estimates import QUANTITIES, TEST, Estimates, MissingInference, by_term
from simstudy.jobs.jobs import CellEstimator, Job, Piece, PieceOutcome, Task, estimator_seeds
from simstudy.jobs.study import truth_function
from simstudy.language.conditions import describe
from simstudy.numerics.arrays import Booleans, Floats, keep_freed_memory
from simstudy.store.replicates import FAILED, WARNED, Replicates, join_columns, message_id
from simstudy.user_code.calls import Monitor

_LONGEST_MESSAGE = 500


def record(
    first: int,
    tiles: list[Estimates],
    lengths: list[int],
    terms: Mapping[str, str],
    truths: Mapping[str, Floats],
    *,
    checked: bool = False,
) -> Replicates:
    """The tiles' estimates as `Replicates`, with the first reason for each failure.

    Only ``terms`` are kept, each of which maps to the estimator's own name for it.

    Unless the tiles are already ``checked``, a result that is not a number fails its replicate.
    """
    notes = _Notes(sum(lengths))
    start, excused = 0, np.zeros(sum(lengths), dtype=bool)
    for tile, length in zip(tiles, lengths, strict=True):
        notes.mark(tile.failures, FAILED, start)
        notes.mark(tile.warnings, WARNED, start)
        for text, mask in tile.warnings.items():
            excused[start : start + length] |= mask & isinstance(text, MissingInference)
        start += length
    values = join_columns([_by_term(tile, terms) for tile in tiles], lengths)
    diagnostics = join_columns([tile.diagnostics for tile in tiles], lengths)
    if not checked:
        for (quantity, _), column in values.items():
            needed = ~excused | (quantity == "estimate")
            notes.mark({k: x & needed for k, x in non_finite(quantity, column).items()}, FAILED)
        if not values:
            notes.mark({"the model lacks every estimand": np.ones(start, dtype=bool)}, FAILED)
    values |= {("truth", term): truths[term] for term in terms if term in truths}
    if (failed := notes.status == FAILED).any():
        values = {key: np.where(failed, np.nan, column) for key, column in values.items()}
        diagnostics = {key: np.where(failed, np.nan, column) for key, column in diagnostics.items()}
    used = set(np.unique(notes.message).tolist()) if notes.texts else set()
    return Replicates(
        first,
        notes.status,
        values,
        {name: column for name, column in diagnostics.items() if not np.isnan(column).all()},
        notes.message if notes.texts else None,
        {message: text for message, text in notes.texts.items() if message in used},
    )


def non_finite(quantity: str, values: Floats) -> dict[str, Booleans]:
    """The replicates that fail for a value, by reason. Limits and ``df`` may be infinite."""
    if quantity in ("lower", "upper", "df"):
        return {f"{quantity} is not a number": np.isnan(values)}
    return {f"{quantity} is not finite": ~np.isfinite(values)}


class _Notes:
    def __init__(self, count: int) -> None:
        self.status, self.message = np.zeros(count), np.zeros(count)
        self.texts: dict[int, str] = {}

    def mark(self, masks: Mapping[str, Booleans], state: float, start: int = 0) -> None:
        for text, mask in masks.items():
            if np.count_nonzero(mask):
                rows = start + np.flatnonzero(mask)
                rows = rows[self.status[rows] < state]
                message = message_id(text := text[:_LONGEST_MESSAGE])
                self.status[rows], self.message[rows], self.texts[message] = state, message, text


def _by_term(tile: Estimates, terms: Mapping[str, str]) -> dict[tuple[str, str], Floats]:
    """The results by (quantity, term). A test under an estimand gives only its p-value."""
    found = by_term(tile, list(terms.values()))
    return {
        (quantity, term): found[quantity, source]
        for quantity in QUANTITIES
        for term, source in terms.items()
        if (quantity, source) in found and (quantity == "p_value" or TEST not in {source} - {term})
    }


TILE_SUBJECTS = 128_000
"""The rows in a tile. Fewer would fit a faster cache, but cost more of Python's time."""
_TILE_VALUES = 2_000_000
_MOST_TILE_REPLICATES = 2048

Announce = Callable[[int, str, int, int], None]
"""A callback given the cell, label, first replicate and count around each user's call."""


def run_task(task: Task, announce: Announce = lambda *attempt: None) -> list[PieceOutcome]:
    keep_freed_memory()
    return [_run_piece(task, piece, announce) for piece in task.pieces]


def _run_piece(task: Task, piece: Piece, announce: Announce) -> PieceOutcome:
    start = time.perf_counter()
    varying = _varying(list(piece.jobs.values()))
    cells = [CellRun(task, cell, job, announce, varying) for cell, job in piece.jobs.items()]
    step, stop = min(cell.tile for cell in cells), piece.first + piece.count
    for first in range(piece.first, stop, step):
        cache: DrawCache = {}
        for cell in cells:
            cell.advance(first, min(step, stop - first), cache)
    replicates = {key: value for cell in cells for key, value in cell.finish(piece.first).items()}
    tracebacks = {
        label: x.traceback for cell in cells for label, x in cell.monitors.items() if x.traceback
    }
    # Binding costs the same for any count, so it must not keep the next tasks small.
    seconds = time.perf_counter() - start - sum(cell.binding_seconds for cell in cells)
    return PieceOutcome(replicates, seconds, tracebacks)


def _varying(jobs: list[Job]) -> set[str] | None:
    """The names whose values differ between the cells; None if there is one cell."""
    first, *others = (job.values for job in jobs)
    differing = {
        name for name in first for other in others if not np.array_equal(first[name], other[name])
    }
    return differing if others else None


class CellRun:
    """One cell's share of a task: it draws the tiles, fits them and collects the results."""

    def __init__(
        self, task: Task, cell: int, job: Job, announce: Announce, varying: set[str] | None
    ) -> None:
        self._cell, self._job, self._level = cell, job, task.level
        self._places = task.generator.recipe.places
        self.process = task.generator.process(job.values, varying=varying)
        wanted = max(TILE_SUBJECTS, getattr(self.process, "fewest_tile_rows", 0))
        subjects = min(wanted, _TILE_VALUES // self.process.width)
        self.tile = min(max(subjects // self.process.n, 1), _MOST_TILE_REPLICATES)
        self._seeds = estimator_seeds(task.generator, job.values)
        self._is_declared = task.generator.function is None
        self._procedures: dict[str, Procedure] = {}
        self._truth_functions: dict[str, Callable[[Batch], Floats]] = {}
        self._bound_to: object = None
        self.binding_seconds = 0.0
        self.monitors = {
            fit.label: Monitor(
                fit.plan.timeout,
                {at: why for (*key, at), why in task.excused.items() if key == [cell, fit.label]},
                partial(announce, cell, fit.label),
            )
            for fit in job.fits
        }
        self._tiles: dict[str, list[Estimates]] = {fit.label: [] for fit in job.fits}
        self._lengths: list[int] = []
        self._truths: dict[str, list[Floats]] = {
            term: [] for term, truth in job.truths.items() if not isinstance(truth, float)
        }

    def advance(self, first: int, count: int, cache: DrawCache | None = None) -> None:
        try:
            for batch in self.process.batches(first, count, cache):
                self._analyse(batch)
        except ProcessError as error:
            if count > 1:  # Go through them singly, to name the one at fault.
                for replicate in range(first, first + count):
                    self.advance(replicate, 1)
            cell = f"in the cell {describe(self._job.levels)}, " if self._job.levels else ""
            replicate_named = f"replicate {first}: "  # A line's function has named it already.
            message = cell + replicate_named + error.cause.removeprefix(replicate_named)
            raise InputError(self._places.describe(error.path, message)) from None

    def finish(self, first: int) -> dict[tuple[int, str], Replicates]:
        truths = {term: np.concatenate(parts) for term, parts in self._truths.items()}
        return {
            (self._cell, fit.label): record(
                first,
                self._tiles[fit.label],
                self._lengths,
                {term: fit.sources.get(term, term) for term in fit.terms},
                truths,
                checked=fit.plan.is_own,
            )
            for fit in self._job.fits
        }

    def _analyse(self, batch: Batch) -> None:
        sample = Sample.of(batch, self._seeds(batch.first, batch.count), self._level)
        self._bind(batch)
        for fit in self._job.fits:
            self._tiles[fit.label].append(self._estimates(fit, batch, sample))
        self._lengths.append(batch.count)
        for term, truth in self._job.truths.items():
            if not isinstance(truth, float):
                with blamed_on("estimands", term):
                    if term not in self._truth_functions:
                        self._truth_functions[term] = truth_function(truth, self._job.values, batch)
                    self._truths[term].append(self._truth_functions[term](batch))

    def _bind(self, batch: Batch) -> None:
        """Renew the scope if the batch has other variables or labels, as a data function's may."""
        kind = self._is_declared or (list(batch.variables), batch.categories)
        if kind != self._bound_to:
            shown = None if self._is_declared else batch
            self._scope = Scope(Variables.of(self.process, self._job.values, shown))
            self._procedures, self._truth_functions, self._bound_to = {}, {}, kind

    def _other_reference(self, fit: CellEstimator, batch: Batch) -> str | None:
        """A reason to fail the batch, if a variable has another reference level than usual."""
        used = {name for x in fit.plan.fits() if x.formula for name in x.formula.unlisted}
        for name in batch.categories.keys() & self._job.categories.keys() & used:
            usual, present = self._job.categories[name], batch.categories[name]
            if present[0] != usual[0] and set(present) & set(usual):
                return f"the first level of {name} is '{present[0]}' here, and not '{usual[0]}'"
        return None

    def _estimates(self, fit: CellEstimator, batch: Batch, sample: Sample) -> Estimates:
        if self._job.categories and (reason := self._other_reference(fit, batch)):
            return Estimates((), None, failures={reason: np.ones(batch.count, dtype=bool)})
        with within("estimators", fit.label):
            if fit.label not in self._procedures:
                start, monitor = time.perf_counter(), self.monitors[fit.label]
                self._procedures[fit.label] = Procedure(
                    fit.plan, self._scope, fit.estimands, monitor
                )
                # A user's process may need another binding for each data set.
                self.binding_seconds += (time.perf_counter() - start) * self._is_declared
            return self._procedures[fit.label](sample)
