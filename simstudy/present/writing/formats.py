"""A grid as plain text, CSV, Markdown, LaTeX or HTML."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING

from rich.cells import cell_len

from simstudy.analysis.choices import check_name
from simstudy.present.writing.grid import AlignedNumber, TextGrid, aligned, aligned_body
from simstudy.present.writing.markup import csv_text, html_text, joined, latex, markdown, terminal

if TYPE_CHECKING:
    import pandas

_ROWS_A_PAGE = 40
_MOST_IN_A_FLOAT = 48
_MARKS = {"#": r"\#", "~": r"\sim ", "†": r"\dagger ", "‡": r"\ddagger ", "−": "-"}


def write_latex(grid: TextGrid) -> Iterator[str]:
    if grid.bare:
        return _tabular(grid)
    if not (grid.caption or grid.label):
        return _in_the_text(grid)
    return _float(grid) if len(grid.body) <= _MOST_IN_A_FLOAT else _long_table(grid)


def _in_the_text(grid: TextGrid) -> Iterator[str]:
    """One tabular for each page's worth of rows, since a tabular cannot break."""
    yield r"% Needs \usepackage{booktabs}"
    if grid.title:
        yield rf"\noindent {latex(grid.title)}\par\nopagebreak\medskip"
    for start in range(0, len(grid.body) or 1, _ROWS_A_PAGE):
        page = replace(grid, body=grid.body[start : start + _ROWS_A_PAGE])
        yield "\\noindent" + "\n".join(_tabular(page)) + r"\par\medskip"
    yield from _notes(grid)
    yield r"\medskip"


def _float(grid: TextGrid) -> Iterator[str]:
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


def _long_table(grid: TextGrid) -> Iterator[str]:
    yield r"% Needs \usepackage{booktabs,longtable}"
    yield rf"\begin{{longtable}}{{{_alignment(grid)}}}"
    yield _caption(grid) + r" \\"
    yield from (*_head(grid), r"\endfirsthead", *_head(grid), r"\endhead", r"\bottomrule")
    yield r"\endfoot"
    yield from _body(grid)
    yield r"\end{longtable}"
    yield from _notes(grid)


def _tabular(grid: TextGrid) -> Iterator[str]:
    yield rf"\begin{{tabular}}{{{_alignment(grid)}}}"
    yield from _head(grid)
    yield from _body(grid)
    yield r"\bottomrule"
    yield r"\end{tabular}"


def _caption(grid: TextGrid) -> str:
    label = rf"\label{{{grid.label}}}" if grid.label else ""
    return rf"\caption{{{latex(grid.caption or grid.title)}}}{label}"


def _notes(grid: TextGrid) -> Iterator[str]:
    return (rf"{{\footnotesize\noindent {latex(note)}\par}}" for note in grid.notes)


def _alignment(grid: TextGrid) -> str:
    def is_left(column: int) -> bool:
        return grid.is_text(column) and not (grid.is_for_print and grid.is_numeric(column))

    return "".join("l" if is_left(column) else "r" for column in range(grid.width))


def _head(grid: TextGrid) -> Iterator[str]:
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


def _body(grid: TextGrid) -> Iterator[str]:
    """The rows in LaTeX, with a gap between the blocks that share their first label."""
    rows = aligned_body(grid)
    has_blocks = grid.is_for_print and grid.labels > 1 and any(row[0] == "" for row in rows)
    for position, cells in enumerate(rows):
        if has_blocks and position and cells[0]:
            yield r"\addlinespace"
        yield " & ".join(map(_cell, cells)) + r" \\"


def _cell(cell: AlignedNumber | str) -> str:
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


_GAP = "  "


def write_text(grid: TextGrid, width: int) -> str:
    """A grid as plain text. If too wide, its first labels become headings, or it is cut up."""
    page = _Page(grid, width)
    notes = [line for note in grid.notes for line in wrapped(note, width)]
    parts = [wrapped(grid.heading, width), *map(page.panel, page.panels()), notes]
    return "\n\n".join("\n".join(line.rstrip() for line in part) for part in parts if part) + "\n"


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Text wrapped with a hanging indent. Words, paths and flags stay whole."""
    return textwrap.wrap(
        terminal(text),
        width,
        initial_indent=indent,
        subsequent_indent=indent + "  ",
        break_on_hyphens=False,
        break_long_words=False,
    )


class _Page:
    def __init__(self, grid: TextGrid, width: int) -> None:
        self.grid, self.width = grid, width
        self.header = [list(map(terminal, row)) for row in grid.header]
        self.cells = [[terminal(row[i]) for row in grid.body] for i in range(grid.width)]
        for column in self.cells[grid.labels :]:
            column[:] = [
                c.padded(" ") if isinstance(c, AlignedNumber) else c for c in aligned(column)
            ]
        pairs = zip(self.header[-1], self.cells, strict=True)
        self.least = [max(map(cell_len, [heading, *column])) for heading, column in pairs]
        self.lifted = self._labels_to_lift()
        self.labels = list(range(self.lifted, grid.labels))

    def panels(self) -> Iterator[list[int]]:
        """The columns of values in each panel."""
        panel: list[int] = []
        for group in self._groups(list(range(self.grid.labels, self.grid.width)), 0):
            if panel and not self._fits(panel + group):
                yield panel
                panel = []
            panel += group
        yield panel

    def panel(self, values: list[int]) -> list[str]:
        columns = self.labels + values
        own, widths = self._headings(columns), self._widths(columns)
        flush_left = [self.grid.is_text(column) for column in columns]

        def line(row: Sequence[str]) -> str:
            return _GAP.join(map(_padded, row, widths, flush_left))

        lines = [_spanning(own, row, widths) for row in range(len(own.header) - 1)]
        lines += [line(own.header[-1]), line(["-" * each for each in widths])]
        rows = zip(*(self.cells[i] for i in [*range(self.lifted), *columns]), strict=True)
        nested = self.grid.nested and max(self.grid.nested - self.lifted, 0)
        for shared, section in groupby(rows, key=lambda row: row[: self.lifted]):
            names = zip(self.header[-1], shared, strict=False)
            lines += wrapped(", ".join(f"{name} = {level}" for name, level in names), self.width)
            body = [row[self.lifted :] for row in section]
            lines += map(line, replace(own, body=body, nested=nested).without_repeats())
        return lines

    def _labels_to_lift(self) -> int:
        """How many labels become headings, so that the table fits or values get half the width."""
        labels = self.grid.labels
        for lifted in range(labels):
            if _extent(self._widths(range(lifted, self.grid.width))) <= self.width:
                return lifted
        fitting = (n for n in range(labels) if _extent(self.least[n:labels]) <= self.width // 2)
        return next(fitting, labels if labels < self.grid.width else labels - 1)

    def _groups(self, columns: list[int], row: int) -> Iterator[list[int]]:
        """Runs of columns under one heading, from as high a header row as lets them fit."""
        if row == len(self.header) - 1:
            yield from ([column] for column in columns)
            return
        for _, run in groupby(columns, key=self.header[row].__getitem__):
            group = list(run)
            yield from [group] if self._fits(group) else self._groups(group, row + 1)

    def _fits(self, values: list[int]) -> bool:
        return _extent(self._widths(self.labels + values)) <= self.width

    def _headings(self, columns: Sequence[int]) -> TextGrid:
        header = [[row[column] for column in columns] for row in self.header]
        return TextGrid(header, [], sum(column < self.grid.labels for column in columns))

    def _widths(self, columns: Sequence[int]) -> list[int]:
        """The columns' widths, enlarged where a spanning heading needs it."""
        widths, headings = [self.least[column] for column in columns], self._headings(columns)
        for row in reversed(range(len(self.header) - 1)):
            start = 0
            for heading, span in headings.spans(row):
                widths[start] += max(cell_len(heading) - _extent(widths[start : start + span]), 0)
                start += span
        return widths


def _extent(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _spanning(grid: TextGrid, row: int, widths: Sequence[int]) -> str:
    parts, start = [], 0
    for heading, span in grid.spans(row):
        room = _extent(widths[start : start + span])
        ruled = heading and span > 1 and cell_len(heading) + 4 <= room
        text, fill = (f" {heading} ", "-") if ruled else (heading, " ")
        spare = room - cell_len(text)
        parts.append(fill * (spare // 2) + text + fill * (spare - spare // 2))
        start += span
    return _GAP.join(parts)


def _padded(text: str, width: int, flush_left: bool) -> str:
    gap = " " * (width - cell_len(text))
    return text + gap if flush_left else gap + text


FORMATS = ("text", "csv", "markdown", "latex", "html")
WIDTH = 80
_FIGURE_SPACE = "\u2007"


def write(grid: TextGrid, format: str = "text", *, width: int = WIDTH) -> str:
    """A grid in a format.

    CSV has no title or notes; LaTeX and HTML are fragments. ``width`` is that of text.
    """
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
    """A frame as CSV, without its index. Numbers read back exactly; a missing one is empty."""
    rows = frame.astype(object).where(frame.notna(), "").to_numpy().tolist()
    return _csv([list(frame.columns), *([str(cell) for cell in row] for row in rows)])


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(csv_text, row) for row in rows)
    return text.getvalue()


def _one_header(grid: TextGrid) -> list[str]:
    return [joined(filter(None, stack), ", ") for stack in zip(*grid.header, strict=True)]


def _markdown(grid: TextGrid) -> Iterator[str]:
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


def _html(grid: TextGrid) -> Iterator[str]:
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
