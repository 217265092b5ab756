"""A table of text before it is written, with numbers to the digits that their error supports."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

_FIXED_PLACES = range(-7, 5)
_MOST_SIGNIFICANT = 6


def rounded(value: float, mcse: float = math.nan) -> str:
    """``value`` down to the first digit of ``mcse``; four significant digits if there is none."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else f"{value:g}"
    if not 0 < mcse < math.inf:
        return f"{value:z.4g}"
    last = place(mcse)
    if last in _FIXED_PLACES and abs(value) < 1e15:
        return f"{value:z.{max(-last, 0)}f}"
    significant = place(value) - last + 1 if value else 1
    return f"{value:z.{min(max(significant, 1), _MOST_SIGNIFICANT)}g}"


def bracketed(mcse: float) -> str:
    """An MCSE in brackets, such as `` (0.004)``, to follow a value; empty if there is none."""
    return f" ({rounded(mcse, mcse)})" if math.isfinite(mcse) else ""


def with_mcse(value: float, mcse: float) -> str:
    """A value and its MCSE as text, such as ``0.123 (0.004)``."""
    return rounded(value, mcse) + (bracketed(mcse) if math.isfinite(value) else "")


def fixed(value: float, places: int) -> str:
    """A value as text to so many decimals; if that is negative, to tens, hundreds and so on."""
    if not abs(value) < 1e15 or places > 15:
        return rounded(value)
    return f"{round(value, places):z.{max(places, 0)}f}"


def fixed_bracket(mcse: float, places: int) -> str:
    """An MCSE in brackets to so many decimals. One that would round to 0 is shown as a bound."""
    if not math.isfinite(mcse):
        return ""
    is_hidden = mcse > 0 and not round(mcse, places)
    return f" (<{fixed(10.0**-places, places)})" if is_hidden else f" ({fixed(mcse, places)})"


def places_for(value: float, significant: int) -> int:
    if not (value and math.isfinite(value)):
        return significant - 1
    return significant - 1 - int(f"{value:.{significant - 1}e}".partition("e")[2])


def place(number: float) -> int:
    """The power of ten of the first digit, once rounded to it."""
    return int(f"{number:.0e}".partition("e")[2])


_FIGURE = re.compile(
    r"([-+]?(?:[\d,]+|inf)|-)((?:\.\d+)?(?:e[-+]\d+)?%?)([*~#!?+†‡]*(?:⁽\S+⁾)?)( \(\S+\))?"
)


@dataclass(frozen=True)
class TextGrid:
    """A table of unescaped text, with its headings, title and notes.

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


class AlignedNumber(NamedTuple):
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


def aligned(column: Sequence[str]) -> list[AlignedNumber | str]:
    """A column's figures, to be set flush right with their decimal points in line."""
    matches = [_FIGURE.fullmatch(text) for text in column]
    parts = [match.groups("") for match in matches if match]
    widest = [max((len(each[i]) for each in parts), default=0) for i in (1, 2, 3)]

    def figure(whole: str, *rest: str) -> AlignedNumber:
        gaps = (most - len(part) for most, part in zip(widest, rest, strict=True))
        return AlignedNumber(whole + rest[0], rest[1], rest[2], *gaps)

    pairs = zip(column, matches, strict=True)
    return [figure(*match.groups("")) if match else text for text, match in pairs]


def aligned_body(grid: TextGrid) -> list[tuple[AlignedNumber | str, ...]]:
    """The body without repeated labels, and with its values `aligned`."""
    columns = enumerate(zip(*grid.without_repeats(), strict=True))
    cells = (each if i < grid.labels else aligned(each) for i, each in columns)
    return list(zip(*cells, strict=True))
