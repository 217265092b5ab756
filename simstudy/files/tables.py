"""A data file of any usual format as a DataFrame."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from simstudy.errors import InputError, suggest
from simstudy.files.columns import NUMBER, SOURCE, TEXT, VALUE_LABELS, lacks_label, lacks_number
from simstudy.files.layout import MOST_BYTES, check_bytes, check_shape, delimited_rows, text_table
from simstudy.files.text import decode

_UNREAD = {
    "an Excel 97 workbook": ".xls",
    "a binary Excel workbook": ".xlsb",
    "an OpenDocument spreadsheet": ".ods",
    "a Numbers spreadsheet": ".numbers",
    "an R object": ".rds .qs .fst",
    "an R workspace": ".rda .rdata",
    "an SPSS file": ".sav .zsav .por",
    "a SAS data set": ".sas7bdat",
    "a SAS transport file": ".xpt .xport",
    "a MATLAB file": ".mat",
    "an HDF5 file": ".h5 .hdf5",
    "a Python object": ".pkl .pickle .npy .npz",
    "an archive": ".zip .tar .tgz .7z .rar .zst",
    "JSON": ".json",
}
_PACKINGS: dict[str, tuple[bytes, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}


def read_table(path: str | os.PathLike[str], *, as_text: bool = False) -> pd.DataFrame:
    """Read delimited text, an xlsx workbook, or a Stata, Parquet or Feather file, packed or not.

    The index is each row's number in the file, so that a message can name it. A column of nothing
    but numbers and missing values is numeric; any other stays text, and
    `simstudy.files.columns.numeric_column` says what is wrong with it if it is used.

    Parameters
    ----------
    path
        The file. ``book.xlsx#Name`` chooses a sheet.
    as_text
        Keep every cell as it is printed, with decimal commas turned to points; an empty cell is "".
    """
    file, sheet = _split_sheet(Path(path).expanduser())
    name = str(file)
    data = _read_bytes(file)
    if data.startswith(b"PAR1"):
        frame = _from_typed(_read_parquet(data, name), as_text)
    elif data.startswith(b"ARROW1"):
        frame = _from_typed(_read_feather(data, name), as_text)
    elif data.startswith(b"<stata_dta>") or _suffix(file) == ".dta":
        frame = _from_typed(_read_stata(data, name), as_text)
    else:
        frame = _read_cells(data, name, sheet, as_text)
        frame = frame.astype(object) if as_text else _with_types(frame)
    if frame.empty:
        raise InputError(f"{name}: the table has no rows")
    frame.attrs[SOURCE] = name
    return frame


def _split_sheet(path: Path) -> tuple[Path, str | None]:
    book, mark, sheet = str(path).rpartition("#")
    if mark and book.lower().endswith((".xlsx", ".xlsm")):
        return Path(book), sheet
    return path, None


def _read_bytes(file: Path) -> bytes:
    name = str(file)
    try:
        check_bytes(file.stat().st_size, name)
        with file.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
    except FileNotFoundError:
        beside = [other.name for other in file.parent.glob(f"*{file.suffix}") if other.is_file()]
        raise InputError(f"{name}: there is no such file{suggest(file.name, beside)}") from None
    except OSError as error:
        raise InputError(f"{name}: cannot read the file: {error.strerror}") from None
    for kind, suffixes in _UNREAD.items():
        if _suffix(file) in suffixes.split():
            advice = "save the table as CSV, xlsx, Stata or Parquet"
            raise InputError(f"{name}: this is {kind}; {advice}")
    for packing, (start, unpack) in _PACKINGS.items():
        if re.match(start, data):
            with _reading(f"a {packing} file", name), unpack(io.BytesIO(data)) as unpacked:
                data = unpacked.read(MOST_BYTES + 1)
            break
    check_bytes(len(data), name)
    return data


def _suffix(file: Path) -> str:
    """The suffix of the table's format, ignoring any suffix of compression."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", file.name.lower())).suffix


@contextmanager
def _reading(kind: str, name: str) -> Iterator[None]:
    """Report as an `InputError` any of the errors that libraries raise for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name}: cannot read this as {kind}; is it damaged? ({error})") from None


def _read_cells(data: bytes, name: str, sheet: str | None, as_text: bool) -> pd.DataFrame:
    if not data.startswith(b"PK\x03\x04"):
        return text_table(delimited_rows(decode(data, name), name), name)
    from simstudy.files.workbook import workbook_rows

    with _reading("an xlsx workbook", name):
        rows = workbook_rows(data, name, sheet=sheet, as_shown=as_text)
    return text_table(rows, name)


def _read_parquet(data: bytes, name: str) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    with _reading("a Parquet file", name):
        file = ParquetFile(io.BytesIO(data))
        check_shape(file.metadata.num_rows, file.metadata.num_columns, name)
        frame = file.read().to_pandas()
    return frame.reset_index() if any(frame.index.names) else frame


def _read_feather(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow

    with _reading("a Feather file", name):
        file, batches, rows = pyarrow.ipc.open_file(data), [], 0
        for position in range(file.num_record_batches):
            batches.append(file.get_batch(position))
            rows += batches[-1].num_rows
            check_shape(rows, len(file.schema), name)
        frame = pyarrow.Table.from_batches(batches, file.schema).to_pandas()
    return frame.reset_index() if any(frame.index.names) else frame


def _read_stata(data: bytes, name: str) -> pd.DataFrame:
    """A Stata file's table. Labelled variables stay numbers, with their labels in ``attrs``."""
    with _reading("a Stata file", name), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with pd.read_stata(io.BytesIO(data), iterator=True, convert_categoricals=False) as reader:
            frame = reader.read()
            labels = reader.value_labels()
            # pandas has no public way to tell which set of labels a variable uses.
            sets = getattr(reader, "_lbllist", frame.columns)
    check_shape(len(frame), len(frame.columns), name)
    frame.attrs[VALUE_LABELS] = {
        column: {int(code): text for code, text in labels[key].items()}
        for column, key in zip(frame.columns, sets, strict=True)
        if key in labels
    }
    return frame


def _from_typed(frame: pd.DataFrame, as_text: bool) -> pd.DataFrame:
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    frame.columns = pd.Index([str(column).strip() for column in frame.columns])
    return frame.astype(TEXT).fillna("").astype(object) if as_text else frame


def _with_types(frame: pd.DataFrame) -> pd.DataFrame:
    columns = [_typed(cells) for _, cells in frame.items()]
    return pd.concat(columns, axis=1).set_axis(frame.columns, axis=1)


def _typed(cells: pd.Series) -> pd.Series:
    if cells.str.fullmatch(r"[+-]?[0-9]{1,18}").all():
        return cells.str.lstrip("+").astype("int64")
    number = cells.str.fullmatch(NUMBER)
    if (number | lacks_label(cells)).all() or (
        number.any() and (number | lacks_number(cells)).all()
    ):
        # Python's float() rounds correctly, which pandas' own parser does not.
        return cells.where(number, "nan").astype(object).astype(float)
    return cells.astype(object).mask(lacks_label(cells))
