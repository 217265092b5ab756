"""Fits to a real or a replayed data set, as tables and text."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas
import pandas as pd

from simstudy.errors import InputError
from simstudy.language.conditions import describe
from simstudy.present.writing.formats import frame_as_csv, write
from simstudy.present.writing.grid import TextGrid, rounded
from simstudy.present.writing.markup import csv_text, terminal

# The main table's notes and the first stage's table already give these.
_SHOWN_ELSEWHERE = ["rows_used", "rows_dropped", "first_stage_f"]
_TESTS = ["p_value", "df"]
_SMALLEST_P = 1e-4
_UNUSUAL_SETS = {
    "two rays": "Two rays: the set is everything at or below 'upper' and at or above 'lower'.",
    "empty": "Empty: the data reject every value, which casts doubt on the instruments.",
}


def fit_report(
    table: pd.DataFrame,
    first_stage: pd.DataFrame,
    diagnostics: pd.DataFrame,
    *,
    formulas: Mapping[str, str],
    notes: Sequence[str],
    level: float,
    format: str,
) -> str:
    """A fit's tables. ``table`` and ``first_stage`` are by method and term, the rest by method."""
    table = table.assign(set=list(map(_kind_of_set, table["lower"], table["upper"])))
    if format == "csv":
        stages = first_stage[["f", "partial_r2"]].rename(columns={"f": "first_stage_f"})
        others = diagnostics.drop(columns="first_stage_f", errors="ignore")
        joined = table.drop(columns=_TESTS).join(stages).join(others, on="method")
        return frame_as_csv(pd.concat([joined, table[_TESTS]], axis=1).reset_index())
    one_formula = len(set(formulas.values())) == 1
    models = [] if one_formula else [f"{label}: {text}" for label, text in formulas.items() if text]
    label, formula = next(iter(formulas.items()))
    title = f"Estimates and {100 * level:g}% intervals"
    title = "Tests" if table[["estimate", "lower"]].isna().all(axis=None) else title
    title += f" by {label}" if len(formulas) == 1 else ""
    title += f": {formula}" if one_formula and formula else ""
    estimates = _estimates(table, endogenous=set(first_stage.index.get_level_values("term")))
    grids = [
        replace(estimates, title=title, notes=[*models, *estimates.notes, *notes]),
        _first_stages(first_stage.droplevel("method") if one_formula else first_stage),
        _diagnostics(diagnostics),
    ]
    return "\n".join(write(grid, format) for grid in grids if grid.body)


def sensitivity_report(
    table: pd.DataFrame, *, title: str, notes: Sequence[str], level: float, format: str
) -> str:
    """A sensitivity analysis as a table of ``estimate``, ``lower`` and ``upper`` by bound."""
    if format == "csv":
        return frame_as_csv(table.reset_index())
    spread = (table["upper"] - table["lower"]).min() / 4
    body = [[f"{bound:g}", *_figures(values, spread)] for bound, *values in table.itertuples()]
    title = f"{title}, with {100 * level:g}% intervals"
    return write(TextGrid([["bound", *table.columns]], body, 1, notes, title), format)


def _kind_of_set(lower: float, upper: float) -> str:
    if lower > upper:
        return "two rays" if math.isfinite(lower) else "empty"
    return "interval" if lower <= upper else ""


def _figures(values: Sequence[float], se: float) -> list[str]:
    """The values as text, rounded at the third digit of the standard error."""
    return [rounded(value, se / 100) for value in values]


def _p_value(value: float) -> str:
    return "" if math.isnan(value) else "<0.0001" if value < _SMALLEST_P else f"{value:.4f}"


def _estimates(table: pd.DataFrame, *, endogenous: set[str]) -> TextGrid:
    """The table of estimates: endogenous terms first, and each term's methods together."""
    several = len(table.index.unique("method")) > 1
    unusual = [kind for kind in _UNUSUAL_SETS if (table["set"] == kind).any()]
    tested = bool(table["p_value"].notna().any())
    width = 0 if tested and table.iloc[:, :4].isna().all(axis=None) else 4
    body = []
    for term in sorted(table.index.unique("term"), key=lambda term: term not in endogenous):
        rows = table.xs(term, level="term")
        spreads = rows["se"].fillna((rows["upper"] - rows["lower"]).abs() / 4).dropna()
        se = spreads.median() if len(spreads) else math.nan
        for method, *values, p_value, _, kind in rows.itertuples():
            figures = _figures(values[:2] if kind == "empty" else values, se)
            figures = [*figures, "", ""][:width] + [_p_value(p_value)] * tested
            remark = [kind if kind in unusual else ""] if unusual else []
            body.append([term, *[method] * several, *figures, *remark])
    columns = [*table.columns[:width], *["p_value"] * tested, *["set"] * bool(unusual)]
    header = ["term", *["method"] * several, *columns]
    return TextGrid([header], body, 1 + several, [_UNUSUAL_SETS[kind] for kind in unusual])


def _first_stages(first_stage: pd.DataFrame) -> TextGrid:
    distinct = first_stage[~first_stage.index.duplicated()]
    labels = distinct.index.nlevels
    body = [
        [*names, rounded(f), str(df1), str(df2), rounded(share)]
        for *names, f, df1, df2, share in distinct.reset_index().itertuples(index=False)
    ]
    header = [*map(str, distinct.index.names), "F", "df1", "df2", "partial R²"]
    return TextGrid([header], body, labels, title="First stage, in the complete rows")


def _diagnostics(diagnostics: pd.DataFrame) -> TextGrid:
    alike = diagnostics["rows_used"].nunique() == 1
    hidden = _SHOWN_ELSEWHERE if alike else _SHOWN_ELSEWHERE[2:]
    body = [
        [str(method), str(name), f"{value:.0f}" if value % 1 == 0 else rounded(value)]
        for method, row in diagnostics.drop(columns=hidden, errors="ignore").iterrows()
        for name, value in row.dropna().astype(object).items()
    ]
    return TextGrid([["method", "diagnostic", "value"]], body, 2, title="Diagnostics")


def replay_text(
    levels: Mapping[str, Any],
    replicate: int,
    table: pandas.DataFrame,
    tracebacks: Mapping[str, str],
    *,
    width: int,
) -> str:
    """A replayed replicate as text: its results, and any tracebacks."""
    shown = table.drop(columns="message").dropna(axis="columns", how="all").reset_index()
    messages = {label: text for (label, _), text in table["message"].items() if text}
    grid = TextGrid(
        header=[list(shown.columns)],
        body=[list(map(_cell, row)) for row in shown.itertuples(index=False)],
        labels=2,
        title=f"Replicate {replicate}" + (f" of the cell {describe(levels)}" if levels else ""),
        notes=[f"{label}: {text}" for label, text in messages.items()],
    )
    lines = write(grid, width=width).splitlines()
    for label, traceback in tracebacks.items():
        lines += map(terminal, ["", f"{label}:", *traceback.splitlines()])
    return "\n".join(lines)


def write_data(data: pandas.DataFrame, path: Path) -> None:
    def guarded(value: Any) -> Any:
        return csv_text(value) if isinstance(value, str) else value

    try:
        data.astype(object).map(guarded).rename(columns=guarded).to_csv(path, index=False)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else f"{value:.6g}"
