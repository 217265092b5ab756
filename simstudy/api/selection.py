"""Arguments that several functions share: counts, and conditions on cells."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from simstudy.errors import InputError
from simstudy.language.conditions import Condition, is_true
from simstudy.language.parser import parse_expression
from simstudy.scenario.schema import MOST_REPLICATES
from simstudy.store.manifest import Manifest

if TYPE_CHECKING:
    from simstudy.jobs.jobs import Job
    from simstudy.jobs.study import Study


def read_count(value: Any, name: str, most: int = MOST_REPLICATES, least: int = 1) -> int:
    """A whole number, which may be written as 1e5."""
    try:
        is_valid = not isinstance(value, bool) and least <= float(value) <= most
        if is_valid and float(value).is_integer():
            return int(float(value))
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r:.40}")


def chosen_jobs(study: "Study", where: str | None) -> list["Job"]:
    if where is None:
        return study.jobs
    with _explaining(where) as chosen:
        condition = parse_expression(where)
        if problems := study.scenario.vocabulary().problems(condition):
            raise InputError("; ".join(problems))
        chosen += [job for job in study.jobs if is_true(condition, job.values)]
    return chosen


def chosen_cells(manifest: Manifest, where: str | None) -> list[int]:
    """Positions among a store's cells."""
    if where is None:
        return list(range(len(manifest.cells)))
    with _explaining(where) as chosen:
        condition = Condition(where, dict.fromkeys(manifest.cells[0].parameters) | manifest.factors)
        for position, cell in enumerate(manifest.cells):
            parameters = {name: math.nan if v is None else v for name, v in cell.parameters.items()}
            if condition.holds(parameters | cell.levels):
                chosen.append(position)
    return chosen


@contextmanager
def _explaining(where: str) -> Iterator[list[Any]]:
    chosen: list[Any] = []
    if not isinstance(where, str):
        raise InputError(f'where is a condition in text, such as "n == 100", not {where!r:.60}')
    try:
        yield chosen
    except InputError as error:
        raise InputError(f"where: {error}") from None
    if not chosen:
        raise InputError(f"where: no cell meets '{where}'")
