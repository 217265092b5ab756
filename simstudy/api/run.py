"""`simstudy.run`."""

import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from simstudy.api.results import Results
from simstudy.api.scenarios import load_study
from simstudy.api.selection import chosen_jobs, read_count
from simstudy.engine.runner import Resources, fill_store
from simstudy.engine.settings import Configuration
from simstudy.errors import InputError
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import Study
from simstudy.present.progress import progress_display
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.location import Location
from simstudy.store.writer import StoreWriter

if TYPE_CHECKING:
    from distributed import Client

MOST_WORKERS = 1024

Replicates = int | Callable[[Mapping[str, Any]], int] | None


def run(
    scenario: ScenarioSource,
    out: Location | None = None,
    *,
    replicates: Replicates = None,
    where: str | None = None,
    mcse: Mapping[str, float] | None = None,
    recompute: str | Collection[str] = (),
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
        If the store is in use, or holds another process or a changed estimator.
    RunError
        If an estimator fails on all of its first replicates, or the workers cannot be used.
    """
    resources = _resources(workers, client, scheduler, cluster)
    if mcse is not None:
        options = {"out": out, "where": where, "recompute": recompute, "progress": progress}
        return _run_to_precision(scenario, mcse, replicates, options | vars(resources))
    if recompute and where is not None:
        raise InputError("recompute replaces an estimator in every cell, so it takes no where")
    study = load_study(scenario)
    wanted = _wanted(study, replicates, where)
    configuration = Configuration(study.scenario.folder)
    temporary = Path(tempfile.mkdtemp(prefix="simstudy-")) if out is None else None
    location = temporary / "study.zarr" if temporary else out
    assert location is not None
    try:
        with (
            StoreWriter(location) as writer,
            progress_display(study.scenario.name, progress) as display,
        ):
            fill_store(
                study,
                writer,
                wanted=wanted,
                recompute=[recompute] if isinstance(recompute, str) else recompute,
                resources=resources,
                configuration=configuration,
                progress=display,
            )
            display.say("summarising")
            results = Results(location, _workers=resources.local_workers(configuration))
            if writer.cube_is_stale and not temporary:
                writer.write_summary(results.summary)
    except BaseException:
        if temporary:
            shutil.rmtree(temporary, ignore_errors=True)
        raise
    if temporary:  # Lazy replicates hold the store, and may outlive the results.
        weakref.finalize(results.store, shutil.rmtree, temporary, ignore_errors=True)
    return results


def _run_to_precision(
    scenario: ScenarioSource, mcse: Mapping[str, float], cap: Replicates, options: dict[str, Any]
) -> Results:
    from simstudy.api.precision import run_to_precision  # It calls `run`, round by round.

    if not isinstance(mcse, Mapping):
        raise InputError(f"mcse maps measures to errors, as in {{'coverage': 0.002}}, not {mcse!r}")
    most = None if cap is None else read_count(cap, "replicates")
    results, met, notes = run_to_precision(scenario, mcse, cap=most, **options)
    if not met:
        warnings.warn("\n".join(notes), stacklevel=3)
    return results


def _resources(workers: int | None, client: Any, *others: str | None) -> Resources:
    if sum(choice is not None for choice in (workers, client, *others)) > 1:
        raise InputError("give only one of workers, client, scheduler and cluster")
    if client is not None and not hasattr(client, "submit"):
        raise InputError(f"client is a Dask Client, not {client!r:.60}")
    count = None if workers is None else read_count(workers, "workers", MOST_WORKERS)
    return Resources(count, client, *others)


def _wanted(study: Study, replicates: Replicates, where: str | None) -> Callable[[Job], int]:
    chosen = set(chosen_jobs(study, where))
    if callable(replicates):
        counts = {job: read_count(replicates(job.levels), "replicates", least=0) for job in chosen}
        return lambda job: counts.get(job, 0)
    count = (
        study.scenario.replicates if replicates is None else read_count(replicates, "replicates")
    )
    return lambda job: count if job in chosen else 0
