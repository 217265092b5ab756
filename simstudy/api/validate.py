"""`simstudy.validate`: checking a scenario, and estimating its cost."""

from simstudy.api.scenarios import load_study
from simstudy.api.selection import read_count
from simstudy.engine.cost import Cost, estimate_cost
from simstudy.scenario.sources import ScenarioSource


def validate(scenario: ScenarioSource, *, replicates: int | None = None) -> Cost:
    """Check a scenario, and time a few replicates of a few cells. Nothing is written.

    Raises
    ------
    InputError
        With every problem, each with its file, line and cause.
    """
    study = load_study(scenario)
    count = study.scenario.replicates if replicates is None else replicates
    return estimate_cost(study, read_count(count, "replicates"))
