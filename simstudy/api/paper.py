"""Every table and figure that a scenario lists, rebuilt by one command."""

import os
from pathlib import Path
from typing import Any

from simstudy.api.plot import plot
from simstudy.api.results import Results, as_results
from simstudy.api.run import run
from simstudy.api.scenarios import load
from simstudy.api.table import render
from simstudy.errors import InputError
from simstudy.files.text import write_file
from simstudy.present.display import stored_display
from simstudy.scenario.sections.reporting import TABLE_FORMATS, check_file_name
from simstudy.scenario.sources import ScenarioSource
from simstudy.scenario.specs import DisplaySpec
from simstudy.store.location import Location

_FOR_TABLES = ("digits", "significant", "signed")


def paper(
    study: ScenarioSource | Results,
    out: str | os.PathLike[str],
    *,
    store: Location | None = None,
    replicates: int | None = None,
    workers: int | None = None,
    client: Any = None,
    scheduler: str | None = None,
    cluster: str | None = None,
    progress: bool | None = None,
) -> list[Path]:
    """Write the ``tables`` and ``plots`` of a ``display`` block, and return their paths.

    Parameters
    ----------
    study
        A scenario, of which whatever the store still lacks is run first. Or a store, or the results
        of a run, in which case nothing is run.
    out
        The folder to write in.
    store
        The scenario's store; by default ``store.zarr`` in that folder.
    replicates, workers, client, scheduler, cluster, progress
        As for `simstudy.run`.
    """
    folder = Path(out).expanduser()
    if "://" in os.fspath(out) or folder.is_file() or (folder / "zarr.json").is_file():
        raise InputError(f"{os.fspath(out)}: name a local folder, to hold the tables and figures")
    if isinstance(study, Results) or _is_store(study):
        if store is not None or replicates is not None:
            raise InputError("store and replicates are for a scenario, and this is already a store")
        results = as_results(study)  # type: ignore[arg-type]
        display = _with_exhibits(stored_display(results.store.manifest), results.location)
    else:
        scenario = load(study)
        display = _with_exhibits(scenario.spec.display, scenario.name)
        resources = {
            "workers": workers,
            "client": client,
            "scheduler": scheduler,
            "cluster": cluster,
        }
        location = store or folder / "store.zarr"
        results = run(scenario, location, replicates=replicates, progress=progress, **resources)
    for name, exhibit in (*display.tables.items(), *display.plots.items()):
        options, path = exhibit.model_dump(exclude_unset=True), folder / check_file_name(name)
        try:
            if path.suffix.lower() in TABLE_FORMATS:
                text = render(results, TABLE_FORMATS[path.suffix.lower()], max_rows=0, **options)
                write_file(path, text)
            else:
                plot(
                    results, out=path, **{k: v for k, v in options.items() if k not in _FOR_TABLES}
                )
        except InputError as error:
            raise InputError(f"display: {name}: {error}") from None
    return [folder / name for name in (*display.tables, *display.plots)]


def _is_store(study: object) -> bool:
    if not isinstance(study, str | os.PathLike):
        return False
    return "://" in os.fspath(study) or (Path(study).expanduser() / "replicates").is_dir()


def _with_exhibits(display: DisplaySpec | None, name: str) -> DisplaySpec:
    if display is None or not (display.tables or display.plots):
        raise InputError(
            f"{name} lists no table or plot; add one, as in "
            "'display: {tables: {table1.tex: {measures: [bias, sd]}}}'"
        )
    return display
