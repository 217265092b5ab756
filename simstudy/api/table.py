"""A study's measures as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.analysis.choices import Names, chosen_names
from simstudy.analysis.summary.summary import summarise
from simstudy.api.results import Results, as_results
from simstudy.api.selection import chosen_cells, read_count
from simstudy.present.tables.frame import cube_frame
from simstudy.present.tables.table import render_cube
from simstudy.present.writing.formats import WIDTH, check_format
from simstudy.store.location import Location
from simstudy.store.manifest import Manifest


def table(
    results: Results | Location,
    *,
    measures: Names = None,
    rows: Names = None,
    columns: Names = None,
    where: str | None = None,
    estimators: Names = None,
    terms: Names = None,
    mcse: bool = True,
    replicates: int | None = None,
    reference: str | None = None,
    trim: float | None = None,
    trim_iqr: float | None = None,
) -> pd.DataFrame:
    """The measures at full precision: by default a row for each cell, estimator and term.

    Parameters
    ----------
    results
        What `simstudy.run` returned, or a store's path.
    measures
        By default, all that have a value.
    rows, columns
        Factors, ``estimator``, ``term`` and ``measure``, outermost first. If only one side is
        given, the rest go to the other; the measure goes to the columns unless it is named.
    where
        A condition on factors and parameters, such as ``"n == 100 and kappa > 0.1"``.
    estimators, terms
        Show only these.
    mcse
        Follow each measure by ``<measure>_mcse``.
    replicates
        Use only the first so many of each cell.
    reference
        The estimator that relative precision is measured against.
    trim, trim_iqr
        Leave out this share of the estimates from each tail, or those more than this many
        interquartile ranges from the median. They are counted in ``n_trimmed``.
    """
    cube = _chosen_cube(
        results,
        where=where,
        estimators=estimators,
        terms=terms,
        replicates=replicates,
        reference=reference,
        trim=trim,
        trim_iqr=trim_iqr,
    )
    return cube_frame(cube, measures=measures, rows=rows, columns=columns, mcse=mcse)


def render(
    results: Results | Location,
    format: str = "text",
    *,
    measures: Names = None,
    rows: Names = None,
    columns: Names = None,
    mcse: bool | None = None,
    max_rows: int | None = None,
    width: int = WIDTH,
    **choices: Any,
) -> str:
    """The table as ``text``, ``csv``, ``markdown``, ``latex`` or ``html``.

    CSV is `table` written out. The other formats round each value by its MCSE, mark what needs
    care, and by default show a few measures and no MCSEs.

    Parameters
    ----------
    max_rows
        0 for every row. By default text stops at 300, and other formats do not.
    width
        The columns that text may take.
    **choices
        The other options of `table`.
    """
    check_format(format)
    return render_cube(
        _chosen_cube(results, **choices),
        format,
        measures=measures,
        rows=rows,
        columns=columns,
        mcse=mcse,
        max_rows=max_rows,
        width=width,
    )


def _chosen_cube(
    source: Results | Location,
    *,
    where: str | None = None,
    estimators: Names = None,
    terms: Names = None,
    **options: Any,
) -> xr.Dataset:
    """The summary, where ``n_ok`` is NaN for whatever is not to be shown."""
    results = as_results(source)
    manifest = results.store.manifest
    chosen = {
        "estimator": chosen_names("estimator", estimators, manifest.labels),
        "term": chosen_names("term", terms, manifest.terms),
    }
    cells = None if where is None else chosen_cells(manifest, where)
    if options.get("replicates") is not None:
        options["replicates"] = read_count(options["replicates"], "replicates")
    if any(value is not None for value in options.values()):
        cube = summarise(results.store, cells=cells, **options)
    else:
        cube = results.summary if cells is None else _only(results.summary, manifest, cells)
    # The reference stays in the cube, since relative precision is unstable where it is.
    hidden = [cube.attrs["reference"]] * (cube.attrs["reference"] not in chosen["estimator"])
    cube = cube.sel(estimator=chosen["estimator"] + hidden, term=chosen["term"])
    return cube.assign(n_ok=cube["n_ok"].where(~cube["estimator"].isin(hidden)))


def _only(cube: xr.Dataset, manifest: Manifest, cells: Sequence[int]) -> xr.Dataset:
    keep = np.zeros(cube["n_ok"].shape, dtype=bool)
    levels = {name: [manifest.cells[i].levels[name] for i in cells] for name in manifest.factors}
    keep[tuple(cube.indexes[name].get_indexer(each) for name, each in levels.items())] = True
    return cube.assign(n_ok=cube["n_ok"].where(keep))
