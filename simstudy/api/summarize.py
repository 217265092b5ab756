"""Bring in replicates that other software made."""

import math
import os
import tempfile
import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy import __version__
from simstudy.analysis.choices import check_name, split_names
from simstudy.api.results import Results
from simstudy.errors import InputError, StoreError, suggest
from simstudy.files.columns import matching_columns, numeric_column, place, source_of
from simstudy.files.tables import read_table
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.store.importing import Key, LongTable
from simstudy.store.location import Location
from simstudy.store.manifest import Manifest
from simstudy.store.writer import StoreWriter


def summarize(
    data: pd.DataFrame | str | os.PathLike[str],
    *,
    estimate: str,
    truth: float | str,
    se: str | None = None,
    df: float | str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    p_value: str | None = None,
    estimator: str | None = None,
    by: str | Sequence[str] = (),
    replicate: str | None = None,
    term: str | None = None,
    estimand: str = "theta",
    level: float = 0.95,
    reference: str | None = None,
    out: Location | None = None,
    overwrite: bool = False,
) -> Results:
    """Make a store from a table with one row for each replicate of each estimator.

    Parameters
    ----------
    data
        A DataFrame, or a CSV, xlsx, Stata or Parquet file.
    estimate, se, lower, upper, p_value
        Columns. A row without a finite estimate is a failed fit. Without ``lower`` and ``upper``,
        intervals are estimate ± quantile × ``se``.
    truth
        A number, or a column, which may vary from row to row.
    df
        Degrees of freedom, as a number or a column, for t intervals in place of normal ones.
    estimator, by
        The column that names the method, and those that are the design's factors.
    replicate
        The column that identifies a data set within a cell. Without it, estimators are paired by
        the order of their rows.
    term, estimand
        The column that names each row's estimand if there are several; or else the one's name.
    level
        Of the intervals.
    reference
        The estimator that relative precision is measured against; by default the first, sorted.
    out, overwrite
        The store, temporary if None, and whether to replace one that exists.
    """
    if not 0 < level < 1:
        raise InputError(f"the level must lie between 0 and 1, as 0.95 does, not {level:g}")
    is_frame = isinstance(data, pd.DataFrame)
    frame = data if isinstance(data, pd.DataFrame) else read_table(data)
    if frame.empty:
        raise InputError("the data have no rows")
    columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "p_value": p_value}
    by = split_names(by, frame.columns)
    table = LongTable(
        frame,
        _values(frame, columns, truth, df, level),
        by=by,
        estimators=Key.of(frame, estimator, default=estimate),
        terms=Key.of(frame, term, default=estimand),
        replicate=replicate,
    )
    if reference is not None:
        check_name("reference estimator", reference, table.estimators.names)
    roles = {"truth": truth, "df": df, "estimator": estimator, "replicate": replicate, "term": term}
    roles |= {"by": "\n".join(by) or None, "reference": reference}
    roles |= {"level": level} if level != 0.95 else {}
    roles |= {"estimand": estimand} if estimand != "theta" else {}
    manifest = Manifest(
        name="replicates" if is_frame else Path(source_of(frame)).stem,
        origin=None if is_frame else str(data),
        level=level,
        reference=reference,
        process={role: str(name) for role, name in (columns | roles).items() if name is not None},
        versions=[{"simstudy": __version__}],
        factors={name: key.labels for name, key in table.factors.items()},
        terms=table.terms.names,
        estimators=table.estimator_records(),
        cells=table.cell_records(),
    )
    if out is not None:
        return _write(table, manifest, out, overwrite)
    folder = tempfile.TemporaryDirectory(prefix="simstudy-")
    results = _write(table, manifest, folder.name, overwrite)
    weakref.finalize(results.store, folder.cleanup)
    return results


def _write(table: LongTable, manifest: Manifest, out: Location, overwrite: bool) -> Results:
    with StoreWriter(out) as writer:
        if writer.existing and not overwrite:
            raise StoreError(
                f"{writer.files.location} already holds the study '{writer.existing.name}'; "
                "choose another name, or replace it with --overwrite"
            )
        writer.write_manifest(manifest)
        for cell, label, replicates in table.replicates():
            writer.append(cell, label, replicates)
        results = Results(out)
        writer.write_summary(results.summary)
    return results


def _values(
    frame: pd.DataFrame,
    columns: Mapping[str, str | None],
    truth: float | str,
    df: float | str | None,
    level: float,
) -> dict[str, Floats]:
    """Each quantity that the store will hold, for every row."""
    values = {role: numeric_column(frame, name) for role, name in columns.items() if name}
    if "estimate" not in values:
        raise InputError("name the column that holds the estimates")
    if ("lower" in values) != ("upper" in values):
        raise InputError("give the columns of both limits, lower and upper, or of neither")
    if df is not None and ("se" not in values or "lower" in values):
        raise InputError("df is for intervals made from the standard errors: give se and no limits")
    values["truth"] = _number_or_column(frame, truth, "truth")

    def refuse(is_wrong: Booleans, cause: str) -> None:
        if len(rows := np.flatnonzero(is_wrong & np.isfinite(values["estimate"]))):
            raise InputError(f"{place(frame, rows[0])}: {cause}")

    refuse(~np.isfinite(values["truth"]), f"the truth, '{truth}', is missing or infinite")
    if "se" in values:
        refuse(values["se"] < 0, f"the standard error '{columns['se']}' is negative")
    if "p_value" in values:
        is_wrong = np.abs(values["p_value"] - 0.5) > 0.5
        refuse(is_wrong, f"the p-value '{columns['p_value']}' is not between 0 and 1")
    if "lower" in values:
        cause = f"the lower limit '{columns['lower']}' is above the upper, '{columns['upper']}'"
        refuse(values["lower"] > values["upper"], cause)
    elif "se" in values:
        from scipy.special import stdtrit

        degrees = np.array(math.inf) if df is None else _number_or_column(frame, df, "df")
        refuse(degrees <= 0, f"the degrees of freedom, '{df}', are not positive")
        with np.errstate(invalid="ignore"):
            margin = stdtrit(degrees, (1 + level) / 2) * values["se"]
            values |= {"lower": values["estimate"] - margin, "upper": values["estimate"] + margin}
    return values


def _number_or_column(frame: pd.DataFrame, given: float | str, role: str) -> Floats:
    if isinstance(given, str) and matching_columns(frame, given):
        return numeric_column(frame, given)
    try:
        return np.full(len(frame), float(given))
    except ValueError:
        hint = suggest(str(given), map(str, frame.columns))
        raise InputError(
            f"{source_of(frame)}: the {role} '{given}' is neither a number nor a column{hint}"
        ) from None
