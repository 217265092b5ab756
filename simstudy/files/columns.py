"""One column of a table as numbers, days or labels, with messages that name the row at fault."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from simstudy.errors import InputError, suggest
from simstudy.files.dates import YEAR_FIRST, are_dates
from simstudy.numerics.arrays import Floats, Integers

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
    """The pattern of a number with this decimal mark, with or without thousands separators."""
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


# One column of a table as numbers or labels, with messages that name the row at fault.
#
# These work on any DataFrame. For one from `read_table`, a row is named by its place in the file.

SOURCE, VALUE_LABELS = "source", "value_labels"

_ANSWERS = {"yes": "1", "no": "0", "true": "1", "false": "0"}
# A single letter is an answer only if the whole column is: F may stand beside M.
_INITIALS = ({"y": "1", "n": "0"}, {"t": "1", "f": "0"})
_NUMBER_LIKE = r"[-+−<>$€£ ]*[0-9.,][0-9., ]*(?:[eE][+-]?[0-9]+)?[ %€]*"


def source_of(frame: pd.DataFrame) -> str:
    """What to call the table in a message."""
    return str(frame.attrs.get(SOURCE, "the data"))


def place(frame: pd.DataFrame, position: int) -> str:
    """What to call the row at ``position`` in a message."""
    return f"{source_of(frame)}, row {frame.index[position]}"


def matching_columns(frame: pd.DataFrame, name: str) -> list[Hashable]:
    """The columns with exactly this name, or else with it apart from case, spaces and dots."""
    for fold in (str, _trimmed, _folded, _without_dots):
        if found := [column for column in frame.columns if fold(str(column)) == fold(name)]:
            return found
    return []


def find_column(frame: pd.DataFrame, name: str) -> Hashable:
    """The label of the one column that ``name`` means."""
    found = matching_columns(frame, name)
    if not found:
        hint = suggest(name, map(str, frame.columns))
        raise InputError(f"{source_of(frame)}: there is no column '{name}'{hint}")
    if len(found) > 1:
        names = " and ".join(f"'{column}'" for column in found)
        raise InputError(f"{source_of(frame)}: '{name}' could be the columns {names}; rename one")
    return found[0]


def is_numeric(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column is meant as numbers: at least half of its values are numbers or yes/no.

    `numeric_column` reports the others, so that a slip never turns a measurement into categories.
    """
    values = frame[find_column(frame, name)]
    if isinstance(values.dtype, pd.CategoricalDtype):
        return bool(_as_digits(_text(values.dropna())).isin(["0", "1"]).all())
    if pd.api.types.is_numeric_dtype(values):
        return True
    cells = _as_digits(_text(values))
    present = cells[~lacks_number(cells)]
    return bool(2 * present.str.fullmatch(f"{NUMBER}|{_NUMBER_LIKE}").sum() >= len(present))


def numeric_column(frame: pd.DataFrame, name: str) -> Floats:
    """A column's numbers: NaN where one is missing, 1 for yes or TRUE, and 0 for no or FALSE."""
    column = find_column(frame, name)
    values = frame[column]
    if pd.api.types.is_numeric_dtype(values):
        return values.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    cells = _as_digits(_text(values))
    number = cells.str.fullmatch(NUMBER)
    stray = np.flatnonzero(~(number | lacks_number(cells)).to_numpy(dtype=bool))
    if len(stray):
        cell = str(values.iloc[stray[0]]).strip()
        others = f" ({len(stray):,} such rows)" if len(stray) > 1 else ""
        raise InputError(f"{place(frame, stray[0])}: column '{column}' {_fault(cell)}{others}")
    return cells.where(number, "nan").to_numpy(dtype=object).astype(np.float64)


def categorical_column(frame: pd.DataFrame, name: str) -> tuple[Floats, list[int | float | str]]:
    """Each row's position among the column's labels (NaN if it is missing), and those labels.

    Labels are sorted, so the order of the rows does not matter. A pandas categorical and a Stata
    variable with value labels keep their own order.
    """
    column = find_column(frame, name)
    values = frame[column]
    if not isinstance(values.dtype, pd.CategoricalDtype):
        values = values if pd.api.types.is_numeric_dtype(values) else _labels(values)
    codes, found = pd.factorize(values, sort=True)
    named = frame.attrs.get(VALUE_LABELS, {}).get(column, {})
    labels = [named.get(label, label) for label in map(_plain, np.asarray(found))]
    _refuse_respelling(frame, column, codes, labels)
    return np.where(codes < 0, np.nan, codes), labels


def _refuse_respelling(
    frame: pd.DataFrame, column: Hashable, codes: Integers, labels: list[int | float | str]
) -> None:
    """Refuse a label used once that differs from a commoner one only in case or a full stop.

    Case alone does not show a slip: AA and Aa are two genotypes.
    """
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    folds = [unicodedata.normalize("NFKC", str(label)).casefold().rstrip(".") for label in labels]
    common = {fold: labels[code] for code, fold in enumerate(folds) if counts[code] > 1}
    for code in np.flatnonzero(counts == 1):
        if folds[code] in common:
            raise InputError(
                f"{place(frame, int(np.argmax(codes == code)))}: column '{column}' holds "
                f"'{labels[code]}' here and '{common[folds[code]]}' elsewhere; spell them alike, "
                "or rename one if they do differ"
            )


def _trimmed(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _folded(name: str) -> str:
    return _trimmed(name.replace("_", " ")).casefold()


def _without_dots(name: str) -> str:
    """A column's name with underscores for dots, which R writes and a scenario cannot use."""
    return _folded(name.replace(".", " "))


def _text(values: pd.Series) -> pd.Series:
    return values.astype(object).map(str, na_action="ignore").astype(TEXT).fillna("").str.strip()


def _labels(values: pd.Series) -> pd.Series:
    cells = _text(values)
    return cells.mask(lacks_label(cells))


def _plain(label: object) -> int | float | str:
    if isinstance(label, bool | np.bool_) or not isinstance(label, int | float | np.number):
        return str(label)
    if isinstance(label, int | np.integer):
        return int(label)
    # By way of text, so that 0.1 in single precision is 0.1.
    number = float(str(label))
    return int(number) if number.is_integer() else number


def _as_digits(cells: pd.Series) -> pd.Series:
    """Yes and no as 1 and 0, unless they stand among other numbers, where they are slips."""
    lower = cells.str.lower()
    present = lower[~lacks_number(lower)]
    for initials in _INITIALS:
        if present.isin([*initials, *_ANSWERS]).all():
            return lower.replace(initials | _ANSWERS)
    numbers = present[present.str.fullmatch(NUMBER)]
    return lower.replace(_ANSWERS) if numbers.str.fullmatch(r"[01](?:\.0*)?").all() else cells


def _fault(cell: str) -> str:
    if re.fullmatch(AMBIGUOUS, cell):
        return (
            f"holds '{cell}', which could be {cell.replace(',', '.')} or {cell.replace(',', '')}; "
            "write decimal points, and no thousands separators"
        )
    if re.fullmatch(NUMBER, cell.replace(",", ".")):
        return f"holds '{cell}', with a decimal comma where a point is expected"
    shown = cell if len(cell) <= 40 else cell[:40] + "…"
    return f"holds {shown!r}, which is not a number; correct it, or write NA if it is missing"


def days(frame: pd.DataFrame, name: str) -> Floats | None:
    """Dates as days since 1970, as in R, and durations as days. None for any other column."""
    column = find_column(frame, name)
    values = frame[column]
    if pd.api.types.is_timedelta64_dtype(values):
        return (values / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
    if not pd.api.types.is_datetime64_any_dtype(values):
        if pd.api.types.is_numeric_dtype(values) or values.dtype == "category":
            return None
        cells = values.astype(object).map(lambda cell: str(cell).strip(), na_action="ignore")
        cells = cells.mask(lacks_label(cells))
        if not are_dates(cells.dropna().unique()[:100]):
            return None
        readable = cells.where(cells.fillna("").str.fullmatch(YEAR_FIRST))
        values = pd.to_datetime(readable, format="ISO8601", errors="coerce", utc=True)
        for row in np.flatnonzero(values.isna() & cells.notna())[:1]:
            raise InputError(
                f"{place(frame, row)}: column '{column}' holds dates, and '{cells.iloc[row]}' is "
                f"not year-month-day; write them as 2024-03-31, or use C({name}) for categories"
            )
    since = pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
