"""A paper's printed tables, read into figures and matched to cells, estimators and measures."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from pathlib import Path
from typing import Self

import pandas as pd

from simstudy.analysis.choices import check_name
from simstudy.analysis.summary.catalogue import find_measure, is_measure
from simstudy.errors import InputError, suggest
from simstudy.files.columns import NO_NUMBER, find_column, matching_columns, place
from simstudy.files.tables import read_table
from simstudy.language.conditions import Condition, describe
from simstudy.scenario.measure_names import TEST, Measure
from simstudy.scenario.model import Scenario
from simstudy.scenario.specs import (
    KnownDifference,
    NotComparable,
    Outliers,
    PrintedMeasure,
    PrintedTable,
    PublishedSpec,
)
from simstudy.store.manifest import Level

_PRINTED = re.compile(
    r"(?P<bound>[<>]=?|[≤≥])?\s*"
    r"(?P<number>[+-]?(?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?)\s*%?"
)
_ABSENT = re.compile(rf"{NO_NUMBER}|[-‐‒–—―−.…·]+")
# A value exactly half way between two printed ones may round to either.
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Printed:
    """A printed number: its text, its ``value``, and the range that its rounding leaves open."""

    text: str
    value: float
    low: float
    high: float

    @classmethod
    def parse(cls, text: str, *, significant: int | None = None) -> Self | None:
        """Read "+0.0033", "96.1%", "1.2e-3" or "<0.001". None if ``text`` is no such thing."""
        if not (match := _PRINTED.fullmatch(text.replace("−", "-").replace("–", "-"))):
            return None
        number = Decimal(match["number"])
        value = float(number)
        if bound := match["bound"]:
            limits = (-math.inf, value) if bound[0] in "<≤" else (value, math.inf)
            return cls(text, value, *limits)
        place = int(number.as_tuple().exponent)
        if significant and number:
            place = max(place, number.adjusted() - significant + 1)
        half = _SLACK * 10.0**place / 2
        return cls(text, value, value - half, value + half)

    def nearest(self, ours: float) -> float:
        """The value nearest to ``ours`` that would have been printed this way."""
        return min(max(ours, self.low), self.high)


def is_absent(text: str) -> bool:
    """Whether it is a blank, a dash or a missing value."""
    return _ABSENT.fullmatch(text.strip()) is not None


def level_printed_as(text: str, levels: Sequence[Level]) -> Level | None:
    """The level that ``text`` names, or None. R and spreadsheets write true as TRUE."""
    number = Printed.parse(text)
    for level in levels:
        if isinstance(level, str):
            if level == text or (level in ("true", "false") and level == text.lower()):
                return level
        elif number and math.isclose(level, number.value, rel_tol=1e-9):
            return level
    return None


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
    """The table with each label that is printed once for a block of rows repeated in them all.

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
    """The table in long form, if it has a column for each measure or for each estimator."""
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
    """The columns in which at least half of the entries are numbers, brackets and marks aside."""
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


_MOST_PROBLEMS = 8
_BLANK = Printed("", math.nan, math.nan, math.nan)
_OTHER_DESIGN = "if the row belongs to another design, leave it out with `rows`"

Levels = Mapping[str, Level]


@dataclass(frozen=True)
class Pin:
    """What we get for a known difference, from so many replicates; and why it may not apply."""

    value: Printed
    replicates: int
    problem: str = ""


@dataclass(frozen=True)
class PrintedFigure:
    """One printed number.

    Attributes
    ----------
    cells
        The levels of each cell that it may stand for: several, if it ignores a factor.
    measure, ours
        The paper's name for the measure, and the summary's measure.
    replicates
        The paper's.
    """

    table: str
    place: str
    cells: Sequence[Levels]
    estimator: str
    term: str
    measure: str
    ours: Measure
    reading: PrintedMeasure
    printed: Printed
    replicates: int
    outliers: Outliers | None = None
    known_differences: KnownDifference | None = None
    not_comparable: NotComparable | None = None
    pin: Pin | None = None


def read_printed_table(
    scenario: Scenario, spec: PublishedSpec, index: int, path: Path
) -> tuple[list[PrintedFigure], list[str]]:
    """The figures of ``spec.tables[index]`` and notes on it, or an `InputError` for bad rows."""
    table = spec.tables[index]
    try:
        rows, notes = printed_rows(path, table, scenario, spec)
    except InputError as error:
        raise InputError(f"{scenario.locate(('published', 'tables', index))}: {error}") from None
    reader = _RowReader(scenario, spec, table.title or path.stem)
    figures: list[PrintedFigure] = []
    problems: dict[str, str] = {}
    for where, row in rows:
        try:
            figures.append(reader.figure(row, where))
        except InputError as error:
            problems.setdefault(str(error), f"{where}: {error}")
            if len(problems) == _MOST_PROBLEMS:
                break
    if problems:
        raise InputError("\n".join(problems.values()))
    return figures, notes


class _RowReader:
    def __init__(self, scenario: Scenario, spec: PublishedSpec, title: str) -> None:
        self.scenario, self.spec, self.title = scenario, spec, title
        self._cells: dict[tuple[str, ...], list[Levels]] = {}

    def figure(self, row: Mapping[str, str], where: str) -> PrintedFigure:
        scenario = self.scenario
        reading = self.spec.measures.get(row["measure"], PrintedMeasure())
        measure = _measure(reading.measure or row["measure"], scenario.measures)
        if row["value"].endswith("%") and reading.scale == 1 and measure.kind != "percent":
            reading = reading.model_copy(update={"scale": 100})
        return PrintedFigure(
            self.title,
            where,
            self._matching_cells(tuple(row[factor] for factor in scenario.factors)),
            check_name("estimator", row["estimator"], scenario.estimators),
            check_name("term", row["term"], list(dict.fromkeys([*scenario.estimands, TEST]))),
            row["measure"],
            measure,
            reading,
            _value(row, measure, reading),
            _count(str(scenario.replicates) if is_absent(row["replicates"]) else row["replicates"]),
        )

    def _matching_cells(self, texts: tuple[str, ...]) -> list[Levels]:
        if texts not in self._cells:
            pairs = zip(self.scenario.factors.items(), texts, strict=True)
            found = {name: _level(name, text, levels) for (name, levels), text in pairs}
            wanted = {name: level for name, level in found.items() if level is not None}
            every = (cell.levels for cell in self.scenario.cells)
            cells: list[Levels] = [levels for levels in every if wanted.items() <= levels.items()]
            if not cells:
                raise InputError(f"the scenario has no cell {describe(wanted)}; {_OTHER_DESIGN}")
            self._cells[texts] = cells
        return self._cells[texts]


def _level(factor: str, text: str, levels: Sequence[Level]) -> Level | None:
    """A figure's level; None if it holds at any level. A word such as none may be a level."""
    level = level_printed_as(text, levels)
    if level is None and (text.lower() in ("none", "null") or not is_absent(text)):
        shown = ", ".join(map(str, levels[:12]))
        raise InputError(f"{factor} has no level '{text}', only {shown}; {_OTHER_DESIGN}")
    return level


def _measure(name: str, own: Mapping[str, str]) -> Measure:
    """The measure of this name. Whether a diagnostic exists is known only after a run."""
    measure = find_measure(name, [name], own)
    if not measure.has_mcse:
        raise InputError(f"'{name}' has no Monte Carlo error to judge it by")
    return measure


def _value(row: Mapping[str, str], measure: Measure, reading: PrintedMeasure) -> Printed:
    if is_absent(text := row["value"]):
        return _BLANK
    if not (printed := Printed.parse(text)):
        raise InputError(f"'{text}' is not a number; leave the value blank if it is illegible")
    if measure.kind == "proportion" and not 0 <= printed.value <= reading.scale:
        raise InputError(
            f"{row['measure']} is not a proportion here; "
            f"if it is in percent, declare `measures: {{{row['measure']}: {{scale: 100}}}}`"
        )
    return printed


def _count(text: str) -> int:
    number = Printed.parse(text)
    if not (number and number.value.is_integer() and 2 <= number.value <= 1e9):
        raise InputError(f"replicates should be a whole number from 2 to 1e9, not '{text}'")
    return int(number.value)
