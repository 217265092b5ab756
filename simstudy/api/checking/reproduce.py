"""Run a paper's scenario, and compare it with the tables that the paper printed."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simstudy.analysis.comparison.compare import compare_with_paper
from simstudy.analysis.comparison.figures import read_paper
from simstudy.analysis.comparison.result import Comparison
from simstudy.analysis.summary.summary import stored_measures
from simstudy.api.comparison import compare
from simstudy.api.results import Results
from simstudy.api.run import run
from simstudy.api.scenarios import load_study
from simstudy.api.selection import chosen_jobs, read_count
from simstudy.errors import InputError
from simstudy.files.output import write_file
from simstudy.scenario.sources import ScenarioSource

__all__ = ["compare", "reproduce"]


def reproduce(
    scenario: ScenarioSource,
    *,
    out: str | os.PathLike[str] | None = None,
    replicates: int | None = None,
    where: str | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run a scenario, and judge each figure of its ``published`` tables.

    Parameters
    ----------
    scenario
        A path, a bundled name or a mapping.
    out
        A folder for ``store.zarr``, ``comparison.csv``, ``comparison.md`` and ``report.html``.
        Replicates that the store already holds are not run again.
    replicates, where
        Use so many replicates of the cells that meet this condition, whatever the store holds.
    workers, client, scheduler, cluster, progress
        As for `simstudy.run`.

    Returns
    -------
    Comparison
        Its ``figures`` has a row and a verdict for each printed figure, and ``passed`` says that
        none differs. A difference raises nothing.
    """
    study = load_study(scenario)
    paper = read_paper(study.scenario)
    count = study.scenario.replicates if replicates is None else replicates
    count = read_count(count, "replicates", least=2)
    cells = {frozenset(job.levels.items()) for job in chosen_jobs(study, where)}

    def chosen(levels: Mapping[str, Any]) -> bool:
        return frozenset(levels.items()) in cells

    if not any(any(map(chosen, figure.cells)) for figure in paper.figures):
        raise InputError(f"no printed figure{f' meets {where!r}' if where else ' has a value'}")
    folder = None if out is None else _folder(out)
    results = run(
        study.scenario,
        out=folder and folder / "store.zarr",
        replicates=count,
        where=where,
        workers=workers,
        client=client,
        scheduler=scheduler,
        cluster=cluster,
        progress=progress,
    )
    comparison = compare_with_paper(
        results.store,
        paper,
        replicates=count,
        limits=study.scenario.replicate_limits,
        chosen=chosen,
        known=stored_measures(results.store),
    )
    if comparison is None:
        raise InputError("the scenario runs no estimator in a cell where the paper prints it")
    if folder:
        _save(results, comparison, folder)
    return comparison


def _folder(out: str | os.PathLike[str]) -> Path:
    folder = Path(out).expanduser()
    if "://" in os.fspath(out) or folder.is_file() or (folder / "zarr.json").is_file():
        raise InputError(f"{os.fspath(out)}: name a local folder, to hold the store and reports")
    return folder


def _save(results: Results, comparison: Comparison, folder: Path) -> None:
    from simstudy.api.showing.report import report
    from simstudy.present.findings.comparison import comparison_report

    for name, format in (("comparison.csv", "csv"), ("comparison.md", "markdown")):
        write_file(folder / name, comparison_report(comparison, format, every=True))
    report(results, folder / "report.html", comparison=comparison)
