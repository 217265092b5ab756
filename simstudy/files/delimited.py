"""Text to rows of cells, whatever separates them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator

from simstudy.errors import InputError
from simstudy.files.layout import Row

# On a tie the earlier wins: a comma may be a decimal mark, and a space part of a name.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_LINES_INSPECTED = 200
_CODE_FENCE = re.compile(r"^```\w*$", re.MULTILINE)
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[;,\t]*\n', re.IGNORECASE)


def delimited_rows(text: str, name: str) -> Iterator[Row]:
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
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}:{line}: a cell is longer than {csv.field_size_limit():,} characters; "
            "is a quotation mark left open?"
        ) from None


def _refuse_open_quote(text: str, separator: str, name: str) -> None:
    """An open quote would swallow the rows below it without a sign."""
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
