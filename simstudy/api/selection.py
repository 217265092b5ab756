"""Arguments that several functions share: counts, and conditions on cells."""

from typing import TYPE_CHECKING, Any

from simstudy.analysis.choices import chosen_cells, explaining
from simstudy.errors import InputError
from simstudy.language.conditions import is_true
from simstudy.language.parser import parse_expression
from simstudy.scenario.schema import MOST_REPLICATES

if TYPE_CHECKING:
    from simstudy.jobs.jobs import Job
    from simstudy.jobs.study import Study

__all__ = ["chosen_cells", "chosen_jobs", "read_count"]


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
    with explaining(where) as chosen:
        condition = parse_expression(where)
        if problems := study.scenario.vocabulary().problems(condition):
            raise InputError("; ".join(problems))
        chosen += [job for job in study.jobs if is_true(condition, job.values)]
    return chosen
