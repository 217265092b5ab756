"""The estimator that the others' precision is measured against."""

import numpy as np

from simstudy.store.reader import Store

_REPLICATES_INSPECTED = 100


def reference_estimator(store: Store) -> str:
    """The one that the study names, or else its first that gives point estimates.

    An estimator that the latest scenario no longer has is never chosen.
    """
    manifest = store.manifest
    labels = manifest.current_labels or manifest.labels
    usable = (label for label in labels if not _gives_only_sets(store, label))
    return manifest.reference or next(usable, labels[0])


def _gives_only_sets(store: Store, label: str) -> bool:
    """Judged by the first cell in which it has succeeded."""
    for cell in range(len(store.manifest.cells)):
        first = store.read(cell, label, stop=_REPLICATES_INSPECTED, only={"estimate"})
        if first.ok.any():
            return all(np.isnan(estimates).all() for estimates in first.values.values())
    return False
