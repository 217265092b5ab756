"""`simstudy.run`: running a study, or what its store lacks of it."""

import warnings
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any

from simstudy.api.results import Results
from simstudy.api.scenarios import load_study
from simstudy.api.selection import chosen_jobs, read_count
from simstudy.api.session import (
    open_session,
    read_overwrite_policy,
    read_part,
    read_resources,
    refuse_precision_in_a_part,
)
from simstudy.arguments import named
from simstudy.errors import InputError
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import Study
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.location import Location

if TYPE_CHECKING:
    from distributed import Client

Replicates = int | Callable[[Mapping[str, Any]], int] | None


def run(
    scenario: ScenarioSource,
    out: Location | None = None,
    *,
    replicates: Replicates = None,
    where: str | None = None,
    mcse: Mapping[str, float] | None = None,
    recompute: str | Collection[str] = (),
    keep_results: str | Collection[str] = (),
    overwrite: bool = False,
    part: str | tuple[int, int] | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
) -> Results:
    """Run a study, or whatever its store still lacks of it.

    Parameters
    ----------
    scenario
        A path, a bundled name or a mapping.
    out
        The store, as a path or an fsspec URL. Without one, a temporary store lasts as long as
        the result does.
    replicates
        In place of the scenario's number; or a function from a cell's levels to its number.
    where
        A condition that chooses cells, such as ``"n == 100"``.
    mcse
        Monte Carlo errors to reach, such as ``{"coverage": 0.002}``. Each cell then gets the
        replicates that it needs, up to ``replicates``; a warning names those that hit that cap.
    recompute
        Labels of estimators whose stored results are to be replaced.
    keep_results
        Labels of your own estimators whose stored results still hold although their code has
        changed, or "data" for your data function.
    overwrite
        Start the store afresh if the scenario no longer fits it.
    part
        Run only one of several independent shares of the study, such as ``"3/10"`` or ``(3, 10)``,
        into a store of its own. `simstudy.merge` joins them.
    workers, client, scheduler, cluster
        At most one of: the number of processes on this machine (by default one a core), a Dask
        client, a Dask scheduler's address, or a batch system ("slurm", "pbs", "sge" or "lsf").
    progress
        Whether to report on standard error; by default only in a terminal or a notebook.

    Raises
    ------
    InputError
        With every problem of the scenario, before any work starts.
    StoreError
        If the store is in use, or holds other data sets or a changed estimator.
    RunError
        If an estimator fails on all of its first replicates, or the workers cannot be used.
    """
    resources = read_resources(workers, client, scheduler, cluster)
    policy = read_overwrite_policy(recompute, keep_results, overwrite, where)
    if (share := read_part(part)) and out is None:
        raise InputError(f"a part is of use only in a store that is kept: give {named('out')}")
    if mcse is not None:
        refuse_precision_in_a_part(share)
        options = {"out": out, "where": where, "progress": progress, **vars(policy)}
        return _run_to_precision(scenario, mcse, cap=replicates, **options, **vars(resources))
    study = load_study(scenario)
    wanted = _wanted(study, replicates, where)
    with open_session(study.scenario, resources, progress) as session:
        return session.run(study, out, wanted, policy=policy, part=share)


def _run_to_precision(scenario: ScenarioSource, mcse: object, **options: Any) -> Results:
    from simstudy.api.planning import run_to_precision  # A plain run needs none of its imports.

    if not isinstance(mcse, Mapping):
        raise InputError(f"mcse maps measures to errors, as in {{'coverage': 0.002}}, not {mcse!r}")
    results, met, notes = run_to_precision(scenario, mcse, **options)
    if not met:
        warnings.warn("\n".join(notes), stacklevel=3)
    return results


def _wanted(study: Study, replicates: Replicates, where: str | None) -> Callable[[Job], int]:
    chosen = set(chosen_jobs(study, where))
    if callable(replicates):
        counts = {job: read_count(replicates(job.levels), "replicates", least=0) for job in chosen}
        return lambda job: counts.get(job, 0)
    count = (
        study.scenario.replicates if replicates is None else read_count(replicates, "replicates")
    )
    return lambda job: count if job in chosen else 0
