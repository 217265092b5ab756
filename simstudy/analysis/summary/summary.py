"""From a store's replicates to the cube of measures."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import xarray as xr

from simstudy.analysis.choices import check_name
from simstudy.analysis.measures.trimming import Trimming
from simstudy.analysis.summary.cube import Lookup, build_cube
from simstudy.analysis.summary.defining import (
    diagnostics_of,
    reference_estimator,
    unknown_diagnostics,
)
from simstudy.analysis.summary.reading import CellSummariser, Entry, ReadOptions
from simstudy.errors import InputError
from simstudy.scenario.measure_names import NO_VARIANCE
from simstudy.scenario.measures import Definitions
from simstudy.scenario.specs import Outliers
from simstudy.store.cube import read_cube

if TYPE_CHECKING:
    from simstudy.store.reader import Store

Spread = Callable[[Callable[[int], list[Entry]], Sequence[int]], Iterable[list[Entry]]]


def summarise(
    store: "Store",
    *,
    replicates: int | None = None,
    cells: Sequence[int] | None = None,
    reference: str | None = None,
    trim: float | None = None,
    trim_iqr: float | None = None,
    outliers: Mapping[int, Outliers] | None = None,
    own: Definitions | None = None,
    wanted: Collection[str] | None = None,
    spread: Spread = map,
) -> xr.Dataset:
    """Every measure, with its MCSE, by factors, estimator and term.

    Parameters
    ----------
    replicates
        Use only the first so many of each cell.
    cells
        Use only these, by their position in the manifest.
    reference
        The estimator that relative precision is measured against; the study's own, if None.
    trim, trim_iqr
        Leave out this share of each tail, or the estimates more than this many interquartile
        ranges from the median. They are counted in ``n_trimmed``.
    outliers
        By cell, a rule that leaves out the replicates with the largest errors.
    own
        Measures in place of the study's own.
    wanted
        The only measures that will be looked at. The others may be left blank, to save time.
    spread
        Like `map`, it applies a function to the cells. Its results may come in any order.
    """
    manifest = store.manifest
    reference = check_name("estimator", reference or reference_estimator(store), manifest.labels)
    if replicates is not None and replicates < 1:
        raise InputError(f"replicates must be at least 1, not {replicates}")
    if outliers and (trim or trim_iqr):
        raise InputError("give outliers or trimming, not both")
    reading = ReadOptions(
        store, replicates, reference, own, Trimming(trim, trim_iqr), outliers or {}
    )
    chosen = range(len(manifest.cells)) if cells is None else cells
    diagnostics = diagnostics_of(store)
    entries = chain.from_iterable(spread(CellSummariser(reading, wanted), chosen))
    cube = build_cube(manifest, cells, diagnostics, reading.definitions, entries)
    for name in reading.definitions:
        if lacking := unknown_diagnostics(manifest, reading.definitions, name, diagnostics):
            cube[name].attrs["problem"] = lacking
    if NO_VARIANCE in cube:
        reasons = (pair for cell in chosen for pair in manifest.cells[cell].no_variance.items())
        cube[NO_VARIANCE].attrs["reasons"] = json.dumps(list(dict.fromkeys(reasons)))
    optional: dict[str, object] = {
        "trim": trim,
        "trim_iqr": trim_iqr,
        "measures": list(reading.definitions),
    }
    optional["tests"] = [
        e.label for e in manifest.estimators if e.options.get("test") and e.formula
    ]
    if outliers:
        judges = [
            each
            for rule in outliers.values()
            for each in (manifest.labels if rule.by is None else [rule.by])
        ]
        optional["outliers"] = json.dumps(list(dict.fromkeys(judges)))
    cube.attrs = {
        "name": manifest.name,
        "description": manifest.description,
        "level": manifest.level,
        "reference": reference,
        "factors": list(manifest.factors),
        "status": "partial" if (cube["n_pending"].values > 0).any() else "complete",
        **{name: value for name, value in optional.items() if value},
    }
    return cube


def stored_measures(store: "Store") -> Lookup | None:
    """The measures of the store's own summary, if that is up to date."""
    cube = read_cube(store.files)
    return None if cube is None else Lookup(cube, store.manifest)
