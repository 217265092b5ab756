"""Find the sample size, or another factor's value, at which a measure reaches a target."""

from typing import Any

from simstudy.analysis.choices import Names
from simstudy.analysis.planning.goals import Solutions
from simstudy.analysis.planning.trials import Problem, cases_to_search
from simstudy.api.scenarios import load_study
from simstudy.api.selection import chosen_jobs, read_count
from simstudy.api.session import open_session, read_resources
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.reader import Store

_FEWEST_REPLICATES = 100


def solve(
    scenario: ScenarioSource,
    *,
    factor: str = "n",
    until: str,
    estimator: Names = None,
    term: str | None = None,
    where: str | None = None,
    between: tuple[float, float] | None = None,
    step: float | None = None,
    replicates: int = 10_000,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
) -> Solutions:
    """Search by simulation, for each estimator and each combination of the other factors.

    Parameters
    ----------
    scenario
        A path, a bundled name or a mapping.
    factor
        A numeric factor, or a parameter that is a plain number. Its values start the search.
    until
        A measure and its target, as in ``power >= 0.8`` or ``ci_length <= 0.5``.
    estimator, term, where
        Search only for these estimators, this term, and the cells that meet this condition.
    between
        The range to search. By default the search widens by up to twelve doublings.
    step
        The answer is a multiple of it. It is 1 for a factor that must be whole.
    replicates
        In each of the three final runs of a search. They set the width of the interval.
    workers, client, scheduler, cluster, progress
        As for `simstudy.run`. All the runs of all the searches share one set of workers.

    Returns
    -------
    Solutions
        Its ``table`` gives each answer with a 95% Monte Carlo interval, or why there is none.
        Its ``notes`` name the fits that failed.
    """
    resources = read_resources(workers, client, scheduler, cluster)
    study = load_study(scenario)
    problem = Problem(study.scenario, factor, until, between, step)
    replicates = read_count(replicates, "replicates", least=_FEWEST_REPLICATES)
    cases = cases_to_search(study.scenario, chosen_jobs(study, where), factor, estimator, term)
    with open_session(study.scenario, resources, progress) as session:
        if not session.workforce.is_local:  # A search would take its failure for a bad value.
            session.workforce.start()

        def run(content: dict[str, Any], count: int) -> Store:
            trial = load_study(content, folder=study.scenario.folder)
            return session.run(trial, None, lambda job: count).store

        return problem.solve(cases, replicates, run)
