"""`simstudy.replay`: rebuilding one replicate of a store, and fitting it again."""

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas

from simstudy.api.generate import with_seeds
from simstudy.api.results import Results, as_results
from simstudy.api.scenarios import read, stored_scenario
from simstudy.api.selection import chosen_cells, read_count
from simstudy.engine.description import as_stored, describe_study
from simstudy.errors import InputError, StoreError, suggest
from simstudy.generation.streams import MOST_REPLICATE_NUMBER
from simstudy.inference.estimates import QUANTITIES
from simstudy.jobs.jobs import Piece, Task
from simstudy.jobs.study import Study, prepare
from simstudy.language.conditions import as_condition, describe
from simstudy.scenario.grid import Level
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.location import Location
from simstudy.store.reader import BLOCK, Store
from simstudy.store.replicates import Replicates
from simstudy.worker.isolation import SubprocessPool
from simstudy.worker.worker import run_task

_STATES = ("ok", "warned", "failed")
_ROUNDING = 1e-8
"""The difference allowed for rounding, which varies between processors and versions."""


@dataclass(frozen=True, eq=False)
class Replay:
    """One data set and its fits.

    Attributes
    ----------
    table
        By estimator and term: the results, ``status``, ``message``, and ``stored``, which says
        whether the store holds the "same" result (to eight digits), a "different" one or "none".
    tracebacks
        By label, for each of the user's estimators that raised.
    """

    levels: dict[str, Level]
    replicate: int
    data: pandas.DataFrame
    table: pandas.DataFrame
    tracebacks: dict[str, str]


def replay(
    results: Results | Location,
    *,
    replicate: int,
    where: str | None = None,
    estimator: str | None = None,
    scenario: ScenarioSource | None = None,
) -> Replay:
    """Rebuild one data set of a store and fit it again, with the user's code as it is now.

    Parameters
    ----------
    where
        A condition that holds in exactly one cell.
    estimator
        Fit only this one.
    scenario
        In place of the store's copy: needed if it held function objects, or its files have moved.
    """
    store = as_results(results).store
    number = read_count(replicate, "replicate", MOST_REPLICATE_NUMBER, least=0)
    cell = _one_cell(store, where)
    study = _study_of(store, cell, scenario)
    (job,) = study.jobs
    labels = [fit.label for fit in job.fits]
    if estimator is not None:
        if estimator not in labels:
            raise InputError(f"no estimator '{estimator}' runs there{suggest(estimator, labels)}")
        job = replace(job, fits=(job.fits[labels.index(estimator)],))
    task = Task(study.generator, study.scenario.level, (Piece(number, 1, {cell: job}),))
    with contextlib.closing(SubprocessPool()) as pool:
        (outcome,) = pool.run(task) if task.runs_user_code else run_task(task)
    rows = {
        (fit.label, term): _row(store, cell, fit.label, term, outcome.replicates[cell, fit.label])
        for fit in job.fits
        for term in fit.terms
    }
    table = pandas.DataFrame.from_dict(rows, orient="index").rename_axis(["estimator", "term"])
    (batch,) = study.generator.process(job.values).batches(number, 1)
    data = with_seeds(batch.frames()[0], study, job, number)
    return Replay(dict(job.levels), number, data, table, dict(outcome.tracebacks))


def _one_cell(store: Store, where: str | None) -> int:
    first, *others = chosen_cells(store.manifest, where)
    if others:
        example = as_condition(store.manifest.cells[first].levels)
        raise InputError(f'where must choose one cell, not {len(others) + 1}, as "{example}" does')
    return first


def _study_of(store: Store, cell: int, source: ScenarioSource | None) -> Study:
    if (source := source or stored_scenario(store)) is None:
        raise InputError(f"{store.location} holds other software's replicates, not their data")
    scenario, problems = read(source)
    record = store.manifest.cells[cell]
    if not len(problems) and not scenario.has(record.levels):
        raise InputError(f"the scenario lacks {describe(record.levels)}; give the one that made it")
    study = as_stored(prepare(scenario, problems, [record.levels]), store)
    if describe_study(study).cells[0].data_key != record.data_key:
        raise StoreError(f"the scenario no longer makes the data of {store.location}")
    return study


def _row(store: Store, cell: int, label: str, term: str, refit: Replicates) -> dict[str, Any]:
    def numbers(replicates: Replicates, at: int) -> list[float]:
        columns = (replicates.values.get((quantity, term)) for quantity in QUANTITIES)
        return [np.nan if column is None else float(column[at]) for column in columns]

    verdict, at = "none", refit.first % BLOCK
    blocks = store.blocks(cell, label, start=refit.first) if label in store.manifest.labels else ()
    if (held := next(iter(blocks), None)) and at < len(held) and not np.isnan(held.status[at]):
        old, new = np.array(numbers(held, at)), np.array(numbers(refit, 0))
        # Early versions stored no p-values or degrees of freedom for most methods.
        compared = ~(np.isnan(old) & np.isin(QUANTITIES, ("p_value", "df")))
        is_same = np.allclose(old[compared], new[compared], rtol=_ROUNDING, atol=0, equal_nan=True)
        is_same &= np.isnan(old).all() == np.isnan(new).all()
        verdict = "same" if is_same else "different"
    return dict(zip(QUANTITIES, numbers(refit, 0), strict=True)) | {
        "status": _STATES[int(refit.status[0])],
        "stored": verdict,
        "message": next(iter(refit.texts.values()), ""),
    }
