"""Writing a table as CSV, Parquet or Stata, a batch of rows at a time."""

import contextlib
import gzip
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError
from simstudy.files.stata import write_stata

if TYPE_CHECKING:
    import pandas

Columns = Mapping[str, type[float] | type[int] | Sequence[str]]
"""Each column's kind: floats, whole numbers, or positions among labels, where -1 is missing."""
Rows = Sequence[np.ndarray]
"""An array for each column."""

_ENDINGS = (".csv", ".csv.gz", ".parquet", ".dta")


def table_format(path: str | os.PathLike[str]) -> str:
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else repr(path)
    if "://" in name:
        raise InputError(f"{name}: a table is written to a file, and not to a URL")
    for ending in (ending for ending in _ENDINGS if name.lower().endswith(ending)):
        return ending
    raise InputError(f"{name}: the name must end in .csv, .csv.gz, .parquet or .dta (for Stata)")


def write_table(
    path: str | os.PathLike[str],
    columns: Columns,
    batches: Iterable[Rows],
    *,
    csv_text: Callable[[str], str],
) -> Path:
    """The file appears whole or not at all. ``csv_text`` makes a name or a label safe in CSV."""
    ending, target = table_format(path), Path(path).expanduser()
    partial = target.with_name(f"{target.name}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            if ending == ".dta":
                write_stata(file, columns, batches)
            elif ending == ".parquet":
                _write_arrow(file, "parquet", columns, batches, str)
            elif ending == ".csv":
                _write_arrow(file, "csv", columns, batches, csv_text)
            else:
                with gzip.GzipFile(target.stem, "wb", 1, file) as packed:
                    _write_arrow(packed, "csv", columns, batches, csv_text)
        partial.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    return target


def write_frame(
    path: str | os.PathLike[str], frame: "pandas.DataFrame", *, csv_text: Callable[[str], str]
) -> Path:
    columns: dict[str, Any] = {}
    rows = []
    for name, values in frame.items():
        if values.dtype.kind in "biuf":
            columns[str(name)] = float
            rows.append(values.to_numpy(float, na_value=np.nan))
        else:
            labelled = values.astype("category").cat
            columns[str(name)] = [str(label) for label in labelled.categories]
            rows.append(labelled.codes.to_numpy())
    return write_table(path, columns, [rows], csv_text=csv_text)


def _write_arrow(
    file: IO[bytes] | gzip.GzipFile,
    format: str,
    columns: Columns,
    batches: Iterable[Rows],
    text: Callable[[str], str],
) -> None:
    import pyarrow as pa
    from pyarrow import csv, parquet

    types: dict[object, Any] = {float: pa.float64(), int: pa.int64()}
    labels = {
        name: pa.array(list(map(text, kind)), pa.string())
        for name, kind in columns.items()
        if not isinstance(kind, type)
    }
    schema = pa.schema(
        (text(name), pa.string() if name in labels else types[kind])
        for name, kind in columns.items()
    )
    with (csv.CSVWriter if format == "csv" else parquet.ParquetWriter)(file, schema) as writer:
        for rows in batches:
            arrays = [
                labels[name].take(pa.array(values, mask=values < 0))
                if name in labels
                else pa.array(values, field.type, mask=np.isnan(values))
                for name, field, values in zip(columns, schema, rows, strict=True)
            ]
            writer.write_batch(pa.record_batch(arrays, schema=schema))
