"""A study's measures as a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from simstudy.analysis.choices import Names
from simstudy.analysis.summary.defining import Define, defined_for
from simstudy.analysis.summary.selecting import chosen_summary
from simstudy.api.results import Results, as_results
from simstudy.api.selection import read_count
from simstudy.present.display import Display, check_style, read_style
from simstudy.present.pivot import USUAL, cube_frame
from simstudy.present.table import render_cube
from simstudy.present.writing.formats import WIDTH, check_format
from simstudy.scenario.specs import TableLook
from simstudy.store.location import Location


def table(
    results: Results | Location,
    *,
    measures: Names = None,
    define: Define = None,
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
    define
        Further measures, as in ``{"size": "mean(p_value < 0.01)"}``. The store is not changed.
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
        The estimator that relative precision, and ``reference(x)``, are measured against.
    trim, trim_iqr
        Leave out this share of the estimates from each tail, or those more than this many
        interquartile ranges from the median. They are counted in ``n_trimmed``.
    """
    results = as_results(results)
    cube = _chosen_cube(
        results,
        measures=measures,
        defined=defined_for(results.store, define),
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
    define: Define = None,
    rows: Names = None,
    columns: Names = None,
    mcse: bool | None = None,
    max_rows: int | None = None,
    width: int = WIDTH,
    digits: int | Mapping[str, int] | None = None,
    significant: int | Mapping[str, int] | None = None,
    percent: Names = None,
    scale: Mapping[str, float] | None = None,
    signed: Names = None,
    names: Mapping[str, str] | None = None,
    levels: Mapping[str, Mapping[Any, str]] | None = None,
    order: Sequence[Any] | None = None,
    outliers: Sequence[Mapping[str, Any]] | None = None,
    caption: str | None = None,
    label: str | None = None,
    bare: bool = False,
    marks: bool = True,
    **choices: Any,
) -> str:
    """The table as ``text``, ``csv``, ``markdown``, ``latex`` or ``html``.

    CSV is `table` written out. The other formats show a few measures by default, round each value
    by its MCSE, mark what needs care, and follow the scenario's ``display`` block.

    Parameters
    ----------
    max_rows
        0 for every row. By default text stops at 300, and other formats do not.
    width
        The columns that text may take.
    digits, significant
        Decimal places, or significant digits: for every measure, or by measure.
    percent, scale, signed
        Measures to show as percentages, numbers to multiply them by, and those that get a plus.
    names, levels
        What to call factors, estimators, terms and measures, and each factor's levels.
        Mathematics in LaTeX stands between dollar signs.
    order
        The levels of the rows' factors, row by row, in the order in which they are to stand.
    outliers
        Replicates to leave out, each rule as under ``published``.
    caption, label, bare
        A caption in place of the title, LaTeX's label, or the table with no title and no notes.
    marks
        Mark the values that need care.
    **choices
        The other options of `table`.
    """
    check_format(format)
    style: dict[str, Any] = {"digits": digits, "significant": significant, "percent": percent}
    style |= {"scale": scale, "signed": signed, "names": names, "levels": levels, "order": order}
    given = {"outliers": outliers, "caption": caption, "label": label, "bare": bare, "marks": marks}
    look, results = read_style(TableLook, style | given), as_results(results)
    store = results.store
    check_style(look, store.manifest, own := defined_for(store, define))
    usual = None if format == "csv" else [*USUAL, *store.manifest.measures, *own]
    return render_cube(
        _chosen_cube(
            results, measures=measures or usual, defined=own, outliers=look.outliers, **choices
        ),
        format,
        measures=measures,
        rows=rows,
        columns=columns,
        mcse=mcse,
        max_rows=max_rows,
        width=width,
        display=Display.of(store.manifest, look),
        look=look,
    )


def _chosen_cube(results: Results, *, replicates: int | None = None, **options: Any) -> xr.Dataset:
    count = None if replicates is None else read_count(replicates, "replicates")
    return chosen_summary(results.store, lambda: results.summary, replicates=count, **options)
