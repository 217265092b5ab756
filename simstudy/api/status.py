"""`simstudy.status`."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.api.results import Results, as_results
from simstudy.api.selection import chosen_cells
from simstudy.store.location import Location
from simstudy.store.reader import Store
from simstudy.store.replicates import FAILED, WARNED

if TYPE_CHECKING:
    import pandas

COUNTS = ("done", "failed", "warned", "pending")


def status(results: Results | Location, *, where: str | None = None) -> "pandas.DataFrame":
    """How far a run has got, without reading any estimate.

    Returns
    -------
    DataFrame
        Indexed by the factors and the estimator. ``done`` counts every replicate that was run,
        ``failed`` and ``warned`` among them. ``messages`` holds a list of (kind, text, count,
        first replicate), the commonest first.
    """
    import pandas

    store = as_results(results).store
    manifest = store.manifest
    keys, rows = [], []
    for position in chosen_cells(manifest, where):
        cell = manifest.cells[position]
        for label in (label for label in manifest.labels if label in cell.requested):
            keys.append((*(cell.levels[name] for name in manifest.factors), label))
            rows.append(_count(store, position, label, cell.requested[label]))
    index = pandas.MultiIndex.from_tuples(keys, names=[*manifest.factors, "estimator"])
    return pandas.DataFrame(rows, index=index, columns=[*COUNTS, "messages"])


def _count(store: Store, cell: int, label: str, requested: int) -> list[Any]:
    done = 0
    counts: Counter[tuple[str, str]] = Counter()
    firsts: dict[tuple[str, str], int] = {}
    totals = {"failed": 0, "warned": 0}
    for block in store.blocks(cell, label, only={"message"}):
        done += len(block)
        for kind, state in ("failed", FAILED), ("warned", WARNED):
            rows = np.flatnonzero(block.status == state)
            totals[kind] += len(rows)
            if block.message is not None:
                found = np.unique(block.message[rows], return_index=True, return_counts=True)
                for message, first, count in zip(*found, strict=True):
                    key = kind, store.message(message)
                    counts[key] += int(count)
                    firsts.setdefault(key, block.first + int(rows[first]))
    messages = [(*key, count, firsts[key]) for key, count in counts.most_common()]
    return [done, totals["failed"], totals["warned"], max(requested - done, 0), messages]
