"""From a store's replicates to the cube of measures."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING

import xarray as xr

from simstudy.analysis.choices import check_name
from simstudy.analysis.summary.cell_summary import CellSummariser
from simstudy.analysis.summary.cube import build_cube
from simstudy.analysis.summary.reference import reference_estimator
from simstudy.analysis.summary.trimming import Trimming
from simstudy.engine.sharing import share
from simstudy.errors import InputError
from simstudy.store.location import LocalFiles

if TYPE_CHECKING:
    from simstudy.store.reader import Store

_WARM_UP_REPLICATES = 20


def summarise(
    store: "Store",
    *,
    replicates: int | None = None,
    cells: Sequence[int] | None = None,
    reference: str | None = None,
    trim: float | None = None,
    trim_iqr: float | None = None,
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
    workers
        The most processes that may share the cells, if the store is on a disk.
    """
    manifest = store.manifest
    reference = check_name("estimator", reference or reference_estimator(store), manifest.labels)
    if replicates is not None and replicates < 1:
        raise InputError(f"replicates must be at least 1, not {replicates}")
    summariser = CellSummariser(store, replicates, reference, Trimming(trim, trim_iqr))
    chosen = range(len(manifest.cells)) if cells is None else cells
    diagnostics = dict.fromkeys(chain.from_iterable(map(store.diagnostics, manifest.labels)))
    if not isinstance(store.files, LocalFiles):
        workers = 1  # A URL, such as memory://, may mean something else to another process.
    if workers > 1:  # Compile first, or that would be taken for the pace of a cell.
        replace(summariser, stop=_WARM_UP_REPLICATES)(chosen[0])
    with contextlib.closing(share(summariser, chosen, workers)) as by_cell:
        cube = build_cube(manifest, cells, diagnostics, chain.from_iterable(by_cell))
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
