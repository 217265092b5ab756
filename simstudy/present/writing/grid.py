"""A table of text, before it is written in any format."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

_FIGURE = re.compile(
    r"([-+]?(?:[\d,]+|inf)|-)((?:\.\d+)?(?:e[-+]\d+)?%?)([*~#!?+†‡]*(?:⁽\S+⁾)?)( \(\S+\))?"
)


@dataclass(frozen=True)
class Grid:
    """Rows of unescaped text.

    Attributes
    ----------
    header
        One or more rows. In all but the last, equal neighbours become one spanning heading.
    labels
        How many columns on the left name the row. The others hold its values.
    title, notes
        What stands above and below the table.
    caption, label, bare
        For print: what stands in place of the title, LaTeX's label, or that nothing is around it.
    nested
        How many labels are left blank where they repeat the row above; by default all but the last.
    """

    header: Sequence[Sequence[str]]
    body: Sequence[Sequence[str]]
    labels: int = 0
    notes: Sequence[str] = field(default_factory=list)
    title: str = ""
    caption: str = ""
    label: str = ""
    bare: bool = False
    nested: int | None = None

    @property
    def heading(self) -> str:
        return self.caption or self.title

    @property
    def is_for_print(self) -> bool:
        return bool(self.caption or self.label or self.bare)

    @property
    def width(self) -> int:
        return len(self.header[-1])

    def spans(self, row: int) -> list[tuple[str, int]]:
        """A header row's headings, each with the number of columns that it covers."""
        if row == len(self.header) - 1:
            return [(text, 1) for text in self.header[row]]
        stacks = zip(*self.header[: row + 1], strict=True)
        return [(stack[-1], len(list(run))) for stack, run in groupby(stacks)]

    def without_repeats(self) -> list[list[str]]:
        """The body, with a label blank where it and all to its left are as in the row above."""
        rows = [list(row) for row in self.body]
        for row, above in zip(rows[1:], self.body, strict=False):
            for column in range(self.labels - 1 if self.nested is None else self.nested):
                if row[column] != above[column]:
                    break
                row[column] = ""
        return rows

    def is_text(self, column: int) -> bool:
        """Whether a column is set flush left: labels are, and so are values with no figure."""
        return column < self.labels or not any(_FIGURE.fullmatch(row[column]) for row in self.body)

    def is_numeric(self, column: int) -> bool:
        return all(_FIGURE.fullmatch(row[column]) for row in self.body)


class Figure(NamedTuple):
    """A number as shown, and how many places each part needs to line up with its column."""

    number: str
    marks: str
    bracket: str
    number_gap: int
    marks_gap: int
    bracket_gap: int

    def padded(self, space: str) -> str:
        gap = space * (self.number_gap + self.marks_gap)
        return self.number + self.marks + gap + self.bracket + space * self.bracket_gap


def aligned(column: Sequence[str]) -> list[Figure | str]:
    """A column's figures, to be set flush right with their decimal points in line."""
    matches = [_FIGURE.fullmatch(text) for text in column]
    parts = [match.groups("") for match in matches if match]
    widest = [max((len(each[i]) for each in parts), default=0) for i in (1, 2, 3)]

    def figure(whole: str, *rest: str) -> Figure:
        gaps = (most - len(part) for most, part in zip(widest, rest, strict=True))
        return Figure(whole + rest[0], rest[1], rest[2], *gaps)

    pairs = zip(column, matches, strict=True)
    return [figure(*match.groups("")) if match else text for text, match in pairs]


def aligned_body(grid: Grid) -> list[tuple[Figure | str, ...]]:
    """The body without repeated labels, and with its values `aligned`."""
    columns = enumerate(zip(*grid.without_repeats(), strict=True))
    cells = (each if i < grid.labels else aligned(each) for i, each in columns)
    return list(zip(*cells, strict=True))
