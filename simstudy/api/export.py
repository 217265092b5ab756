"""`simstudy.export`: a store's replicates as one long table in a file."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from simstudy.analysis.choices import Names, chosen_names
from simstudy.api.results import Results, as_results
from simstudy.api.selection import chosen_cells
from simstudy.files.writing import Rows, table_format, write_table
from simstudy.present.writing.markup import csv_text
from simstudy.store.location import Location
from simstudy.store.long_form import LongForm

_MOST_DF_IN_STATA = 1e15
"""The most degrees of freedom written for Stata, whose t quantiles are missing beyond 2e17."""


def export(
    results: Results | Location,
    out: str | os.PathLike[str],
    *,
    where: str | None = None,
    estimators: Names = None,
    terms: Names = None,
) -> Path:
    """Write a row for each cell, estimator, term and replicate, and return the file's path.

    R's rsimsum and Stata's simsum read the file as it is. Memory does not grow with the store.

    Parameters
    ----------
    out
        A name that ends in ``.csv``, ``.csv.gz``, ``.parquet`` or ``.dta``.
    where
        A condition that chooses cells, such as ``"n == 100"``.
    estimators, terms
        Write only these.
    """
    is_stata = table_format(out) == ".dta"
    store = as_results(results).store
    table = LongForm(
        store,
        chosen_cells(store.manifest, where),
        chosen_names("estimator", estimators, store.manifest.labels),
        chosen_names("term", terms, store.manifest.terms),
    )
    batches: Iterable[Rows] = table.batches()
    if is_stata:
        batches = _with_finite_df(table.batches(), list(table.columns).index("df"))
    return write_table(out, table.columns, batches, csv_text=csv_text)


def _with_finite_df(batches: Iterable[list[np.ndarray]], position: int) -> Iterator[Rows]:
    for rows in batches:
        rows[position] = np.minimum(rows[position], _MOST_DF_IN_STATA)
        yield rows
