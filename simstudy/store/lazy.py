"""A store's replicates as a lazy, labelled dataset."""

import copy
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray

from simstudy.numerics.arrays import Floats
from simstudy.store.manifest import CellRecord
from simstudy.store.reader import Store
from simstudy.store.replicates import FAILED, OK, QUANTITIES, WARNED, Replicates

Pick = Callable[[Replicates, CellRecord], list[Floats | None]]


def lazy_replicates(store: Store) -> xarray.Dataset:
    """The replicates, with a Dask chunk for each cell and estimator.

    NaN is not run, not reported or failed.
    """
    manifest = store.manifest
    requested = (count for cell in manifest.cells for count in cell.requested.values())
    length = max(requested, default=0)
    outer: dict[str, list[Any]] = {**manifest.factors, "estimator": manifest.labels}
    chunks = _Chunks(store, outer)

    def variable(part: str, pick: Pick, *, by_term: bool = False) -> xarray.Variable:
        inner = (len(manifest.terms), length) if by_term else (length,)
        array = dask.array.map_blocks(
            partial(chunks.load, part, pick, inner),
            chunks=[(1,) * len(levels) for levels in outer.values()] + [(n,) for n in inner],
            meta=np.empty((0,) * (len(outer) + len(inner))),
            name=f"{part}-{uuid.uuid4().hex}",
        )
        return xarray.Variable([*outer, *["term"] * by_term, "replicate"], array)

    diagnostics = dict.fromkeys(n for label in manifest.labels for n in store.diagnostics(label))
    # In format 1, df was a name that a diagnostic could have.
    shows_df = "df" not in diagnostics or any(record.has_df for record in manifest.estimators)
    variables = {
        quantity: variable(quantity, partial(_values, quantity, manifest.terms), by_term=True)
        for quantity in QUANTITIES
        if quantity != "df" or shows_df
    }
    variables["status"] = variable("status", _status)
    variables["status"].attrs = {
        "flag_values": [OK, WARNED, FAILED],
        "flag_meanings": "ok warned failed",
    }
    for name in diagnostics:
        is_taken = name in (*variables, *outer, "term", "replicate")
        shown = f"{name}_diagnostic" if is_taken else name
        variables[shown] = variable("diagnostics", partial(_diagnostic, name))
    coordinates: dict[str, Any] = {**outer, "term": manifest.terms, "replicate": range(length)}
    return xarray.Dataset(variables, coords=coordinates)


def _values(
    quantity: str, terms: list[str], replicates: Replicates, cell: CellRecord
) -> list[Floats | None]:
    truths = cell.truths if quantity == "truth" else {}
    return [
        replicates.values.get((quantity, term))
        if truths.get(term) is None
        else np.full(len(replicates), truths[term])
        for term in terms
    ]


def _status(replicates: Replicates, cell: CellRecord) -> list[Floats | None]:
    return [replicates.status]


def _diagnostic(name: str, replicates: Replicates, cell: CellRecord) -> list[Floats | None]:
    return [replicates.diagnostics.get(name)]


class _Chunks:
    """A loader of Dask chunks, which finds each by its labels, as the store may have changed."""

    def __init__(self, store: Store, outer: dict[str, list[Any]]) -> None:
        self._original, self._outer = store, outer  # A temporary store lasts while it is held.
        self._view = copy.copy(store), store.manifest.positions()

    def load(
        self, part: str, pick: Pick, inner: tuple[int, ...], block_id: tuple[int, ...]
    ) -> Floats:
        store, positions = self._view
        if store.is_outdated:
            store = copy.copy(store)  # Other threads are reading it.
            store.refresh()
            self._view = store, (positions := store.manifest.positions())
        *levels, (_, label) = (
            (name, values[at])
            for (name, values), at in zip(self._outer.items(), block_id, strict=False)
        )
        chunk = np.full((1,) * len(self._outer) + inner, np.nan)
        if (
            cell := positions.get(frozenset(levels))
        ) is not None and label in store.manifest.labels:
            replicates = store.read(cell, label, stop=inner[-1], only={part})
            picked = pick(replicates, store.manifest.cells[cell])
            for row, values in zip(chunk.reshape(-1, inner[-1]), picked, strict=True):
                if values is not None:
                    row[: len(values)] = values
        return chunk
