"""Reading an Excel workbook as rows of cells."""

import io
import re
import warnings
import zipfile
from typing import Any

import openpyxl

from simstudy.errors import InputError, suggest
from simstudy.files.layout import FileRow, check_bytes, check_shape

_FIXED_DECIMALS = re.compile(r"(?:#,##)?0\.(0+)")


def workbook_rows(data: bytes, name: str, *, sheet: str | None, as_shown: bool) -> list[FileRow]:
    """The rows of the named sheet, or of the only one that holds a table.

    With ``as_shown``, a number formatted to fixed decimals keeps those decimals.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), name)
    with warnings.catch_warnings():
        # openpyxl warns of styles and extensions that it drops, none of which hold values.
        warnings.simplefilter("ignore")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        title = _chosen_sheet(book, name, sheet)
        rows, blanks = _read_sheet(book[title], name, as_shown)
        if blanks:
            _refuse_uncomputed(data, title, blanks, name)
    return rows


def _chosen_sheet(book: Any, name: str, wanted: str | None) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if wanted not in titles:
            raise InputError(f"{name}: there is no sheet '{wanted}'{suggest(wanted, titles)}")
        return wanted
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    tables = [sheet.title for sheet in visible if _holds_table(sheet)]
    if len(tables) > 1:
        raise InputError(
            f"{name}: the sheets {', '.join(tables)} each hold a table; "
            f"choose one, as in '{name}#{tables[0]}'"
        )
    return (tables or [sheet.title for sheet in visible] or titles)[0]


def _holds_table(sheet: Any) -> bool:
    """Whether a sheet holds a table, and not notes, which have one column or no numbers."""
    sheet.reset_dimensions()
    top = [
        [value for value in values if value is not None]
        for values in sheet.iter_rows(max_row=100, values_only=True)
    ]
    wide = [values for values in top if len(values) > 1]
    return sum(any(re.match(r"[+-]?\d", str(value)) for value in values) for values in wide) > 1


def _read_sheet(sheet: Any, name: str, as_shown: bool) -> tuple[list[FileRow], set[str]]:
    """The rows, and the places of cells that the file lists without a value."""
    sheet.reset_dimensions()
    rows, blanks = [], set()
    for number, cells in enumerate(sheet.iter_rows(), start=1):
        texts = [_text(cell, as_shown) for cell in cells]
        blanks |= {
            cell.coordinate
            for cell in cells
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "coordinate")
        }
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            rows.append(FileRow(number, texts))
            check_shape(len(rows), len(texts), name)
    width = max((len(row.cells) for row in rows), default=0)
    return [FileRow(number, texts + [""] * (width - len(texts))) for number, texts in rows], blanks


def _text(cell: Any, as_shown: bool) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if as_shown and (fixed := _FIXED_DECIMALS.fullmatch(cell.number_format or "")):
        return f"{value:.{len(fixed[1])}f}"
    # A final zero shows that the point of 1.234 is a decimal point, whatever the other cells use.
    text = repr(value)
    return text + "0" if not as_shown and re.search(r"\.\d{3}$", text) else text


def _refuse_uncomputed(data: bytes, title: str, blanks: set[str], name: str) -> None:
    """Refuse a formula that was never calculated, which would pass for a missing value."""
    sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
    sheet.reset_dimensions()
    for cells in sheet.iter_rows():
        for cell in cells:
            if cell.data_type == "f" and cell.coordinate in blanks:
                raise InputError(
                    f"{name}: the formula in cell {cell.coordinate} has no saved value; "
                    "open the workbook in a spreadsheet and save it again"
                )
