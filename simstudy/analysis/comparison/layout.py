"""From a printed table, however it is laid out, to the text of each figure's fields."""

import os
from collections.abc import Mapping, Sequence

import pandas as pd

from simstudy.analysis.summary.catalogue import is_measure
from simstudy.errors import InputError, suggest
from simstudy.files.columns import matching_columns, place
from simstudy.files.tables import read_table
from simstudy.language.conditions import Condition
from simstudy.scenario.model import Scenario
from simstudy.scenario.specs.published import PrintedTable, PublishedSpec
from simstudy.store.manifest import Level

_MOST_FIGURES = 100_000


def printed_rows(
    path: os.PathLike[str], table: PrintedTable, scenario: Scenario, spec: PublishedSpec
) -> list[tuple[str, dict[str, str]]]:
    """For each figure, its place in the file and its text by column."""
    frame = _one_figure_a_row(read_table(path, as_text=True), scenario, spec)
    frame = _chosen_rows(frame, table.rows)
    rows = _needed_columns(frame, scenario, table.fixed)
    return [(place(frame, position), row) for position, row in enumerate(rows)]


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
    if not headings or matching_columns(frame, key):
        return frame
    if not frame.columns.is_unique:
        raise InputError(f"two columns are called '{frame.columns[frame.columns.duplicated()][0]}'")
    labels = frame.drop(columns=headings)
    long = pd.concat([labels.assign(**{key: name}, value=frame[name]) for name in headings])
    return long[long["value"] != ""].sort_index(kind="stable")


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
    return numbers if (numbers.notna() | (cells == "")).all() else cells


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
            columns[name] = [cell.strip() for cell in frame[found[0]]]
        elif name in fixed or len(possible) == 1:
            columns[name] = [str(fixed[name] if name in fixed else possible[0])] * len(frame)
        else:
            raise InputError(
                f"the table has no column '{name}', only {', '.join(map(str, frame.columns))}; "
                f"add it, or give its one value as in `fixed: {{{name}: ...}}`"
            )
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
