"""Which measures a table shows and where, and that table as a DataFrame at full precision."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from simstudy.analysis.choices import Names, split_names
from simstudy.analysis.summary.catalogue import find_measure, with_entries
from simstudy.analysis.summary.cube import own_measures
from simstudy.errors import InputError, suggest
from simstudy.language.values import show_level
from simstudy.numerics.arrays import Integers
from simstudy.scenario.measure_names import (
    COUNT_NAMES,
    DIAGNOSTIC_SUFFIXES,
    FLAG_NAMES,
    MCSE,
    MEASURES,
    OCCASIONAL_FLAGS,
    TEST,
    UNPAIRED,
    USED,
)
from simstudy.scenario.sections.reporting import is_level

MEASURE = "measure"
USUAL = ("mean", "bias", "sd", "mean_se", "rmse", "coverage", "median_ci_length", "rejection_rate")
"""The standard measures that a table may show by default."""


def chosen_measures(cube: xr.Dataset, names: Names) -> list[str]:
    """The measures that a user named; ``all`` is every one that has a value."""
    own = own_measures(cube)
    if (given := split_names(names)) != ["all"]:
        given = with_entries(given, cube.data_vars, own)
        return list(dict.fromkeys(find_measure(name, cube.data_vars, own).name for name in given))
    diagnostics = [name for name in map(str, cube.data_vars) if name.endswith(DIAGNOSTIC_SUFFIXES)]
    return _with_values(cube, dict.fromkeys([*MEASURES, *own, *diagnostics]))


def usual_measures(cube: xr.Dataset) -> list[str]:
    """The default measures: the few that suit the study, its own, and any counts of failures."""
    names = _with_values(cube, ["bias", "sd", "mean_se", "rmse", "coverage"])
    if "bias" not in names:
        is_test = cube.indexes["term"].tolist() == [TEST] and _with_values(cube, ["rejection_rate"])
        names = [] if is_test else _with_values(cube, ["mean"]) + names
    has = {name: ~np.isnan(cube[name].values) for name in USUAL}
    succeeded = cube["n_ok"].values > 0
    if (succeeded & ~has["mean"] & has["median_ci_length"]).any():
        names.append("median_ci_length")
    tests = cube["estimator"].isin(cube.attrs.get("tests", [])).values[:, np.newaxis]
    if (succeeded & (tests | ~has["bias"] & ~has["coverage"]) & has["rejection_rate"]).any():
        names.append("rejection_rate")
    names += own_measures(cube)
    return names + not_all_zero(cube, ["n_failed", "n_trimmed"]) or ["n_ok"]


def not_all_zero(cube: xr.Dataset, names: Iterable[str]) -> list[str]:
    """The counts and flags among ``names`` that are not zero somewhere in the table."""
    shown = ~np.isnan(cube["n_ok"].values)
    return [name for name in names if name in cube and (cube[name].values[shown] > 0).any()]


def _with_values(cube: xr.Dataset, names: Iterable[str]) -> list[str]:
    shown = ~np.isnan(cube["n_ok"].values)
    return [name for name in names if not np.isnan(cube[name].values[shown]).all()]


@dataclass(frozen=True, eq=False)
class Side:
    """The rows of a pivot table, or its columns.

    Attributes
    ----------
    keys
        Each row's levels, in the order of ``dimensions``.
    place
        (measure, entry): the row that each value stands in.
    """

    dimensions: list[str]
    keys: list[tuple[Any, ...]]
    place: Integers


class Pivot:
    """The entries of a cube whose ``n_ok`` is not NaN, laid out in rows and columns.

    A dimension that is not named goes to the side for which none is. Otherwise the measure goes
    to the columns, and the others to the rows. With ``lift``, one with a single level is left out
    of the table and kept in ``constants``.
    """

    def __init__(
        self, cube: xr.Dataset, variables: Sequence[str], rows: Names, columns: Names, lift: bool
    ) -> None:
        self.cube, self.variables = cube, variables
        dimensions = list(map(str, cube["n_ok"].dims))
        self._entries = np.nonzero(~np.isnan(cube["n_ok"].values))
        if not len(self._entries[0]):
            raise InputError("there are no results to show")
        self._codes = dict(zip(dimensions, self._entries, strict=True))
        self._levels = {name: cube[name].values.tolist() for name in dimensions}
        # A factor may itself be called "measure".
        self.measure = MEASURE + "_" * (MEASURE in dimensions)
        single = {name: c[0] for name, c in self._codes.items() if lift and (c == c[0]).all()}
        single.pop("estimator", None)
        down, across = self._arrange([*dimensions, self.measure], rows, columns, single)
        self.constants = {
            name: self._levels[name][code]
            for name, code in single.items()
            if name not in down + across
        }
        self.rows, self.columns = self._side(down), self._side(across)

    def values(self, variable: str | xr.DataArray) -> Any:
        """A variable of the cube, by entry."""
        array = self.cube[variable] if isinstance(variable, str) else variable
        return array.transpose(*self._codes).values[self._entries]

    def levels(self, dimension: str) -> Any:
        """Each entry's level."""
        return np.array(self._levels[dimension], dtype=object)[self._codes[dimension]]

    @property
    def row_factors(self) -> list[str]:
        others = ("estimator", "term", self.measure)
        return [name for name in self.rows.dimensions if name not in others]

    def put_in_order(self, order: Sequence[Sequence[str]]) -> None:
        """Sort the rows by these levels of their factors, with any unlisted ones last."""
        factors, rows = self.row_factors, self.rows
        ranks = {self._named_row(factors, texts): rank for rank, texts in enumerate(order)}
        at = [rows.dimensions.index(name) for name in factors]
        outer = list(dict.fromkeys(key[: at[0]] for key in rows.keys))
        keys = [
            (outer.index(key[: at[0]]), ranks.get(tuple(key[i] for i in at), len(order)))
            for key in rows.keys
        ]
        moved = sorted(range(len(keys)), key=keys.__getitem__)
        self.rows = Side(
            rows.dimensions, [rows.keys[i] for i in moved], np.argsort(moved)[rows.place]
        )

    def _named_row(self, factors: Sequence[str], texts: Sequence[str]) -> tuple[Any, ...]:
        found = [
            next((level for level in self._levels[name] if is_level(text, level)), None)
            for name, text in zip(factors, texts, strict=False)
        ]
        if not factors or len(texts) != len(factors) or None in found:
            wanted = (
                f"a level of each of {', '.join(factors)}" if factors else "factors in the rows"
            )
            raise InputError(f"order: a row needs {wanted}, and this is [{', '.join(texts)}]")
        return tuple(found)

    def _arrange(
        self, dimensions: Sequence[str], rows: Names, columns: Names, single: Mapping[str, int]
    ) -> tuple[list[str], list[str]]:
        down, across = split_names(rows, dimensions), split_names(columns, dimensions)
        for name in down + across:
            if name not in dimensions:
                raise InputError(f"the table has no dimension '{name}'{suggest(name, dimensions)}")
            if name in down and name in across:
                raise InputError(f"'{name}' cannot be in both the rows and the columns")
        rest = [name for name in dimensions[:-1] if name not in (*down, *across, *single)]
        down, across = (down, rest) if down and not across else (rest + down, across)
        return down, across if self.measure in down + across else [self.measure, *across]

    def _side(self, dimensions: list[str]) -> Side:
        shape = (len(self.variables), len(self._entries[0]))
        codes = {**self._codes, self.measure: np.arange(shape[0])[:, None]}
        levels = {**self._levels, self.measure: self.variables}
        combined = np.zeros((1, 1), dtype=np.int64)
        for name in dimensions:
            combined = combined * len(levels[name]) + codes[name]
        used, place = np.unique(combined, return_inverse=True)
        sizes = [len(levels[name]) for name in dimensions]
        indices = zip(dimensions, np.unravel_index(used, sizes) if sizes else (), strict=True)
        labels = [[levels[name][code] for code in each.tolist()] for name, each in indices]
        keys = list(zip(*labels, strict=True)) or [()]
        return Side(dimensions, keys, np.broadcast_to(place.reshape(combined.shape), shape))


def cube_frame(
    cube: xr.Dataset,
    *,
    measures: Names = None,
    rows: Names = None,
    columns: Names = None,
    mcse: bool = True,
) -> pd.DataFrame:
    """A DataFrame of the named measures, or of all, with any count or flag that is ever set."""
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
    """The frame with one row of headings, and with the rows' labels as columns."""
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
