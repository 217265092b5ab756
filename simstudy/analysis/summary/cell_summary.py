"""The measures of one cell of a store. Workers import this, so it does without xarray."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from simstudy.analysis.summary.reading import CellReader, Reading
from simstudy.scenario.measure_names import FORMER, NO_VARIANCE

if TYPE_CHECKING:
    from simstudy.store.reader import Store

_REPORTED = ("mean", "unbounded_rate", "rejection_rate", "mean_se")

Entry = tuple[int, str, str, Mapping[str, float]]
"""A cell's index, an estimator, a term and their measures."""


@dataclass(frozen=True)
class CellSummariser:
    """``wanted`` names the measures that will be shown, if not all."""

    reading: Reading
    wanted: Collection[str] | None = None

    @property
    def store(self) -> "Store":
        return self.reading.store

    def __call__(self, cell: int) -> list[Entry]:
        """The measures of each estimator and term that belongs in a cell."""
        reader = CellReader(self.reading, cell)
        labels = (label for label in self.store.manifest.labels if self.reading.size(cell, label))
        return [entry for label in labels for entry in self._entries(reader, label)]

    def _entries(self, reader: CellReader, label: str) -> Iterator[Entry]:
        manifest, cell = self.store.manifest, reader.cell
        due, stop = manifest.due(cell, label), self.reading.stop_of(label)
        expected = len(due if stop is None else range(due.start, min(due.stop, stop)))
        lacks_variance = label in manifest.cells[cell].no_variance
        terms = reader.terms(label)
        for term in terms:
            influences = reader.influences(label, term, self.wanted)
            found = influences.measures
            is_silent = all(math.isnan(found.get(name, math.nan)) for name in _REPORTED)
            if found["n_ok"] and is_silent and len(terms) > 1:
                continue  # It has other terms in this cell, but not this one.
            is_former = not manifest.in_scenario(cell, label, term)
            pending = 0 if is_former else max(expected - influences.replicates, 0)
            flags = {
                NO_VARIANCE: lacks_variance and "mean" in found and not found["n_trimmed"],
                FORMER: is_former,
            }
            yield cell, label, term, {**found, **flags, "n_pending": pending}
