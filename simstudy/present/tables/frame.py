"""A summary as data: a DataFrame at full precision, with flags as columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.analysis.choices import Names
from simstudy.language.conditions import show_level
from simstudy.present.tables.pivot import Pivot, Side, chosen_measures, not_all_zero
from simstudy.scenario.measure_names import (
    COUNT_NAMES,
    FLAG_NAMES,
    MCSE,
    OCCASIONAL_FLAGS,
    UNPAIRED,
    USED,
)


def cube_frame(
    cube: xr.Dataset,
    *,
    measures: Names = None,
    rows: Names = None,
    columns: Names = None,
    mcse: bool = True,
) -> pd.DataFrame:
    """Every measure, or those named; with any count or flag that is not zero throughout."""
    pivot = Pivot(cube, _variables(cube, measures, mcse), rows, columns, lift=False)
    values = np.full((len(pivot.rows.keys), len(pivot.columns.keys)), np.nan)
    values[pivot.rows.place, pivot.columns.place] = list(map(pivot.values, pivot.variables))
    frame = pd.DataFrame(values, _index(pivot.rows), _index(pivot.columns))
    if pivot.measure not in pivot.columns.dimensions:
        return frame
    counts = [*COUNT_NAMES, *(name for name in pivot.variables if name.endswith((USED, UNPAIRED)))]
    kinds = dict.fromkeys(counts, "Int64") | dict.fromkeys(FLAG_NAMES + OCCASIONAL_FLAGS, "boolean")
    names = zip(frame.columns, frame.columns.get_level_values(pivot.measure), strict=True)
    return frame.astype({column: kinds[name] for column, name in names if name in kinds})


def flattened(frame: pd.DataFrame) -> pd.DataFrame:
    """With one row of headings, and the rows' labels as columns."""
    headings = [
        ", ".join(_describe_key(frame.columns.names, key if isinstance(key, tuple) else (key,)))
        for key in frame.columns
    ]
    is_labelled = frame.index.names != [None]
    return frame.set_axis(headings, axis=1).reset_index(drop=not is_labelled, allow_duplicates=True)


def _describe_key(dimensions: Sequence[Any], key: Sequence[Any]) -> Iterator[str]:
    """A column's levels, as headings: a number needs the name of its factor, a label does not."""
    for name, level in zip(dimensions, key, strict=True):
        yield level if isinstance(level, str) else f"{name} = {show_level(level)}"


def _variables(cube: xr.Dataset, measures: Names, mcse: bool) -> list[str]:
    names = chosen_measures(cube, measures or "all")
    suffixes = ("", MCSE, USED, UNPAIRED) if mcse else ("", USED, UNPAIRED)
    variables = [name + suffix for name in names for suffix in suffixes if name + suffix in cube]
    caveats = not_all_zero(cube, [*COUNT_NAMES[1:], *FLAG_NAMES])
    occasional = not_all_zero(cube, OCCASIONAL_FLAGS)
    return list(dict.fromkeys([*variables, *(caveats if measures else FLAG_NAMES), *occasional]))


def _index(side: Side) -> pd.Index:
    if len(side.dimensions) > 1:
        return pd.MultiIndex.from_tuples(side.keys, names=side.dimensions)
    if side.dimensions:
        return pd.Index([level for (level,) in side.keys], name=side.dimensions[0])
    return pd.Index(["value"])
