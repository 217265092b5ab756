"""What a report covers: the latest scenario's rows, as far as the user's filters keep them."""

from dataclasses import dataclass
from typing import Self

import xarray as xr

from simstudy.analysis.cells import chosen_cells
from simstudy.analysis.choices import Names, chosen_names, split_names
from simstudy.analysis.summary.cube import own_measures
from simstudy.analysis.summary.selecting import chosen_summary
from simstudy.errors import InputError
from simstudy.present.tables.pivot import chosen_measures, usual_measures
from simstudy.scenario.measure_names import FORMER
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store

_ROBUST = ("median_bias", "median_abs_error", "interdecile_range")
_INFERENCE = ("model_se", "se_relative_error", "median_ci_length")
_COLUMNS = 7
"""Of measures, in one table."""


@dataclass(frozen=True, eq=False)
class Scope:
    """``summary`` is the store's. ``shown`` is that with NaN for the ``n_ok`` of other rows."""

    store: Store
    summary: xr.Dataset
    shown: xr.Dataset
    cells: list[int]
    estimators: list[str]
    terms: list[str]
    measures: list[str]
    """Those that the user chose, if any."""
    filters: dict[str, str]

    @classmethod
    def of(
        cls,
        store: Store,
        summary: xr.Dataset,
        *,
        where: str | None = None,
        estimators: Names = None,
        terms: Names = None,
        measures: Names = None,
    ) -> Self:
        manifest = store.manifest
        labels = chosen_names("estimator", estimators, manifest.current_labels)
        current = [term for term in manifest.terms if term not in manifest.former_terms]
        chosen = chosen_names("term", terms, current)
        shown = chosen_summary(store, lambda: summary, where=where, estimators=labels, terms=chosen)
        if FORMER in shown:
            shown = shown.assign(n_ok=shown["n_ok"].where(~shown[FORMER]))
        if not shown["n_ok"].notnull().any():
            raise InputError(f"{store.location}: there are no results to report")
        filters = {
            "where": where,
            "estimators": estimators and ",".join(labels),
            "terms": terms and ",".join(chosen),
            "measures": ",".join(split_names(measures)),
        }
        return cls(
            store,
            summary,
            shown,
            list(filter(manifest.in_scenario, chosen_cells(manifest, where))),
            labels,
            chosen,
            chosen_measures(shown, measures),
            {flag: str(value) for flag, value in filters.items() if value},
        )

    @property
    def former_rows(self) -> int:
        return int(self.summary[FORMER].sum()) if FORMER in self.summary else 0

    def has(self, name: str, term: str | None = None) -> bool:
        cube = self.shown if term is None else self.shown.sel(term=term)
        return bool((cube[name].notnull() & cube["n_ok"].notnull()).any())

    def tables(self) -> list[tuple[str, list[str], bool]]:
        """Each table's title and measures, and whether it is open from the start."""
        own = list(own_measures(self.shown))
        main = [name for name in usual_measures(self.shown) if name not in own]
        if self.has("rejection_rate") and "rejection_rate" not in main:
            main.insert(sum(not name.startswith("n_") for name in main), "rejection_rate")
        if len(main) + len(own) <= _COLUMNS:
            main, own = main + own, []
        means = [name for name in map(str, self.shown.data_vars) if name.endswith("_mean")]
        others = {
            "Measures that resist heavy tails": _ROBUST,
            "Standard errors and intervals": _INFERENCE,
            "Diagnostics": sorted(means),
        }
        groups = [("Performance", self.measures or main, True)]
        if not self.measures:
            groups.append(("The study's own measures", own, True))
            for title, names in others.items():
                rest = [name for name in names if name not in main + own and self.has(name)]
                groups.append((title, rest, False))
        return [
            (title + ", continued" * bool(start), names[start : start + _COLUMNS], is_open)
            for title, names, is_open in groups
            for start in range(0, len(names), _COLUMNS)
        ]


def latest(manifest: Manifest) -> Manifest:
    """Without what the latest scenario no longer has."""
    cells = [
        cell.model_copy(
            update={"requested": {k: n for k, n in cell.requested.items() if k not in gone}}
        )
        if (gone := cell.former_estimators)
        else cell
        for cell in manifest.cells
        if not cell.former
    ]
    used = {name: {cell.levels[name] for cell in cells} for name in manifest.factors}
    current = {
        "cells": cells,
        "factors": {k: [v for v in own if v in used[k]] for k, own in manifest.factors.items()},
        "estimators": [each for each in manifest.estimators if not each.former],
        "terms": [term for term in manifest.terms if term not in manifest.former_terms],
    }
    return manifest.model_copy(update=current)
