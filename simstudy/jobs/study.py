"""A scenario's jobs and true values, with every cell and estimator checked before any starts."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.registry import METHOD_NAMES
from simstudy.generation.batch import Batch, ProcessError, blamed_on
from simstudy.generation.generator import Generator, Resolver, load_generator
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process
from simstudy.jobs.estimators import EstimatorSetup, set_up_estimators, warn_of_doubts
from simstudy.jobs.jobs import CellEstimator, Job
from simstudy.jobs.options import with_line_functions
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.conditions import describe, is_true
from simstudy.language.rows import data_scope
from simstudy.language.syntax import Node, names_in
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats
from simstudy.scenario.grid import Level
from simstudy.scenario.model import NO_TRUTH, TEST_TERM, Scenario
from simstudy.scenario.problems import MOST_SHOWN, KeyPath, Problems
from simstudy.scenario.sections.estimands import ListEntry
from simstudy.scenario.sections.expressions import BROKEN
from simstudy.scenario.sections.measures import unknown_diagnostics
from simstudy.user_code.r.session import keeping_r


def cell_truth(node: Node, values: Mapping[str, Any]) -> float | Node:
    """A true value as a number, or the expression itself if it needs the data."""
    if node == NO_TRUTH:
        return math.nan
    if any(name not in values and name not in CONSTANTS for name in names_in(node)):
        return node
    if isinstance(node, ListEntry):
        whole, position = map(Compiler(values).compile, node.operands)
        if (whole.width or math.inf) < position.constant:
            return math.nan
    if not Compiler(values).compile(node).is_constant:
        return node
    truth = evaluate(node, values)
    if not isinstance(truth, float) or not math.isfinite(truth):
        raise InputError("a true value must be one finite number")
    return truth


def replicate_truths(node: Node, values: Mapping[str, Any], batch: Batch) -> Floats:
    return truth_function(node, values, batch)(batch)


def truth_function(
    node: Node, values: Mapping[str, Any], batch: Batch
) -> Callable[[Batch], Floats]:
    """A function that gives each data set's true value, in any batch with these variables."""
    blocks = {name: len(array) for name, array in batch.variables.items() if array.ndim > 2}
    scope = data_scope(
        batch.variables, categories=batch.categories, blocks=blocks, constants=values
    )
    return partial(_truths, Compiler(scope, batch.units).compile(node))


def _truths(value: Value, batch: Batch) -> Floats:
    with np.errstate(all="ignore"):
        truths = np.atleast_2d(value.compute(batch.rows))
    if batch.sizes is not None and not batch.sizes.all():
        raise InputError("a data set has no rows, so it gives no true value")
    if batch.sizes is not None and truths.shape[-1] > 1:
        truths = np.where(
            np.arange(truths.shape[-1]) < batch.sizes[:, None], truths, truths[..., :1]
        )
    if not np.isfinite(truths).all():
        raise InputError("the true value is not finite")
    if truths.ndim > 2 or (truths != truths[:, :1]).any():
        raise InputError("a true value must be one number a data set, as in mean(Y1 - Y0)")
    return np.broadcast_to(truths[:, 0], batch.count).copy()


MOST_CUBE_ENTRIES = 2_000_000
_SUBJECTS_TRIED = 20_000
_FUNCTION_CALLS_TRIED = 2
_MOST_CELLS_NAMED = 3


@dataclass(frozen=True, eq=False)
class Study:
    """A scenario that is ready to run."""

    scenario: Scenario
    generator: Generator
    estimators: Mapping[str, EstimatorSetup]
    jobs: list[Job]

    def jobs_at(self, cells: Iterable[Mapping[str, Level]]) -> list[Job]:
        """The jobs of cells beyond the grid, except those that the scenario cannot make."""
        maker = _JobMaker(self.scenario, self.generator, self.estimators)
        return [job for levels in cells if self.scenario.has(levels) and (job := maker.job(levels))]


@keeping_r()
def prepare(
    scenario: Scenario, problems: Problems, cells: list[Mapping[str, Level]] | None = None
) -> Study:
    """The checked study. An `InputError` reports ``problems`` and any that are found here."""
    scenario = with_line_functions(scenario, problems)
    generator = load_generator(scenario, problems)
    estimators = set_up_estimators(scenario, problems)
    _check_cube_size(scenario, problems)
    _check_measures(scenario, problems)
    jobs = []
    if not (problems.hides_names or problems.affect("grid", "parameters", "rows", "data", "keep")):
        maker = _JobMaker(scenario, generator, estimators)
        chosen = [cell.levels for cell in scenario.cells] if cells is None else cells
        jobs = [job for levels in chosen if (job := maker.job(levels))]
        maker.report(problems, len(chosen))
        if cells is None and len(jobs) == len(chosen) > 0:
            _check_coverage(scenario, estimators, problems)
    problems.raise_if_any()
    warn_of_doubts(estimators, problems)
    reported = {term for job in jobs for fit in job.fits for term in fit.terms}
    if reported - scenario.estimands.keys():  # A test of its own, beside several estimands.
        scenario = replace(scenario, estimands=scenario.estimands | TEST_TERM)
        untested = dict.fromkeys(TEST_TERM, math.nan)
        jobs = [replace(job, truths={**job.truths, **untested}) for job in jobs]
    return Study(scenario, generator, estimators, jobs)


class _JobMaker:
    def __init__(
        self, scenario: Scenario, generator: Generator, estimators: Mapping[str, EstimatorSetup]
    ) -> None:
        self._scenario, self._generator, self._estimators = scenario, generator, estimators
        self._resolver = Resolver(scenario, generator)
        self._faults: dict[KeyPath, list[tuple[str, Mapping[str, Level]]]] = {}
        self._own_sample: Batch | None = None

    def job(self, levels: Mapping[str, Level]) -> Job | None:
        with self._noting(levels):
            values = self._resolver.values(levels)
            process, sample = self._tried(self._generator, values, levels)
            truths = {}
            for term, node in self._scenario.estimands.items():
                if node is BROKEN:
                    continue
                with self._noting(levels), blamed_on("estimands", term):
                    truths[term] = cell_truth(node, values)
                    if truths[term] is node:
                        replicate_truths(node, values, sample or process.batches(0, 1)[0])
            fits = self._fits(levels, values, process, sample)
            categories = sample.categories if sample else {}
            return Job(levels, values, truths, tuple(fits), process.n, categories)
        return None

    def report(self, problems: Problems, cells: int) -> None:
        """Add one problem for each faulty entry of the file, however many cells it affects."""
        for path, faults in self._faults.items():
            if len(faults) == cells and len({cause for cause, _ in faults}) == 1:
                problems.add(path, faults[0][0])
                continue
            for cause, levels in faults[:_MOST_CELLS_NAMED]:
                problems.add(path, f"in the cell {describe(levels)}: {cause}")
            if len(faults) > _MOST_CELLS_NAMED:
                problems.add(
                    path, f"and likewise in {len(faults) - _MOST_CELLS_NAMED} more cell(s)"
                )

    @contextlib.contextmanager
    def _noting(self, levels: Mapping[str, Level]) -> Iterator[None]:
        try:
            yield
        except ProcessError as error:
            self._faults.setdefault(error.path, []).append((error.cause, levels))

    def _tried(
        self, generator: Generator, values: Mapping[str, Any], levels: Mapping[str, Level]
    ) -> tuple[Process | OwnProcess, Batch | None]:
        """A cell's process and any sample.

        After a faulty line the others are tried, to report all.
        """
        try:
            process = generator.process(values)
            return process, self._sample(process)
        except ProcessError as error:
            if error.path[0] == "data" and error.path[1:] and len(self._faults) < MOST_SHOWN:
                rest = replace(generator, recipe=generator.recipe.without(str(error.path[1])))
                with self._noting(levels):
                    self._faults.setdefault(error.path, [])
                    self._tried(rest, values, levels)
            raise

    def _sample(self, process: Process | OwnProcess) -> Batch | None:
        """Draw some data, where that is the only way to check the process."""
        if isinstance(process, OwnProcess):
            if self._own_sample is None and not self._faults:
                self._own_sample = process.sample()
            if self._own_sample is None:
                raise ProcessError(("data",), self._faults[next(iter(self._faults))][0][0])
            return self._own_sample
        if process.checks_when_run:
            subjects = min(_SUBJECTS_TRIED, 100 * _SUBJECTS_TRIED // len(self._scenario.cells))
            most = max(1, subjects // process.n)
            few = _FUNCTION_CALLS_TRIED if self._scenario.recipe.functions else most
            process.try_out(min(most, few, self._scenario.replicates), most)
        return None

    def _fits(
        self,
        levels: Mapping[str, Level],
        values: Mapping[str, Any],
        process: Process | OwnProcess,
        sample: Batch | None,
    ) -> Iterator[CellEstimator]:
        for label, setup in self._estimators.items():
            with self._noting(levels), blamed_on("estimators", label):
                if setup.estimator.where is None or is_true(setup.estimator.where, values):
                    fit = setup.fit(values, process, sample)
                    yield from [fit] if fit.terms else []


def _check_cube_size(scenario: Scenario, problems: Problems) -> None:
    entries = len(scenario.estimators) * len(scenario.estimands)
    for levels in scenario.factors.values():
        entries *= len(levels)
    if entries > MOST_CUBE_ENTRIES and not problems.affect("grid"):
        message = f"levels × estimators × estimands make {entries:,}"
        problems.add(("grid",), f"{message}; the limit is {MOST_CUBE_ENTRIES:,}")


def _check_measures(scenario: Scenario, problems: Problems) -> None:
    """Report measures of unknown diagnostics, unless a method may report any name."""
    methods = (fit.method for each in scenario.estimators.values() for fit in each.fits())
    if scenario.measures and not len(problems) and all(m in (None, *METHOD_NAMES) for m in methods):
        for name, cause in unknown_diagnostics(scenario):
            problems.add(("measures", name), cause)


def _check_coverage(
    scenario: Scenario,
    estimators: Mapping[str, EstimatorSetup],
    problems: Problems,
) -> None:
    """Report an estimand without an estimator, or an estimator without an estimand or a cell."""
    if problems.affect("estimators") and len(estimators) < len(scenario.spec.estimators):
        return
    offered = dict.fromkeys(term for setup in estimators.values() for term in setup.offered)
    reported = {term for setup in estimators.values() for term in setup.terms}
    absent = [term for term in scenario.stated_estimands if term not in {*offered, *reported}]
    for term in absent if offered else ():
        problems.add(("estimands", term), f"no model has the term '{term}'{suggest(term, offered)}")
    if absent or problems.affect("estimators", "estimands"):
        return
    for label, setup in estimators.items():
        if not setup.offered:
            problems.add(("estimators", label, "where"), "it holds in no cell")
        elif not setup.terms:
            terms = ", ".join(setup.offered)
            cause = f"none of its terms ({terms}) is an estimand"
            if not scenario.stated_estimands:
                cause = f"say which of its terms ({terms}) you study, under estimands or in a test"
            problems.add(("estimators", label), cause)
