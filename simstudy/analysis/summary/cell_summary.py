"""The measures of one cell of a store. Helper processes import this, so it does without xarray."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain, repeat
from typing import TYPE_CHECKING

from simstudy.analysis.summary.measures import measure, measure_chunks
from simstudy.analysis.summary.sample import Chunks, Sample
from simstudy.analysis.summary.trimming import Trimming

if TYPE_CHECKING:
    from simstudy.store.reader import Store

MOST_HELD = 2**19
"""A cell with more replicates than this is read in blocks, several times over."""
_REPORTED = ("mean", "unbounded_rate")
_PAIRED = ("estimate", "truth")

Entry = tuple[int, str, str, Mapping[str, float]]
"""A cell's index, an estimator, a term and their measures."""


@dataclass(frozen=True)
class CellSummariser:
    store: "Store"
    stop: int | None
    reference: str
    trimming: Trimming

    def __call__(self, cell: int) -> list[Entry]:
        """The measures of each estimator and term that belongs in a cell."""
        return list(self._entries(cell))

    def _entries(self, cell: int) -> Iterator[Entry]:
        manifest = self.store.manifest
        sizes = {label: size for label in manifest.labels if (size := self._size(cell, label))}
        hold = max(sizes.values(), default=0) <= MOST_HELD
        references = {}
        if self.reference in sizes:
            references = self._samples(cell, self.reference, hold, None if hold else _PAIRED)
        for label, size in sizes.items():
            own = references if hold and label == self.reference else {}
            for term, chunks in (own or self._samples(cell, label, hold)).items():
                paired = _against(chunks, references.get(term))
                if hold:
                    (sample,) = paired()
                    result = measure(sample, level=manifest.level)
                else:
                    result = measure_chunks(paired, level=manifest.level)
                if result["n_ok"] and all(math.isnan(result.get(m, math.nan)) for m in _REPORTED):
                    continue  # It has other terms in this cell, but not this one.
                run = result["n_ok"] + result["n_failed"] + result["n_trimmed"]
                yield cell, label, term, result | {"n_pending": max(size - run, 0)}

    def _size(self, cell: int, label: str) -> int:
        """The number of replicates that there should be."""
        size = self.store.manifest.cells[cell].requested.get(label) or self.store.done(cell, label)
        return size if self.stop is None else min(size, self.stop)

    def _samples(
        self, cell: int, label: str, hold: bool, only: Collection[str] | None = None
    ) -> dict[str, Chunks]:
        """Each term's sample: in one piece if it is to be held, and else read anew each time."""
        manifest = self.store.manifest
        held = [self.store.read(cell, label, stop=self.stop, only=only)] if hold else None

        def chunks(term: str) -> Chunks:
            truth = manifest.cells[cell].truths.get(term)
            return lambda: (
                Sample.of(block, term, truth)
                for block in held or self.store.blocks(cell, label, stop=self.stop, only=only)
            )

        terms = [term for term in manifest.estimator(label).terms if term in manifest.terms]
        return {term: self.trimming.apply(chunks(term)) for term in terms}


def _against(chunks: Chunks, reference: Chunks | None) -> Chunks:
    if reference is None:
        return chunks
    return lambda: map(Sample.against, chunks(), chain(reference(), repeat(None)))
