"""`simstudy.generate`: one data set of a scenario."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

from simstudy.api.scenarios import read
from simstudy.api.selection import chosen_jobs, read_count
from simstudy.errors import InputError, suggest
from simstudy.generation.batch import ProcessError
from simstudy.generation.streams import MOST_REPLICATE_NUMBER
from simstudy.jobs.jobs import Job, estimator_seeds
from simstudy.jobs.study import Study, prepare
from simstudy.language.conditions import as_condition
from simstudy.language.values import show_level
from simstudy.scenario.grid import Level
from simstudy.scenario.model import Scenario
from simstudy.scenario.sources import ScenarioSource

if TYPE_CHECKING:
    import pandas

REPLICATE_SEEDS = range(2**64, 2**65)
"""The seeds that stand for the estimators' stream in one replicate of a run."""


def generate(scenario: ScenarioSource, /, replicate: int = 0, **levels: Any) -> "pandas.DataFrame":
    """One data set, exactly as a run sees it.

    Parameters
    ----------
    scenario
        A path, a bundled name or a mapping.
    replicate
        Its number, from 0.
    **levels
        Each factor's level, unless it has only one. A number need not be on the grid.
        Or ``where``, a condition that holds in one cell.
    """
    loaded, problems = read(scenario)
    if "where" not in loaded.factors and (where := levels.pop("where", None)) is not None:
        if levels:
            raise InputError("give either where or the factors' levels, and not both")
        data, first, count = first_data_set(scenario, replicate, where)
        if count > 1:
            example = as_condition(first)
            raise InputError(f'where must choose one cell, not {count}, as "{example}" does')
        return data
    study = prepare(loaded, problems, [] if len(problems) else [_cell(loaded, levels)])
    return _draw(study, study.jobs[0], replicate)


def first_data_set(
    scenario: ScenarioSource, replicate: int, where: str | None
) -> tuple["pandas.DataFrame", Mapping[str, Level], int]:
    """A data set of the first cell that meets ``where``, its levels, and how many cells do."""
    loaded, problems = read(scenario)
    cells: list[Mapping[str, Level]] = [cell.levels for cell in loaded.cells[:1]]
    study = prepare(loaded, problems, cells if where is None else None)
    jobs = chosen_jobs(study, where)
    return _draw(study, jobs[0], replicate), jobs[0].levels, len(jobs if where else loaded.cells)


def _draw(study: Study, job: Job, replicate: int) -> "pandas.DataFrame":
    number = read_count(replicate, "replicate", MOST_REPLICATE_NUMBER, least=0)
    try:
        (batch,) = study.generator.process(job.values).batches(number, 1)
    except ProcessError as error:
        places = study.scenario.recipe.places
        raise InputError(places.describe(error.path, error.cause)) from error.__cause__
    return with_seeds(batch.frames()[0], study, job, number)


def with_seeds(data: "pandas.DataFrame", study: Study, job: Job, number: int) -> "pandas.DataFrame":
    """The data set, with the seeds in ``attrs`` for which `simstudy.fit` repeats a run."""
    own = int(estimator_seeds(study.generator, job.values)(number, 1)[0])
    data.attrs |= {"seed": study.scenario.seed, "replicate_seed": REPLICATE_SEEDS.start + own}
    return data


def seed_note(data: "pandas.DataFrame") -> str:
    """The sentence that tells a user how to repeat a generated replicate with ``fit``."""
    return (
        f"To repeat this replicate with `simstudy fit`, give --seed {data.attrs['replicate_seed']}"
    )


def _cell(scenario: Scenario, given: Mapping[str, Any]) -> Mapping[str, Level]:
    for name in given.keys() - scenario.factors.keys():
        raise InputError(f"there is no factor '{name}'{suggest(name, scenario.factors)}")
    cell = {}
    for name, levels in scenario.factors.items():
        if name not in given and len(levels) > 1:
            raise InputError(f"give a level of {name}, such as {name}={levels[0]!r}")
        cell[name] = _level(name, given.get(name, levels[0]), levels)
    return cell


def _level(name: str, value: Any, levels: list[Level]) -> Level:
    by_text = {show_level(level): level for level in levels}
    if isinstance(levels[0], str):
        label = str(value).lower() if isinstance(value, bool) else str(value)
        if label not in by_text:
            raise InputError(f"{name} has no level '{label}'{suggest(label, by_text)}")
        return label
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a number, not {value!r:.40}")
    return by_text.get(show_level(float(value)), float(value))
