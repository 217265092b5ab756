"""Running a task: data and fits a tile at a time, so that the arrays stay in the cache."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.estimates import Estimates
from simstudy.fitting.places import within
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.scope import Scope
from simstudy.generation.batch import Batch
from simstudy.generation.blame import ProcessError, blamed_on
from simstudy.generation.tile import DrawCache
from simstudy.jobs.jobs import Fit, Job, Outcome, Piece, Task, estimator_seeds
from simstudy.jobs.truths import truth_function
from simstudy.language.conditions import describe
from simstudy.numerics.arrays import Floats
from simstudy.numerics.memory import keep_freed_memory
from simstudy.store.replicates import Replicates
from simstudy.user_code.calls import Monitor
from simstudy.worker.recording import record

TILE_SUBJECTS = 128_000
"""Fewer would fit a faster cache, but Python's own time for each tile would cost more."""
_TILE_VALUES = 2_000_000
_MOST_TILE_REPLICATES = 2048

Announce = Callable[[int, str, int, int], None]
"""Told the cell, label, first replicate and count around each call of a user's estimator."""


def run_task(task: Task, announce: Announce = lambda *attempt: None) -> list[Outcome]:
    keep_freed_memory()
    return [_run_piece(task, piece, announce) for piece in task.pieces]


def _run_piece(task: Task, piece: Piece, announce: Announce) -> Outcome:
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
    return Outcome(replicates, time.perf_counter() - start, tracebacks)


def _varying(jobs: list[Job]) -> set[str] | None:
    """The names whose values differ between the cells; None if there is one cell."""
    first, *others = (job.values for job in jobs)
    differing = {
        name for name in first for other in others if not np.array_equal(first[name], other[name])
    }
    return differing if others else None


class CellRun:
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
            message = f"{cell}replicate {first}: {error.cause}"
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
        """A user's process may give other variables and labels from one data set to the next."""
        kind = self._is_declared or (list(batch.variables), batch.categories)
        if kind != self._bound_to:
            shown = None if self._is_declared else batch
            self._scope = Scope(Variables.of(self.process, self._job.values, shown))
            self._procedures, self._truth_functions, self._bound_to = {}, {}, kind

    def _other_reference(self, fit: Fit, batch: Batch) -> str | None:
        """Against another first level, a term of the same name would mean something else."""
        used = {name for x in fit.plan.fits() if x.formula for name in x.formula.unlisted}
        for name in batch.categories.keys() & self._job.categories.keys() & used:
            usual, present = self._job.categories[name], batch.categories[name]
            if present[0] != usual[0] and set(present) & set(usual):
                return f"the first level of {name} is '{present[0]}' here, and not '{usual[0]}'"
        return None

    def _estimates(self, fit: Fit, batch: Batch, sample: Sample) -> Estimates:
        if self._job.categories and (reason := self._other_reference(fit, batch)):
            return Estimates((), None, failures={reason: np.ones(batch.count, dtype=bool)})
        with within("estimators", fit.label):
            if fit.label not in self._procedures:
                given = self._scope, fit.estimands, self.monitors[fit.label]
                self._procedures[fit.label] = Procedure(fit.plan, *given)
            return self._procedures[fit.label](sample)
