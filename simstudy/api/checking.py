"""`simstudy.check` and `simstudy.reproduce`: a run against claims, or against a paper's tables."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from simstudy.analysis.comparison.compare import compare_with_paper, read_paper
from simstudy.analysis.comparison.verdicts import Comparison
from simstudy.analysis.expectations import CheckResult, expectations_of, judge
from simstudy.analysis.summary.summary import stored_measures
from simstudy.api.comparison import compare
from simstudy.api.results import Results
from simstudy.api.run import run
from simstudy.api.scenarios import load, load_study
from simstudy.api.selection import chosen_cells, chosen_jobs, read_count
from simstudy.engine.reconcile.comparing import restored
from simstudy.errors import InputError
from simstudy.files.text import write_file
from simstudy.scenario.model import Scenario
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.layout import read_manifest
from simstudy.store.location import Location, open_files
from simstudy.store.manifest import Manifest
from simstudy.store.writer import StoreWriter

_LONGEST_CONDITION = 500
"""The longest condition on cells. Beyond it all are run, as an expression's size is limited."""


def check(
    scenario: ScenarioSource,
    *,
    replicates: int | None = None,
    where: str | None = None,
    seed: int | None = None,
    out: Location | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
) -> CheckResult:
    """Run the cells that a scenario's ``expect`` block concerns, and judge it.

    Parameters
    ----------
    scenario
        A path, a bundled name or a mapping.
    replicates
        By default the block's, or else the scenario's.
    where
        Judge only the cells that meet this condition.
    seed
        In place of the scenario's: a real fault fails on any seed, and a false alarm does not.
    out
        A store to keep the replicates in. Those that it already holds are not run again.
    workers, client, scheduler, cluster, progress
        As for `simstudy.run`.

    Returns
    -------
    CheckResult
        Its ``verdict`` is ``pass``, ``fail`` or ``inconclusive``, and its ``table`` has a row for
        each comparison. A failed expectation raises nothing.
    """
    study = load(scenario)
    spec = expectations_of(study)
    if replicates is None:
        replicates = spec.replicates or study.replicates
    replicates = read_count(replicates, "replicates", least=2)
    needed = _needed_cells(study, where)
    before = None if out is None else read_manifest(open_files(out))
    results = run(
        study if seed is None else amended(study, seed=seed),
        out=out,
        replicates=replicates,
        where=needed,
        workers=workers,
        client=client,
        scheduler=scheduler,
        cluster=cluster,
        progress=progress,
    )
    store = results.store
    try:
        cells, known = chosen_cells(store.manifest, where), stored_measures(store)
        result = judge(
            store, study, cells=cells, replicates=replicates, complete=not where, known=known
        )
    finally:
        if out is not None and before is not None and before.origin != study.origin:
            _restore_description(out, before)
    if study.origin is None:
        return result
    command = ["simstudy", "check", study.origin, "--replicates", str(replicates)]
    return replace(result, command=(*command, *(() if seed is None else ("--seed", str(seed)))))


def amended(study: Scenario, **sections: Any) -> Scenario:
    """The scenario, under the same name, with these sections in place of its own."""
    content = {key: own for key, own in study.to_mapping().items() if key.lower() not in sections}
    return replace(load(content | sections, folder=study.folder), name=study.name)


def _restore_description(out: Location, before: Manifest) -> None:
    """Restore a store's manifest, unless the check gave it other cells, estimators or terms."""
    with StoreWriter(out) as writer:
        if writer.existing and (manifest := restored(writer.existing, before)):
            writer.write_manifest(manifest)
            writer.write_summary(Results(out).summary)


def _needed_cells(study: Scenario, where: str | None) -> str | None:
    """A condition for the cells to run, or None for all of them."""
    own = dict.fromkeys(expectation.where for expectation in expectations_of(study).that)
    if where is not None or None in own:
        return where
    either = " or ".join(f"({condition})" for condition in own)
    return either if len(either) <= _LONGEST_CONDITION else None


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
    from simstudy.api.report import report
    from simstudy.present.findings import comparison_report

    for name, format in (("comparison.csv", "csv"), ("comparison.md", "markdown")):
        write_file(folder / name, comparison_report(comparison, format, every=True))
    report(results, folder / "report.html", comparison=comparison)
