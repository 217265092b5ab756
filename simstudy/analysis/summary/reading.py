"""A cell's samples and measures, read from a store in bounded memory and without xarray."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, repeat
from typing import TYPE_CHECKING

from simstudy.analysis.choices import cell_scope
from simstudy.analysis.measures.expressions import Expressions
from simstudy.analysis.measures.paired import Influences, replicates_run
from simstudy.analysis.measures.sample import Chunks, ReplicateSample
from simstudy.analysis.measures.trimming import Trimming, without_largest
from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.analysis.summary.defining import reference_estimator
from simstudy.scenario.measure_names import FORMER, NO_VARIANCE, TEST
from simstudy.scenario.measures import Definitions
from simstudy.scenario.specs import Outliers
from simstudy.store.replicates import Replicates

if TYPE_CHECKING:
    from simstudy.store.reader import Store

MOST_HELD = 2**19
"""The most replicates of a cell held at once. More are read in blocks, several times over."""
_PAIRED = ("estimate", "truth")
_STANDARD = (*_PAIRED, "se", "lower", "upper", "p_value", "diagnostics")

Adjust = Callable[[Chunks], Chunks]
Known = Callable[[int, str, str], Mapping[str, float] | None]
"""A look-up of known measures, by cell, estimator and term."""


@dataclass(frozen=True, eq=False)
class ReadOptions:
    """How a store is read: its first ``stop`` replicates, against ``reference``, with ``own``.

    By default the reference estimator and the own measures are the study's. ``known`` looks up
    the measures of a whole sample in the summary, so that they need not be worked out again.
    The estimators in ``limits`` stop there, if that is sooner.
    """

    store: "Store"
    stop: int | None = None
    reference: str | None = None
    own: Definitions | None = None
    trimming: Trimming = field(default_factory=Trimming)
    outliers: Mapping[int, Outliers] = field(default_factory=dict)
    known: Known | None = None
    limits: Mapping[str, int] = field(default_factory=dict)

    @property
    def definitions(self) -> Definitions:
        return self.store.manifest.measures if self.own is None else self.own

    @cached_property
    def reference_label(self) -> str:
        return self.reference or reference_estimator(self.store)

    def stop_of(self, label: str) -> int | None:
        stops = (self.stop, self.limits.get(label))
        return min((stop for stop in stops if stop is not None), default=None)

    def size(self, cell: int, label: str) -> int:
        """The number of replicates that there should be."""
        size = self.store.manifest.cells[cell].requested.get(label) or self.store.done(cell, label)
        stop = self.stop_of(label)
        return size if stop is None else min(size, stop)


class CellReader:
    """A reader of one cell's samples.

    With ``hold``, the default if all are small, they come in one piece.
    """

    def __init__(self, reading: ReadOptions, cell: int, *, hold: bool | None = None) -> None:
        self.reading, self.cell, self.manifest = reading, cell, reading.store.manifest
        self.hold = fits_in_memory(reading, cell) if hold is None else hold
        self._held: dict[str, Replicates] = {}

    def terms(self, label: str) -> list[str]:
        return [t for t in self.manifest.estimator(label).terms if t in self.manifest.terms]

    def influences(
        self,
        label: str,
        term: str,
        wanted: Collection[str] | None = None,
        *,
        adjust: Adjust | None = None,
    ) -> Influences:
        """A sample's `Influences` for the ``wanted`` measures. ``adjust`` may change it first."""
        own = self.reading.definitions
        names = ["relative_precision", *own] if wanted is None else wanted
        measures = [describe_measure(name, own) for name in names]
        across = any(measure.uses_terms for measure in measures)
        chunks = self.chunks(label, term, across=across)
        if needs := [measure.name for measure in measures if measure.uses_reference]:
            only = _PAIRED if needs == ["relative_precision"] else None
            chunks = self._against_reference(chunks, label, term, across, only)
        if adjust is not None:
            chunks = adjust(chunks)
        return Influences(
            next(iter(chunks())) if self.hold else chunks,
            level=self.manifest.level,
            expressions=self.expressions(label, term),
            wanted=wanted,
            known=None if adjust else self.known(label, term),
        )

    def known(self, label: str, term: str) -> Mapping[str, float] | None:
        known, stop = self.reading.known, self.reading.stop_of(label)
        found = known(self.cell, label, term) if known else None
        return found if found and (stop is None or replicates_run(found) <= stop) else None

    def expressions(self, label: str, term: str) -> Expressions:
        """The study's own measures for a term. Those over terms leave out a joint test."""
        if not (own := self.reading.definitions):
            return Expressions(term=term)
        terms = [each for each in self.terms(label) if each != TEST or self._is_estimand(each)]
        return Expressions(own, cell_scope(self.manifest, self.cell), terms or [term], term)

    def chunks(
        self, label: str, term: str, *, across: bool = False, only: Collection[str] | None = None
    ) -> Chunks:
        """One term's sample, trimmed. With ``across`` it brings those of the other terms."""
        chunks = self.reading.trimming.apply(self._whole(label, term, across, only))
        if rule := self.reading.outliers.get(self.cell):
            judge = self._whole(rule.by or label, term, False, _PAIRED)
            chunks = without_largest(chunks, judge, rule.drop)
        return self._kept(chunks)

    def _kept(self, chunks: Chunks) -> Chunks:
        held = list(chunks()) if self.hold else None
        return chunks if held is None else lambda: held

    def _whole(self, label: str, term: str, across: bool, only: Collection[str] | None) -> Chunks:
        store, cell, stop = self.reading.store, self.cell, self.reading.stop_of(label)
        truths = self.manifest.cells[cell].truths
        others = [each for each in self.terms(label) if each != term] if across else []

        def sample(block: Replicates) -> ReplicateSample:
            own = ReplicateSample.of(block, term, truths.get(term))
            beside = {
                other: ReplicateSample.of(block, other, truths.get(other)) for other in others
            }
            return replace(own, other_terms=beside) if beside else own

        if self.hold:
            held = [sample(self._read(label))]
            return lambda: held
        return lambda: map(sample, store.blocks(cell, label, stop=stop, only=only))

    def _read(self, label: str) -> Replicates:
        """An estimator's replicates. The latest and the reference's are kept for reuse."""
        if label not in self._held:
            if len(self._held) > 1:
                kept = self.reading.reference_label
                self._held = {name: each for name, each in self._held.items() if name == kept}
            self._held[label] = self.reading.store.read(
                self.cell,
                label,
                stop=self.reading.stop_of(label),
                only=None if self.reading.definitions else _STANDARD,
            )
        return self._held[label]

    def _against_reference(
        self, chunks: Chunks, label: str, term: str, across: bool, only: Collection[str] | None
    ) -> Chunks:
        reference = self.reading.reference_label
        if reference == label:
            return lambda: (chunk.against(chunk) for chunk in chunks())
        if term not in self.terms(reference) or not self.reading.size(self.cell, reference):
            return chunks
        theirs = self.chunks(reference, term, across=across, only=only)
        return lambda: map(ReplicateSample.against, chunks(), chain(theirs(), repeat(None)))

    def _is_estimand(self, term: str) -> bool:
        truth = self.manifest.cells[self.cell].truths.get(term)
        return truth is not None and math.isfinite(truth)


def fits_in_memory(reading: ReadOptions, cell: int) -> bool:
    largest = max(reading.store.manifest.cells[cell].requested.values(), default=0)
    return min(largest, reading.stop or largest) <= MOST_HELD


def read_influences(
    store: "Store",
    cell: int,
    label: str,
    term: str,
    *,
    stop: int | None = None,
    wanted: Collection[str] | None = None,
) -> Influences:
    """One estimator's measures of one term, from its first ``stop`` replicates in a cell."""
    return CellReader(ReadOptions(store, stop), cell).influences(label, term, wanted)


_REPORTED = ("mean", "unbounded_rate", "rejection_rate", "mean_se")

Entry = tuple[int, str, str, Mapping[str, float]]
"""A cell's index, an estimator, a term and their measures."""


@dataclass(frozen=True)
class CellSummariser:
    """Works out a cell's measures. ``wanted`` names those that will be shown, if not all."""

    reading: ReadOptions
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
