"""A grid as plain text that fits a terminal."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

from rich.cells import cell_len

from simstudy.present.writing.escaping import terminal
from simstudy.present.writing.grid import Figure, Grid, aligned

_GAP = "  "


def write_text(grid: Grid, width: int) -> str:
    """If the grid is too wide, its first labels become headings, or it is cut into panels."""
    page = _Page(grid, width)
    notes = [line for note in grid.notes for line in wrapped(note, width)]
    parts = [wrapped(grid.heading, width), *map(page.panel, page.panels()), notes]
    return "\n\n".join("\n".join(line.rstrip() for line in part) for part in parts if part) + "\n"


def wrapped(text: str, width: int, indent: str = "") -> list[str]:
    """Lines with a hanging indent. Words, paths and flags stay whole."""
    return textwrap.wrap(
        terminal(text),
        width,
        initial_indent=indent,
        subsequent_indent=indent + "  ",
        break_on_hyphens=False,
        break_long_words=False,
    )


class _Page:
    def __init__(self, grid: Grid, width: int) -> None:
        self.grid, self.width = grid, width
        self.header = [list(map(terminal, row)) for row in grid.header]
        self.cells = [[terminal(row[i]) for row in grid.body] for i in range(grid.width)]
        for column in self.cells[grid.labels :]:
            column[:] = [c.padded(" ") if isinstance(c, Figure) else c for c in aligned(column)]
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
        """Enough for the table to fit whole, or else to leave half the width for values."""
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

    def _headings(self, columns: Sequence[int]) -> Grid:
        header = [[row[column] for column in columns] for row in self.header]
        return Grid(header, [], sum(column < self.grid.labels for column in columns))

    def _widths(self, columns: Sequence[int]) -> list[int]:
        """Widened where a spanning heading needs it."""
        widths, headings = [self.least[column] for column in columns], self._headings(columns)
        for row in reversed(range(len(self.header) - 1)):
            start = 0
            for heading, span in headings.spans(row):
                widths[start] += max(cell_len(heading) - _extent(widths[start : start + span]), 0)
                start += span
        return widths


def _extent(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _spanning(grid: Grid, row: int, widths: Sequence[int]) -> str:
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
