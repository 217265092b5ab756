"""Bring in replicates that other software made."""

import os
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from simstudy import __version__
from simstudy.analysis.choices import check_name, split_names
from simstudy.analysis.importing import Columns, LongTable, long_table
from simstudy.analysis.summary.defining import Define, defined
from simstudy.api.results import Results
from simstudy.arguments import named
from simstudy.errors import InputError, StoreError
from simstudy.files.columns import source_of
from simstudy.files.tables import read_table
from simstudy.store.location import Location
from simstudy.store.manifest import Manifest
from simstudy.store.writer import StoreWriter


def summarize(
    data: pd.DataFrame | str | os.PathLike[str],
    *,
    estimate: Columns = None,
    truth: Columns | float | Sequence[float] | Mapping[str, float | str] = None,
    se: Columns = None,
    df: Columns | float | Sequence[float] | Mapping[str, float | str] = None,
    lower: Columns = None,
    upper: Columns = None,
    p_value: Columns = None,
    estimator: str | None = None,
    label: Columns = None,
    by: str | Sequence[str] = (),
    replicate: str | None = None,
    term: str | None = None,
    estimand: Columns = None,
    level: float = 0.95,
    reference: str | None = None,
    define: Define = None,
    out: Location | None = None,
    overwrite: bool = False,
) -> Results:
    """Make a store from a table of replicates, long or wide.

    A long table has a row for each replicate of each estimator. For a wide one, give a list of
    columns, one for each estimator, in which None stands for one that it lacks.

    Parameters
    ----------
    data
        A DataFrame, or a CSV, xlsx, Stata or Parquet file.
    estimate, se, lower, upper, p_value
        Columns. A row without a finite estimate is a failed fit. Where there are no limits, the
        interval and the p-value follow from ``se``. A study of tests needs only ``p_value``.
    truth
        A number, or a column, which may vary from row to row; or one for each term, as in
        ``{"slope": 0.5, "variance": 2}``.
    df
        Degrees of freedom, given as the truth is, for t intervals in place of normal ones.
    estimator, label
        The column that names the method; or else what to call each column of estimates.
    by
        The columns that are the design's factors.
    replicate
        The column that identifies a data set within a cell. Without it, estimators are paired by
        the order of their rows.
    term, estimand
        The column that names each row's estimand; or else the name of the one estimand
        (``theta`` by default), or of each column's.
    level
        Of the intervals.
    reference
        The estimator that relative precision is measured against; by default the first.
    define
        Measures of your own, as in ``{"size": "mean(p_value < 0.01)"}``. The store keeps them.
    out, overwrite
        The store, temporary if None, and whether to replace one that exists.
    """
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1, as 0.95 does, not {level:g}")
    is_frame = isinstance(data, pd.DataFrame)
    frame = data if isinstance(data, pd.DataFrame) else read_table(data)
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p_value": p_value}
    numbers = {"truth": _as_texts(truth), "df": _as_texts(df)}
    given = {**columns, **numbers, "label": label, "estimand": estimand}
    keys = {"estimator": estimator, "replicate": replicate, "term": term}
    by = split_names(by, frame.columns)
    table = long_table(frame, given, level, by=by, **keys)
    if reference is not None:
        check_name("reference estimator", reference, table.estimators.names)
    arguments = {**given, **keys, "by": by or None, "reference": reference}
    arguments |= {"level": level} if level != 0.95 else {}
    manifest = Manifest(
        name="replicates" if is_frame else Path(source_of(frame)).stem,
        origin=None if is_frame else str(data),
        level=level,
        reference=reference,
        process={role: _in_lines(each) for role, each in arguments.items() if each is not None},
        versions=[{"simstudy": __version__}],
        factors={name: key.labels for name, key in table.factors.items()},
        terms=table.terms.names,
        estimators=table.estimator_records(),
        cells=table.cell_records(),
    )
    manifest.measures = defined(manifest, (), define)
    if out is not None:
        return _write(table, manifest, out, overwrite)
    folder = tempfile.TemporaryDirectory(prefix="simstudy-")
    results = _write(table, manifest, folder.name, overwrite)
    weakref.finalize(results.store, folder.cleanup)
    return results


def _as_texts(given: object) -> object:
    """A value for each term as the command takes it, which is how the store records it."""
    return [f"{k}={v}" for k, v in given.items()] if isinstance(given, Mapping) else given


def _in_lines(given: object) -> str:
    several = given if isinstance(given, list | tuple) else [given]
    return "\n".join("-" if each is None else str(each) for each in several)


def _write(table: LongTable, manifest: Manifest, out: Location, overwrite: bool) -> Results:
    with StoreWriter(out, overwrite=overwrite) as writer:
        if writer.existing and not overwrite:
            raise StoreError(
                f"{writer.files.location} already holds the study '{writer.existing.name}'; "
                f"choose another name, or replace it with {named('overwrite', True)}"
            )
        writer.write_manifest(manifest)
        for cell, label, replicates in table.replicates():
            writer.append(cell, label, replicates)
        results = Results(out)
        writer.write_summary(results.summary)
    return results
