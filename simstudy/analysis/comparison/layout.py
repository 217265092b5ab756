"""From a printed table, however it is laid out, to the text of each figure's fields."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import pandas as pd

from simstudy.analysis.comparison.printed import is_absent, level_printed_as
from simstudy.analysis.summary.catalogue import is_measure
from simstudy.errors import InputError, suggest
from simstudy.files.columns import find_column, matching_columns, place
from simstudy.files.tables import read_table
from simstudy.language.conditions import Condition
from simstudy.scenario.model import Scenario
from simstudy.scenario.specs.published import PrintedTable, PublishedSpec
from simstudy.store.manifest import Level

_MOST_FIGURES = 100_000
_KEYS = ("estimator", "term", "measure")
_DITTO = ('"', "''", "〃", "”")
_STARTS_WITH_A_NUMBER = r"\W*\d"


def printed_rows(
    path: Path, table: PrintedTable, scenario: Scenario, spec: PublishedSpec
) -> tuple[list[tuple[str, dict[str, str]]], list[str]]:
    """For each figure, its place in the file and its text by column; and notes on the reading."""
    frame = read_table(path, as_text=True)
    labels = _columns_called(frame, [*scenario.factors, *_KEYS])
    names = [*map(str, frame.columns), *_KEYS, "value"]
    condition = None if table.rows is None else Condition(table.rows, names)
    choosing = _columns_called(frame, condition.names if condition else ())
    is_by_measure = not (matching_columns(frame, "measure") or matching_columns(frame, "value"))
    frame, carried = _labels_carried_down(frame, labels, choosing)
    frame = _chosen_rows(_one_figure_a_row(frame, scenario, spec), table.rows)
    rows = _needed_columns(frame, scenario, table.fixed)

    file = path.name
    notes = [f"{file}: a blank {name} is read as the one above it." for name in carried]
    notes += [
        f"{file}: a blank {name} is read as any level, and the first with a result is used. "
        "If it means the level above, write that out; if not, write a dash."
        for name, levels in scenario.factors.items()
        if any(
            _may_mean_another_level(above[name], row[name], levels) for above, row in pairwise(rows)
        )
    ]
    read = [*labels, *choosing, *_columns_called(frame, ["value", "replicates"])]
    ignored = [find_column(frame, name) for name in table.ignore]
    if unread := _columns_of_numbers(frame.drop(columns=[*read, *ignored])):
        notes.append(_not_compared(file, unread, is_by_measure=is_by_measure))
    return [(place(frame, position), row) for position, row in enumerate(rows)], notes


def _columns_called(frame: pd.DataFrame, names: Iterable[str]) -> list[Hashable]:
    return [find_column(frame, name) for name in names if matching_columns(frame, name)]


def _labels_carried_down(
    frame: pd.DataFrame, labels: Sequence[Hashable], choosing: Sequence[Hashable]
) -> tuple[pd.DataFrame, list[Hashable]]:
    """With the labels that are printed once for a block of rows in all of those rows.

    Also returns the columns in which a blank could have meant something else.
    """
    order = list(frame.columns)
    last = max(map(order.index, labels), default=0)
    labels = list(dict.fromkeys([*labels, *(c for c in choosing if order.index(c) < last)]))
    filled, carried = frame.copy(), []
    for column in labels:
        cells = frame[column]
        is_key = str(column).casefold() in _KEYS
        carries = is_key or _is_in_blocks(frame[labels], column)
        repeats = cells.isin([*_DITTO, ""] if carries else _DITTO)
        filled[column] = cells.mask(repeats).ffill().fillna("")
        carried += [column] * (carries and not is_key)
    is_heading = ((frame != "").sum(axis=1) == 1) & (frame[labels] != "").any(axis=1)
    return filled[~is_heading] if len(order) > 2 else filled, carried


def _is_in_blocks(labels: pd.DataFrame, column: Hashable) -> bool:
    """Whether a blank stands for the level above, and not for a figure that holds at any level.

    It does if every level heads some blanks, or if no other label tells its row from another.
    """
    blank = labels[column] == ""
    if blank.iloc[0] or not blank.any():
        return False
    is_repeated = labels.assign(**{str(column): ""}).duplicated(keep=False)
    return bool(blank.shift(-1, fill_value=False)[~blank].all() or is_repeated[blank].any())


def _may_mean_another_level(above: str, text: str, levels: Sequence[Level]) -> bool:
    return not text and not is_absent(above) and level_printed_as(above, levels[:1]) is None


def _one_figure_a_row(frame: pd.DataFrame, scenario: Scenario, spec: PublishedSpec) -> pd.DataFrame:
    """Without a ``value`` column, a table has a column for each measure, or for each estimator."""
    if matching_columns(frame, "value"):
        return frame
    if matching_columns(frame, "measure"):
        key, headings = "estimator", [name for name in frame if name in scenario.estimators]
    else:
        names = [name for name in map(str, frame.columns) if name not in scenario.factors]
        key = "measure"
        known = {*spec.measures, *scenario.measures}
        headings = [name for name in names if name in known or is_measure(name)]
    if matching_columns(frame, key):
        return frame
    if not headings:
        what = "a measure, or listed under `measures`" if key == "measure" else "an estimator"
        raise InputError(
            f"the table has no column 'value', and none that is named after {what}; "
            f"it has only {', '.join(map(str, frame.columns))}"
        )
    if not frame.columns.is_unique:
        raise InputError(f"two columns are called '{frame.columns[frame.columns.duplicated()][0]}'")
    labels = frame.drop(columns=headings)
    long = pd.concat([labels.assign(**{key: name}, value=frame[name]) for name in headings])
    return long[~long["value"].map(is_absent)].sort_index(kind="stable")


def _chosen_rows(frame: pd.DataFrame, rows: str | None) -> pd.DataFrame:
    if len(frame) > _MOST_FIGURES:
        raise InputError(f"a printed table has at most {_MOST_FIGURES:,} rows, not {len(frame):,}")
    if rows is None:
        return frame
    condition = Condition(rows, list(map(str, frame.columns)))
    typed = pd.DataFrame({name: _typed(cells) for name, cells in frame.items()})
    chosen = frame[[condition.holds(row) for row in typed.to_dict("records")]]
    if chosen.empty:
        raise InputError(f"no row meets the condition {rows}")
    return chosen


def _typed(cells: pd.Series) -> pd.Series:
    numbers = pd.to_numeric(cells, errors="coerce")
    absent = cells.map(is_absent) if numbers.notna().any() else cells == ""
    return numbers if (numbers.notna() | absent).all() else cells


def _columns_of_numbers(frame: pd.DataFrame) -> list[str]:
    """Those in which at least half of the entries are numbers, bracketed or marked or not."""
    found = []
    for name, cells in frame.items():
        present = cells[~cells.map(is_absent).astype(bool)]
        is_row_names = name == "column 1" and cells.str.isdigit().all()
        if (
            not is_row_names
            and 0 < len(present) <= 2 * present.str.match(_STARTS_WITH_A_NUMBER).sum()
        ):
            found.append(str(name))
    return found


def _not_compared(file: str, columns: Sequence[str], *, is_by_measure: bool) -> str:
    names = ", ".join(f"'{name}'" for name in columns)
    how = (
        f'give our name for its measure, as in `measures: {{"{columns[0]}": ...}}`'
        if is_by_measure
        else "give its figures rows of their own, or head it with an estimator's label"
    )
    return (
        f"Not compared: the column{'s' * (len(columns) > 1)} {names} of {file}. To compare a "
        f"column, {how}. To leave it out without this note, list it under the table's `ignore`."
    )


def _needed_columns(
    frame: pd.DataFrame, scenario: Scenario, fixed: Mapping[str, Level]
) -> list[dict[str, str]]:
    """Each row's text by column. A column that could hold only one value may be absent."""
    choices: dict[str, Sequence[Level]] = {
        **scenario.factors,
        "estimator": list(scenario.estimators),
        "term": scenario.stated_estimands or list(scenario.estimands),
        "replicates": [scenario.replicates],
        "measure": [],
        "value": [],
    }
    for name in fixed:
        if name not in choices:
            raise InputError(f"`fixed` names '{name}', which is not read{suggest(name, choices)}")
    columns = {}
    for name, possible in choices.items():
        found = matching_columns(frame, name)
        if found and name in fixed:
            raise InputError(f"'{name}' is both a column and `fixed`; choose rows with `rows`")
        if found:
            columns[name] = [cell.strip() for cell in frame[find_column(frame, name)]]
        elif name in fixed or len(possible) == 1:
            columns[name] = [str(fixed[name] if name in fixed else possible[0])] * len(frame)
        else:
            raise InputError(
                f"the table has no column '{name}', only {', '.join(map(str, frame.columns))}; "
                f"add it, or give its one value as in `fixed: {{{name}: ...}}`"
            )
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
