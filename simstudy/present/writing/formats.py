"""A grid as text, CSV, Markdown, LaTeX or HTML."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from simstudy.analysis.choices import check_name
from simstudy.present.writing.escaping import csv_text, html_text, markdown
from simstudy.present.writing.grid import Grid, aligned_body
from simstudy.present.writing.latex import write_latex
from simstudy.present.writing.mathematics import joined
from simstudy.present.writing.text_format import write_text

if TYPE_CHECKING:
    import pandas

FORMATS = ("text", "csv", "markdown", "latex", "html")
WIDTH = 80
_FIGURE_SPACE = "\u2007"


def write(grid: Grid, format: str = "text", *, width: int = WIDTH) -> str:
    """``width`` is that of text. CSV has no title or notes; LaTeX and HTML are fragments."""
    check_format(format)
    if format == "text":
        return write_text(grid, width)
    if format == "csv":
        return _csv([_one_header(grid), *grid.body])
    writer = {"markdown": _markdown, "latex": write_latex, "html": _html}[format]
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
    return [joined(filter(None, stack), ", ") for stack in zip(*grid.header, strict=True)]


def _markdown(grid: Grid) -> Iterator[str]:
    rows = [list(map(markdown, row)) for row in [_one_header(grid), *grid.body]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    flush_left = [grid.is_text(column) for column in range(grid.width)]
    rows.insert(1, [":--" if left else "--:" for left in flush_left])
    if grid.heading:
        yield f"**{markdown(grid.heading)}**\n"
    for row in rows:
        cells = zip(row, widths, flush_left, strict=True)
        yield "| " + " | ".join(c.ljust(w) if left else c.rjust(w) for c, w, left in cells) + " |"
    for note in grid.notes:
        yield "\n" + ("\\" if note.startswith(("+", "-", "#")) else "") + markdown(note)


def _html(grid: Grid) -> Iterator[str]:
    classes = ["label" if grid.is_text(column) else "number" for column in range(grid.width)]
    yield (
        f'<table class="simstudy" id="{grid.label}">' if grid.label else '<table class="simstudy">'
    )
    if grid.heading:
        yield f"<caption>{html_text(grid.heading)}</caption>"
    yield "<thead>"
    for row in range(len(grid.header) - 1):
        spans = grid.spans(row)
        yield _html_row(f'<th colspan="{span}">{html_text(text)}</th>' for text, span in spans)
    headings = zip(classes, grid.header[-1], strict=True)
    yield _html_row(f'<th class="{kind}">{html_text(text)}</th>' for kind, text in headings)
    yield "</thead>\n<tbody>"
    for cells in aligned_body(grid):
        texts = (cell if isinstance(cell, str) else cell.padded(_FIGURE_SPACE) for cell in cells)
        pairs = zip(classes, texts, strict=True)
        yield _html_row(f'<td class="{kind}">{html_text(text)}</td>' for kind, text in pairs)
    yield "</tbody>\n</table>"
    for note in grid.notes:
        yield f'<p class="note">{html_text(note)}</p>'


def _html_row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"
