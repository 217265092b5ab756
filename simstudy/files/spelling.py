"""How numbers and missing values are written."""

import pandas as pd

TEXT = pd.StringDtype("pyarrow")

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
NUMBER = rf"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}|(?i:inf|infinity))"
_GROUPS = r"[+-]?[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+"
# Either a fraction or thousands: only the rest of the column, or of the file, can tell.
AMBIGUOUS = r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_SPACERS = "[ '’\u00a0\u202f\u2009]"

_NO_LABEL = ("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan")
# "null" and ".a" are fair labels, so they are missing only among numbers.
NO_NUMBER = r"(?i:|\.[a-z]?|na|#?n/a|n\.a\.|<na>|-?nan|null|none|\\n)"


def lacks_label(cells: pd.Series) -> pd.Series:
    return cells.isin(_NO_LABEL)


def lacks_number(cells: pd.Series) -> pd.Series:
    return cells.str.fullmatch(NO_NUMBER)


def with_points(columns: list[pd.Series]) -> list[pd.Series]:
    """Columns of text with their numbers respelled as Python writes them.

    A column's decimal mark is the one that its own cells prove, or else the one that the other
    columns prove. Cells that stay in doubt are left as they are, for `numeric_column` to report.
    """
    proven = [_proven_marks(cells) for cells in columns]
    in_file = set().union(*proven)
    return [_respell(cells, marks or in_file) for cells, marks in zip(columns, proven, strict=True)]


def _written_with(mark: str) -> str:
    """The pattern of a number with this decimal mark, its thousands grouped or not."""
    point, other = (r"\.", ",") if mark == "." else (",", r"\.")
    grouped = "|".join(_GROUPS.format(mark=spacer) for spacer in (other, _SPACERS))
    return rf"(?:(?:{grouped}|[+-]?[0-9]+)(?:{point}[0-9]*)?|[+-]?{point}[0-9]+){_EXPONENT}"


def _plain_minus(cells: pd.Series) -> pd.Series:
    return cells.str.replace("[−–]", "-", regex=True)


def _proven_marks(cells: pd.Series) -> set[str]:
    marked = _plain_minus(cells[cells.str.contains("[.,]")])
    telling = marked[~marked.str.fullmatch(AMBIGUOUS)]
    return {mark for mark in ".," if telling.str.fullmatch(_written_with(mark)).any()}


def _respell(cells: pd.Series, marks: set[str]) -> pd.Series:
    if marks != {","} and not cells.str.contains(f"[,−–]|{_SPACERS}").any():
        return cells
    mark = "," if marks == {","} else "."
    plain = _plain_minus(cells)
    readable = plain.str.fullmatch(_written_with(mark))
    if len(marks) != 1:
        readable &= ~plain.str.contains(",")
    grouping = f"{_SPACERS}|" + ("," if mark == "." else r"\.")
    return cells.mask(readable, plain.str.replace(grouping, "", regex=True).str.replace(",", "."))
