"""From a store's replicates to the cube of measures."""

from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import TYPE_CHECKING

import xarray as xr

from simstudy.analysis.choices import check_name
from simstudy.analysis.summary.cell_summary import CellSummariser, Entry
from simstudy.analysis.summary.cube import build_cube
from simstudy.analysis.summary.reference import reference_estimator
from simstudy.analysis.summary.trimming import Trimming
from simstudy.errors import InputError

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
    spread: Spread = map,
    workers: int = 1,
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
    spread
        Like `map`, it applies a function to the cells. Its results may come in any order.
    """
    manifest = store.manifest
    reference = check_name("estimator", reference or reference_estimator(store), manifest.labels)
    if replicates is not None and replicates < 1:
        raise InputError(f"replicates must be at least 1, not {replicates}")
    summariser = CellSummariser(store, replicates, reference, Trimming(trim, trim_iqr))
    chosen = range(len(manifest.cells)) if cells is None else cells
    diagnostics = dict.fromkeys(chain.from_iterable(map(store.diagnostics, manifest.labels)))
    cube = build_cube(manifest, cells, diagnostics, chain.from_iterable(spread(summariser, chosen)))
    trimming = {"trim": trim, "trim_iqr": trim_iqr}
    cube.attrs = {
        "name": manifest.name,
        "description": manifest.description,
        "level": manifest.level,
        "reference": reference,
        "factors": list(manifest.factors),
        "status": "partial" if (cube["n_pending"].values > 0).any() else "complete",
        **{name: value for name, value in trimming.items() if value},
    }
    return cube
