"""A grid as text, CSV, Markdown, LaTeX or HTML."""

import csv
import html
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from simstudy.analysis.choices import check_name
from simstudy.present.writing.escaping import csv_text, latex, markdown
from simstudy.present.writing.grid import Figure, Grid, aligned_body
from simstudy.present.writing.text_format import write_text

if TYPE_CHECKING:
    import pandas

FORMATS = ("text", "csv", "markdown", "latex", "html")
WIDTH = 80
_LATEX_ROWS_A_PAGE = 40
_FIGURE_SPACE = "\u2007"


def write(grid: Grid, format: str = "text", *, width: int = WIDTH) -> str:
    """``width`` is that of text. CSV has no title or notes; LaTeX and HTML are fragments."""
    check_format(format)
    if format == "text":
        return write_text(grid, width)
    if format == "csv":
        return _csv([_one_header(grid), *grid.body])
    writer = {"markdown": _markdown, "latex": _latex, "html": _html}[format]
    return "\n".join(writer(grid)) + "\n"


def check_format(format: str) -> str:
    return check_name("format", format, FORMATS)


def frame_as_csv(frame: "pandas.DataFrame") -> str:
    """Without the index. Numbers read back exactly, and a missing one is empty."""
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return _csv([list(frame.columns), *([str(cell) for cell in row] for row in rows)])


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(csv_text, row) for row in rows)
    return text.getvalue()


def _one_header(grid: Grid) -> list[str]:
    return [", ".join(filter(None, stack)) for stack in zip(*grid.header, strict=True)]


def _markdown(grid: Grid) -> Iterator[str]:
    rows = [list(map(markdown, row)) for row in [_one_header(grid), *grid.body]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    flush_left = [grid.is_text(column) for column in range(grid.width)]
    rows.insert(1, [":--" if left else "--:" for left in flush_left])
    if grid.title:
        yield f"**{markdown(grid.title)}**\n"
    for row in rows:
        cells = zip(row, widths, flush_left, strict=True)
        yield "| " + " | ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in cells) + " |"
    for note in grid.notes:
        yield "\n" + ("\\" if note.startswith(("+", "-", "#")) else "") + markdown(note)


def _latex(grid: Grid) -> Iterator[str]:
    """One booktabs tabular for each page's worth of rows, since a tabular cannot break."""
    yield r"% Needs \usepackage{booktabs}"
    if grid.title:
        yield rf"\noindent {latex(grid.title)}\par\nopagebreak\medskip"
    alignment = "".join("l" if grid.is_text(column) else "r" for column in range(grid.width))
    for start in range(0, len(grid.body) or 1, _LATEX_ROWS_A_PAGE):
        page = replace(grid, body=grid.body[start : start + _LATEX_ROWS_A_PAGE])
        yield rf"\noindent\begin{{tabular}}{{{alignment}}}"
        yield r"\toprule"
        for row in range(len(grid.header)):
            yield from _latex_header(grid, row)
        yield r"\midrule"
        for cells in aligned_body(page):
            yield " & ".join(map(_latex_cell, cells)) + r" \\"
        yield r"\bottomrule"
        yield r"\end{tabular}\par\medskip"
    for note in grid.notes:
        yield rf"{{\footnotesize\noindent {latex(note)}\par}}"
    yield r"\medskip"


def _latex_header(grid: Grid, row: int) -> Iterator[str]:
    cells, rules, start = [], [], 1
    for heading, span in grid.spans(row):
        text = latex(heading)
        cells.append(rf"\multicolumn{{{span}}}{{c}}{{{text}}}" if span > 1 else text)
        if heading and row < len(grid.header) - 1:
            rules.append(rf"\cmidrule(lr){{{start}-{start + span - 1}}}")
        start += span
    yield " & ".join(cells) + r" \\"
    if rules:
        yield " ".join(rules)


def _latex_cell(cell: Figure | str) -> str:
    def phantom(after: str, missing: int, spare: int = 0) -> str:
        filler = (
            "0" * missing if "." in after else ".".ljust(missing, "0")[:missing]
        ) + "0" * spare
        return rf"\phantom{{{filler}}}" if filler else ""

    if isinstance(cell, str):
        # A rule would take an opening parenthesis for its own argument.
        return "{}" + latex(cell) if cell.startswith("(") else latex(cell)
    number = "--" if cell.number == "-" else latex(cell.number).replace("inf", r"$\infty$")
    marks = rf"\rlap{{$^{{{cell.marks}}}$}}" if cell.marks else ""
    room = len(cell.marks) + cell.marks_gap if cell.bracket or cell.bracket_gap else 0
    gap = phantom(cell.number, cell.number_gap, room)
    return number + marks + gap + latex(cell.bracket) + phantom(cell.bracket, cell.bracket_gap)


def _html(grid: Grid) -> Iterator[str]:
    classes = ["label" if grid.is_text(column) else "number" for column in range(grid.width)]
    yield '<table class="simstudy">'
    if grid.title:
        yield f"<caption>{html.escape(grid.title)}</caption>"
    yield "<thead>"
    for row in range(len(grid.header) - 1):
        spans = grid.spans(row)
        yield _html_row(f'<th colspan="{span}">{html.escape(text)}</th>' for text, span in spans)
    headings = zip(classes, grid.header[-1], strict=True)
    yield _html_row(f'<th class="{kind}">{html.escape(text)}</th>' for kind, text in headings)
    yield "</thead>\n<tbody>"
    for cells in aligned_body(grid):
        texts = (cell if isinstance(cell, str) else cell.padded(_FIGURE_SPACE) for cell in cells)
        pairs = zip(classes, texts, strict=True)
        yield _html_row(f'<td class="{kind}">{html.escape(text)}</td>' for kind, text in pairs)
    yield "</tbody>\n</table>"
    for note in grid.notes:
        yield f'<p class="note">{html.escape(note)}</p>'


def _html_row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"
