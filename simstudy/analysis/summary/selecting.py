"""The part of a summary that a table or a plot shows, summarised anew if its options need that."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from simstudy.analysis.choices import Names, check_name, chosen_cells, chosen_names, split_names
from simstudy.analysis.summary.catalogue import diagnostic_measures, find_measure, with_entries
from simstudy.analysis.summary.defining import diagnostics_of
from simstudy.scenario.specs import Outliers
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store


def chosen_summary(
    store: Store,
    stored: Callable[[], xr.Dataset],
    *,
    measures: Names = None,
    where: str | None = None,
    estimators: Names = None,
    terms: Names = None,
    defined: Mapping[str, str] | None = None,
    outliers: Sequence[Outliers] = (),
    **options: Any,
) -> xr.Dataset:
    """The summary, in which ``n_ok`` is NaN for whatever is not to be shown.

    ``stored`` gives the store's own. ``measures`` are those that will be looked at, if not all,
    and ``options`` are those of `summarise`.
    """
    manifest = store.manifest
    labels = chosen_names("estimator", estimators, manifest.labels)
    terms = chosen_names("term", terms, manifest.terms)
    cells = None if where is None else chosen_cells(manifest, where)
    if defined or outliers or any(value is not None for value in options.values()):
        from simstudy.analysis.summary.summary import summarise  # It brings in Numba.

        own, names = manifest.measures | dict(defined or {}), split_names(measures)
        names = with_entries(names, diagnostic_measures(diagnostics_of(store)), own)
        wanted = [find_measure(name, [name], own).name for name in names if name != "all"]
        rules = _outliers_by_cell(manifest, outliers)
        cube = summarise(
            store, cells=cells, own=own, wanted=wanted or None, outliers=rules, **options
        )
    else:
        cube = stored() if cells is None else only_cells(stored(), manifest, cells)
    # The reference stays in the cube, since relative precision is unstable where it is.
    hidden = [cube.attrs["reference"]] * (cube.attrs["reference"] not in labels)
    cube = cube.sel(estimator=labels + hidden, term=terms)
    return cube.assign(n_ok=cube["n_ok"].where(~cube["estimator"].isin(hidden)))


def only_cells(cube: xr.Dataset, manifest: Manifest, cells: Sequence[int]) -> xr.Dataset:
    keep = np.zeros(cube["n_ok"].shape, dtype=bool)
    levels = {name: [manifest.cells[i].levels[name] for i in cells] for name in manifest.factors}
    keep[tuple(cube.indexes[name].get_indexer(each) for name, each in levels.items())] = True
    return cube.assign(n_ok=cube["n_ok"].where(keep))


def _outliers_by_cell(manifest: Manifest, rules: Sequence[Outliers]) -> dict[int, Outliers]:
    """The first rule on outliers that each cell meets, by its position."""
    found: dict[int, Outliers] = {}
    for rule in reversed(rules):
        if rule.by is not None:
            check_name("estimator", rule.by, manifest.labels)
        found |= dict.fromkeys(chosen_cells(manifest, rule.where), rule)
    return found
