"""Splitting delimited text into cells, and finding the table among a file's or a sheet's rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.columns import NUMBER, TEXT, with_points

MOST_BYTES = 256 * 2**20
MOST_COLUMNS = 5_000
MOST_CELLS = 30_000_000


def check_bytes(size: int, name: str) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"{name}: a data file may hold at most {MOST_BYTES // 2**20} MB, once unpacked"
        )


def check_shape(rows: int, columns: int, name: str) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(f"{name}: {columns:,} columns are more than the {MOST_COLUMNS:,} allowed")
    if rows * columns > MOST_CELLS:
        raise InputError(f"{name}: a table may hold at most {MOST_CELLS:,} cells")


_ROWS_INSPECTED = 60
_BLANKS = " \t\n\u00a0\u202f\u2009\u200b\u3000\ufeff"
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class FileRow(NamedTuple):
    """A row's cells, and its number in the file."""

    number: int
    cells: list[str]


def text_table(source: Iterable[FileRow], name: str) -> pd.DataFrame:
    """The cells below the header as trimmed text, indexed by their row in the file."""
    rows = _filled_rows(source, name)
    start = _header_position(rows, name)
    header, body = rows[start], rows[start + 1 :]
    # Files joined end to end repeat their header.
    body = [row for row in body if row.cells != header.cells]
    if not body:
        raise InputError(f"{name}: there are no rows below the header in row {header.number}")
    names = _column_names(header, body, name)
    _refuse_total(body, name)
    index = pd.Index([row.number for row in body])
    by_column = list(zip_longest(*(row.cells for row in body), fillvalue=""))
    by_column += [("",) * len(body)] * (len(names) - len(by_column))
    kept = [i for i, label in enumerate(names) if label or any(by_column[i])]
    columns = [pd.Series(by_column[i], index=index, dtype=TEXT).str.strip(_BLANKS) for i in kept]
    frame = pd.concat(with_points([cells.str.normalize("NFC") for cells in columns]), axis=1)
    return frame.set_axis([names[i] or f"column {i + 1}" for i in kept], axis=1)


def _filled_rows(source: Iterable[FileRow], name: str) -> list[FileRow]:
    rows, widest = [], 0
    for row in source:
        if "".join(row.cells).strip(_BLANKS):
            rows.append(row)
            widest = max(widest, len(row.cells))
            check_shape(len(rows), widest, name)
    if not rows:
        raise InputError(f"{name}: the file is empty")
    return rows


def _filled(row: FileRow) -> dict[int, str]:
    trimmed = (cell.strip(_BLANKS) for cell in row.cells)
    return {position: cell for position, cell in enumerate(trimmed) if cell}


def _is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.replace(",", ".")) is not None


def _header_position(rows: list[FileRow], name: str) -> int:
    top = [_filled(row) for row in rows[:_ROWS_INSPECTED]]
    position = next((i for i in range(len(top) - 1) if not _is_title(top[i], top[i + 1 :])), 0)
    if all(map(_is_number, top[position].values())):
        raise InputError(
            f"{name}:{rows[position].number}: this row holds only numbers; "
            "the table needs a header row that names its columns"
        )
    return position


def _is_title(row: dict[int, str], below: list[dict[int, str]]) -> bool:
    """Whether a row fills too little of the table's width to be its header."""
    width = sorted(map(len, below))[len(below) * 3 // 4]
    names_follow = not any(map(_is_number, below[0].values()))
    if next(iter(row.values())).startswith("#") and names_follow:
        return True
    if len(row) >= width:
        return False
    if names_follow:
        numbers_later = any(_is_number(cell) for later in below for cell in later.values())
        return len(row) == 1 or numbers_later
    return 2 * len(row) < width


def _column_names(header: FileRow, body: list[FileRow], name: str) -> list[str]:
    names = [" ".join(cell.strip(_BLANKS).split()) for cell in header.cells]
    names = list(pd.Series(names, dtype=TEXT).str.normalize("NFC"))
    if _has_row_names(len(names), body):
        names.insert(0, "")
    for row in body:
        if len(row.cells) > len(names) and "".join(row.cells[len(names) :]).strip(_BLANKS):
            raise InputError(
                f"{name}:{row.number}: this row has {len(row.cells)} cells but the header in row "
                f"{header.number} has {len(names)}; put quotes around a value that holds the "
                "separator, such as a decimal comma"
            )
    return names


def _has_row_names(width: int, body: list[FileRow]) -> bool:
    """Whether the rows start with numbers that the header omits, as R's ``write.table`` does."""
    return all(
        len(row.cells) == width + 1 and row.cells[-1] and row.cells[0] == str(position)
        for position, row in enumerate(body, start=1)
    )


def _refuse_total(body: list[FileRow], name: str) -> None:
    position, first = next(iter(_filled(body[-1]).items()))
    if _TOTAL.fullmatch(first) and sum(first in row.cells[: position + 1] for row in body) <= 1:
        raise InputError(
            f"{name}:{body[-1].number}: the last row, '{first}', looks like a sum of the others "
            "and not an observation; delete it"
        )


# On a tie the earlier wins: a comma may be a decimal mark, and a space part of a name.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LINES_INSPECTED = 200
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[;,\t]*\n', re.IGNORECASE)


def delimited_rows(text: str, name: str) -> Iterator[FileRow]:
    """Each record with the line that it starts on."""
    text = _CODE_FENCE.sub("", text) if "```" in text else text
    if hint := _EXCEL_HINT.match(text):
        separator, text = hint[1], "\n" + text[hint.end() :]
    else:
        separator = _separator(text)
    if text.count('"') % 2:
        _refuse_open_quote(text, separator, name)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield FileRow(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}:{line}: a cell is longer than {csv.field_size_limit():,} characters; "
            "is a quotation mark left open?"
        ) from None


def _refuse_open_quote(text: str, separator: str, name: str) -> None:
    """Refuse a quote that is never closed, which would silently hide the rows below it."""
    opening = re.compile(rf'(?:^|{re.escape(separator)}) *"')
    for line, content in enumerate(text.split("\n"), start=1):
        if content.count('"') % 2 and opening.search(content):
            raise InputError(f"{name}:{line}: a quotation mark is never closed")


def _separator(text: str) -> str:
    """The separator that splits the most lines into equally many cells."""
    lines = [line.strip(" ") for line in text[: 2**20].split("\n") if line.strip()]
    lines = lines[:_LINES_INSPECTED]
    agreement = {separator: _agreement(lines, separator) for separator in _SEPARATORS}
    usual = max(_SEPARATORS[:-1], key=agreement.__getitem__)
    if agreement[usual] > len(lines) / 2 and not _is_one_column(lines, usual):
        return usual
    if agreement[" "] > len(lines) / 2:
        return " "
    return "\t" if _is_one_column(lines, usual) else usual


def _is_one_column(lines: list[str], separator: str) -> bool:
    """Whether the only commas are the decimal marks of a single column."""
    names = [line for line in lines if not re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line)]
    return bool(names) and separator == "," and not any("," in line for line in names)


def _agreement(lines: list[str], separator: str) -> int:
    try:
        records = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return 0
    widths = Counter(len(cells) for cells in records if len(cells) > 1)
    if separator in "\t;|":
        # These are rare inside a cell, so a row that stops short still counts.
        return widths.total()
    return max(widths.values(), default=0)
