"""Finding the table among the rows of a text file or a sheet."""

import re
from collections.abc import Iterable
from itertools import zip_longest
from typing import NamedTuple

import pandas as pd

from simstudy.errors import InputError
from simstudy.files.limits import check_shape
from simstudy.files.spelling import NUMBER, TEXT, with_points

_ROWS_INSPECTED = 60
_BLANKS = " \t\n\u00a0\u202f\u2009\u200b\u3000\ufeff"
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class Row(NamedTuple):
    number: int
    cells: list[str]


def text_table(source: Iterable[Row], name: str) -> pd.DataFrame:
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


def _filled_rows(source: Iterable[Row], name: str) -> list[Row]:
    rows, widest = [], 0
    for row in source:
        if "".join(row.cells).strip(_BLANKS):
            rows.append(row)
            widest = max(widest, len(row.cells))
            check_shape(len(rows), widest, name)
    if not rows:
        raise InputError(f"{name}: the file is empty")
    return rows


def _filled(row: Row) -> dict[int, str]:
    trimmed = (cell.strip(_BLANKS) for cell in row.cells)
    return {position: cell for position, cell in enumerate(trimmed) if cell}


def _is_number(cell: str) -> bool:
    return re.fullmatch(NUMBER, cell.replace(",", ".")) is not None


def _header_position(rows: list[Row], name: str) -> int:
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


def _column_names(header: Row, body: list[Row], name: str) -> list[str]:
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


def _has_row_names(width: int, body: list[Row]) -> bool:
    """R's ``write.table`` numbers the rows, and leaves that column out of the header."""
    return all(
        len(row.cells) == width + 1 and row.cells[-1] and row.cells[0] == str(position)
        for position, row in enumerate(body, start=1)
    )


def _refuse_total(body: list[Row], name: str) -> None:
    position, first = next(iter(_filled(body[-1]).items()))
    if _TOTAL.fullmatch(first) and sum(first in row.cells[: position + 1] for row in body) <= 1:
        raise InputError(
            f"{name}:{body[-1].number}: the last row, '{first}', looks like a sum of the others "
            "and not an observation; delete it"
        )
