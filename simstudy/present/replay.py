"""One replayed data set and its fits, as text."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas

from simstudy.errors import InputError
from simstudy.language.conditions import describe
from simstudy.present.writing.escaping import csv_text, terminal
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import Grid


def replay_text(
    levels: Mapping[str, Any],
    replicate: int,
    table: pandas.DataFrame,
    tracebacks: Mapping[str, str],
    *,
    width: int,
) -> str:
    shown = table.drop(columns="message").dropna(axis="columns", how="all").reset_index()
    messages = {label: text for (label, _), text in table["message"].items() if text}
    grid = Grid(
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
