"""Writing a table as CSV, Parquet or Stata, a batch of rows at a time."""

import contextlib
import gzip
import os
import re
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate, count
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError

if TYPE_CHECKING:
    import pandas

_DOUBLE, _LONG = 65526, 65528
_MISSING_DOUBLE, _MISSING_LONG = 2.0**1023, 2147483621
_LARGEST = np.nextafter(_MISSING_DOUBLE, 0)
_LONGEST_NAME = 32
_NAME_BYTES, _FORMAT_BYTES, _LABEL_BYTES = 129, 57, 321
_RESERVED = re.compile(r"byte|double|float|if|in|int|long|str[0-9]+|strL|using|with|[_0-9].*|")


def write_stata(
    file: IO[bytes],
    columns: Mapping[str, type | Sequence[str]],
    batches: Iterable[Sequence[np.ndarray]],
) -> None:
    """Write a Stata file, with text as labelled integers, which commands such as reshape need.

    Stata has no infinity, so its largest number stands for that.
    """
    names = _legal_names(columns)
    labels = {n: k for n, k in zip(names, columns.values(), strict=True) if not isinstance(k, type)}
    record = np.dtype([(name, "<i4" if name in labels else "<f8") for name in names])
    places = [0]

    def section(tag: str, content: bytes = b"") -> None:
        places.append(file.tell())
        file.write(_tagged(tag, content))

    file.write(_header(len(names), 0))
    section("map", bytes(14 * 8))
    section(
        "variable_types",
        np.where([n in labels for n in names], _LONG, _DOUBLE).astype("<u2").tobytes(),
    )
    section("varnames", _padded(names, _NAME_BYTES))
    section("sortlist", bytes(2 * len(names) + 2))
    section("formats", _padded(["%12.0g"] * len(names), _FORMAT_BYTES))
    section("value_label_names", _padded([n * (n in labels) for n in names], _NAME_BYTES))
    section("variable_labels", _padded([name[:80] for name in columns], _LABEL_BYTES))
    section("characteristics")
    places.append(file.tell())
    file.write(b"<data>")
    total = 0
    for rows in batches:
        table = np.empty(len(rows[0]), record)
        for name, values in zip(names, rows, strict=True):
            if name in labels:
                table[name] = np.where(values < 0, _MISSING_LONG, values.astype("<i4") + 1)
            else:
                table[name] = np.nan_to_num(
                    np.clip(values, -_LARGEST, _LARGEST), nan=_MISSING_DOUBLE
                )
        file.write(table.tobytes())
        total += len(table)
    file.write(b"</data>")
    section("strls")
    section("value_labels", b"".join(_value_labels(*each) for each in labels.items()))
    places.append(file.tell())
    file.write(b"</stata_dta>")
    places.append(file.tell())
    file.seek(0)
    file.write(_header(len(names), total) + _tagged("map", struct.pack("<14Q", *places)))


def _header(columns: int, rows: int) -> bytes:
    parts = {
        "release": b"118",
        "byteorder": b"LSF",
        "K": struct.pack("<H", columns),
        "N": struct.pack("<Q", rows),
        "label": bytes(2),
        "timestamp": bytes(1),
    }
    return b"<stata_dta>" + _tagged("header", b"".join(_tagged(*part) for part in parts.items()))


def _value_labels(name: str, labels: Sequence[str]) -> bytes:
    texts = [label.encode(errors="replace") + b"\0" for label in labels]
    *starts, length = accumulate(map(len, texts), initial=0)
    numbers = [len(texts), length, *starts, *range(1, len(texts) + 1)]
    table = np.array(numbers, "<i4").tobytes() + b"".join(texts)
    return _tagged("lbl", struct.pack("<i", len(table)) + _padded([name], _NAME_BYTES + 3) + table)


def _legal_names(given: Iterable[str]) -> list[str]:
    names: list[str] = []
    for name in (re.sub(r"\W", "_", name) for name in given):
        name = f"v_{name}" if _RESERVED.fullmatch(name) else name
        endings = (f"_{number}" if number > 1 else "" for number in count(1))
        choices = (name[: _LONGEST_NAME - len(ending)] + ending for ending in endings)
        names.append(next(choice for choice in choices if choice not in names))
    return names


def _tagged(tag: str, content: bytes) -> bytes:
    return f"<{tag}>".encode() + content + f"</{tag}>".encode()


def _padded(texts: Iterable[str], width: int) -> bytes:
    return b"".join(text.encode(errors="replace").ljust(width, b"\0") for text in texts)


Columns = Mapping[str, type[float] | type[int] | Sequence[str]]
"""Each column's kind: floats, whole numbers, or positions among labels, where -1 is missing."""
Rows = Sequence[np.ndarray]
"""A batch of rows, as an array for each column."""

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
    """Write a table atomically. ``csv_text`` makes a name or a label safe in CSV."""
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
