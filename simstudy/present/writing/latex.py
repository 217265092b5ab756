"""A grid as a LaTeX table with booktabs rules."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import replace

from simstudy.present.writing.escaping import latex
from simstudy.present.writing.grid import Figure, Grid, aligned_body

_ROWS_A_PAGE = 40
_MOST_IN_A_FLOAT = 48
_MARKS = {"#": r"\#", "~": r"\sim ", "†": r"\dagger ", "‡": r"\ddagger ", "−": "-"}


def write_latex(grid: Grid) -> Iterator[str]:
    if grid.bare:
        return _tabular(grid)
    if not (grid.caption or grid.label):
        return _in_the_text(grid)
    return _float(grid) if len(grid.body) <= _MOST_IN_A_FLOAT else _long_table(grid)


def _in_the_text(grid: Grid) -> Iterator[str]:
    """One tabular for each page's worth of rows, since a tabular cannot break."""
    yield r"% Needs \usepackage{booktabs}"
    if grid.title:
        yield rf"\noindent {latex(grid.title)}\par\nopagebreak\medskip"
    for start in range(0, len(grid.body) or 1, _ROWS_A_PAGE):
        page = replace(grid, body=grid.body[start : start + _ROWS_A_PAGE])
        yield "\\noindent" + "\n".join(_tabular(page)) + r"\par\medskip"
    yield from _notes(grid)
    yield r"\medskip"


def _float(grid: Grid) -> Iterator[str]:
    yield r"% Needs \usepackage{booktabs}"
    yield r"\begin{table}[htbp]"
    yield _caption(grid)
    yield r"\medskip\centering"
    if grid.notes:  # The box gives the notes the table's width.
        yield "\\sbox0{" + "\n".join(_tabular(grid)) + r"}\usebox0\par\smallskip"
        yield from (r"\begin{minipage}{\wd0}", *_notes(grid), r"\end{minipage}")
    else:
        yield from _tabular(grid)
    yield r"\end{table}"


def _long_table(grid: Grid) -> Iterator[str]:
    yield r"% Needs \usepackage{booktabs,longtable}"
    yield rf"\begin{{longtable}}{{{_alignment(grid)}}}"
    yield _caption(grid) + r" \\"
    yield from (*_head(grid), r"\endfirsthead", *_head(grid), r"\endhead", r"\bottomrule")
    yield r"\endfoot"
    yield from _body(grid)
    yield r"\end{longtable}"
    yield from _notes(grid)


def _tabular(grid: Grid) -> Iterator[str]:
    yield rf"\begin{{tabular}}{{{_alignment(grid)}}}"
    yield from _head(grid)
    yield from _body(grid)
    yield r"\bottomrule"
    yield r"\end{tabular}"


def _caption(grid: Grid) -> str:
    label = rf"\label{{{grid.label}}}" if grid.label else ""
    return rf"\caption{{{latex(grid.caption or grid.title)}}}{label}"


def _notes(grid: Grid) -> Iterator[str]:
    return (rf"{{\footnotesize\noindent {latex(note)}\par}}" for note in grid.notes)


def _alignment(grid: Grid) -> str:
    def is_left(column: int) -> bool:
        return grid.is_text(column) and not (grid.is_for_print and grid.is_numeric(column))

    return "".join("l" if is_left(column) else "r" for column in range(grid.width))


def _head(grid: Grid) -> Iterator[str]:
    yield r"\toprule"
    for row in range(len(grid.header)):
        cells, rules, start = [], [], 1
        for heading, span in grid.spans(row):
            text = _cell(heading)
            is_centred = span > 1 or (grid.is_for_print and not grid.is_text(start - 1))
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{text}}}" if is_centred else text)
            if heading and row < len(grid.header) - 1:
                rules.append(rf"\cmidrule(lr){{{start}-{start + span - 1}}}")
            start += span
        yield " & ".join(cells) + r" \\"
        if rules:
            yield " ".join(rules)
    yield r"\midrule"


def _body(grid: Grid) -> Iterator[str]:
    """For print, a gap parts the blocks of rows that share their first label."""
    rows = aligned_body(grid)
    has_blocks = grid.is_for_print and grid.labels > 1 and any(row[0] == "" for row in rows)
    for position, cells in enumerate(rows):
        if has_blocks and position and cells[0]:
            yield r"\addlinespace"
        yield " & ".join(map(_cell, cells)) + r" \\"


def _cell(cell: Figure | str) -> str:
    def phantom(after: str, missing: int, spare: int = 0) -> str:
        point = "" if "." in after else "."
        filler = point.ljust(missing, "0")[:missing] + "0" * spare
        return rf"\phantom{{{filler}}}" if filler else ""

    if isinstance(cell, str):
        # A rule would take an opening parenthesis for its own argument.
        return "{}" + latex(cell) if cell.startswith("(") else latex(cell)
    number = "--" if cell.number == "-" else latex(cell.number).replace("inf", r"$\infty$")
    number = re.sub(r"^\+", "$+$", number)
    signs = "".join(_MARKS.get(mark, mark) for mark in unicodedata.normalize("NFKC", cell.marks))
    marks = rf"\rlap{{$^{{{signs}}}$}}" if signs else ""
    room = len(cell.marks) + cell.marks_gap if cell.bracket or cell.bracket_gap else 0
    gap = phantom(cell.number, cell.number_gap, room)
    return number + marks + gap + latex(cell.bracket) + phantom(cell.bracket, cell.bracket_gap)
