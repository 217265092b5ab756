"""Running until a precision is reached, and `simstudy.solve`, which finds a factor's value."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from simstudy.analysis.choices import Names
from simstudy.analysis.planning.goals import Problem, Solutions, cases_to_search
from simstudy.analysis.planning.rounds import DEFAULT_CAP, Rounds, Targets
from simstudy.api.results import Results
from simstudy.api.scenarios import load_study, read
from simstudy.api.selection import chosen_jobs, read_count
from simstudy.api.session import open_session, read_overwrite_policy, read_resources
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import prepare
from simstudy.language.conditions import describe
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.location import Location
from simstudy.store.reader import Store
from simstudy.worker.isolation import isolating_line_functions


class Precision(NamedTuple):
    """The outcome of a run to a precision.

    ``notes`` give the replicates used, then each cell that the cap left short of a target.
    """

    results: Results
    met: bool
    notes: list[str]


def run_to_precision(
    scenario: ScenarioSource,
    targets: Targets,
    *,
    cap: Any = None,
    out: Location | None = None,
    where: str | None = None,
    recompute: str | Collection[str] = (),
    keep_results: str | Collection[str] = (),
    overwrite: bool = False,
    progress: bool | None = None,
    **resources: Any,
) -> Precision:
    """Run in rounds, until every estimator's MCSEs meet ``targets`` or a cell has ``cap``.

    The other arguments are those of `simstudy.run`.
    """
    chosen = read_resources(**resources)
    policy = read_overwrite_policy(recompute, keep_results, overwrite, where)
    study = load_study(scenario)
    most = DEFAULT_CAP if cap is None else read_count(cap, "replicates")
    rounds = Rounds(chosen_jobs(study, where), targets, most, study.scenario.measures)
    with open_session(study.scenario, chosen, progress) as session:
        results = session.run(study, out, rounds.size, again=rounds.grow, policy=policy)
    return Precision(results, rounds.met, rounds.notes())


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
    jobs = list(chosen_jobs(study, where))
    cases = cases_to_search(study.scenario, jobs, factor, estimator, term)
    # A search keeps the fixed draws of the first cell that it starts from.
    starts: dict[frozenset[Any], Job] = {}
    for job in jobs:
        starts.setdefault(_others(job.levels, factor), job)
    with open_session(study.scenario, resources, progress) as session:
        if not session.workforce.is_local:  # A search would take its failure for a bad value.
            session.workforce.start()

        def run(content: dict[str, Any], count: int) -> Store:
            varied, problems = read(content, folder=study.scenario.folder)
            if varied.recipe.has_fixed_draws and varied.cells:
                start = starts[_others(varied.cells[0].levels, factor)]
                stream = study.generator.stream_name(start.values)
                varied = replace(varied, recipe=replace(varied.recipe, fixed_stream=stream))
            with isolating_line_functions():
                trial = prepare(varied, problems)
            return session.run(trial, None, lambda job: count).store

        solutions = problem.solve(cases, replicates, run)
    if study.scenario.recipe.has_fixed_draws:
        levels = dict.fromkeys(job.levels.get(factor) for job in starts.values())
        at = " or ".join(describe({factor: level}) for level in levels if level is not None)
        solutions.notes.append(
            f"The answer is for the scenario's own fixed draws{at and f' at {at}'}. "
            "Another seed gives others, and so another answer."
        )
    return solutions


def _others(levels: Mapping[str, Any], factor: str) -> frozenset[Any]:
    return frozenset(item for item in levels.items() if item[0] != factor)
