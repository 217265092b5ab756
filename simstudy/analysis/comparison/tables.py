"""One file of printed figures, matched to a scenario's cells, estimators and measures."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from simstudy.analysis.choices import check_name
from simstudy.analysis.comparison.layout import printed_rows
from simstudy.analysis.comparison.printed import Printed, is_absent, level_printed_as
from simstudy.analysis.summary.catalogue import find_measure
from simstudy.errors import InputError
from simstudy.language.conditions import describe
from simstudy.scenario.measure_names import TEST, Measure
from simstudy.scenario.model import Scenario
from simstudy.scenario.specs.published import (
    KnownDifference,
    NotComparable,
    Outliers,
    PrintedMeasure,
    PublishedSpec,
)
from simstudy.store.manifest import Level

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
class Figure:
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
) -> tuple[list[Figure], list[str]]:
    """The figures of ``spec.tables[index]`` and notes on it, or an `InputError` for bad rows."""
    table = spec.tables[index]
    try:
        rows, notes = printed_rows(path, table, scenario, spec)
    except InputError as error:
        raise InputError(f"{scenario.locate(('published', 'tables', index))}: {error}") from None
    reader = _RowReader(scenario, spec, table.title or path.stem)
    figures: list[Figure] = []
    problems: dict[str, str] = {}
    for place, row in rows:
        try:
            figures.append(reader.figure(row, place))
        except InputError as error:
            problems.setdefault(str(error), f"{place}: {error}")
            if len(problems) == _MOST_PROBLEMS:
                break
    if problems:
        raise InputError("\n".join(problems.values()))
    return figures, notes


class _RowReader:
    def __init__(self, scenario: Scenario, spec: PublishedSpec, title: str) -> None:
        self.scenario, self.spec, self.title = scenario, spec, title
        self._cells: dict[tuple[str, ...], list[Levels]] = {}

    def figure(self, row: Mapping[str, str], where: str) -> Figure:
        scenario = self.scenario
        reading = self.spec.measures.get(row["measure"], PrintedMeasure())
        measure = _measure(reading.measure or row["measure"], scenario.measures)
        if row["value"].endswith("%") and reading.scale == 1 and measure.kind != "percent":
            reading = reading.model_copy(update={"scale": 100})
        return Figure(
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
    """None for a figure that holds at any level. A word, such as none, may be a level elsewhere."""
    level = level_printed_as(text, levels)
    if level is None and (text.lower() in ("none", "null") or not is_absent(text)):
        shown = ", ".join(map(str, levels[:12]))
        raise InputError(f"{factor} has no level '{text}', only {shown}; {_OTHER_DESIGN}")
    return level


def _measure(name: str, own: Mapping[str, str]) -> Measure:
    """Whether a diagnostic exists is known only once the estimator has run."""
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
