"""A truth that varies is stored with each replicate, so a changed one is worked out again there."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from simstudy.engine.reconcile.comparing import Pair
from simstudy.engine.reconcile.corrections import Corrections
from simstudy.errors import InputError
from simstudy.generation.blame import ProcessError, blamed_on
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import Study
from simstudy.jobs.truths import replicate_truths
from simstudy.numerics.arrays import Floats
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store
from simstudy.store.replicates import Replicates
from simstudy.store.writer import StoreWriter

_VALUES_AT_ONCE = 2_000_000
_BLOCKS_REMEMBERED = 256
_REPLICATES_COMPARED = 20


class Truths:
    """The truths of a store's replicates as the scenario now defines them. Nothing is refitted."""

    def __init__(self, store: Store, study: Study, pairs: list[Pair], *, is_outdated: bool) -> None:
        self._store, self._study = store, study
        self._jobs: dict[int, Job] = {pair.position: pair.job for pair in pairs}
        self._of = lru_cache(_BLOCKS_REMEMBERED)(self._compute)
        self.changed = {pair.position for pair in pairs if self._has_changed(pair)}
        if is_outdated:
            varying = {pair.position for pair in pairs if pair.now.truth_keys} - self.changed
            is_corrected = Corrections(store, study, pairs).change_truths()
            self.changed |= {cell for cell in varying if is_corrected or not self._all_agree(cell)}

    def store_in(self, writer: StoreWriter, manifest: Manifest) -> None:
        for record in manifest.estimators:
            if record.array:
                writer.write_anew(record, len(manifest.cells), self._blocks(record.label))

    def _blocks(self, label: str) -> Iterator[tuple[int, Replicates]]:
        for cell in range(len(self._store.manifest.cells)):
            for block in self._store.copies(cell, label):
                yield cell, self._restated(cell, label, block) if cell in self.changed else block

    def _restated(self, cell: int, label: str, block: Replicates) -> Replicates:
        start = int(block.run.argmax())
        values = dict(block.values)
        for term, truths in self._of(cell, block.first + start, block.first + len(block)).items():
            if term in self._store.manifest.estimator(label).terms:
                values["truth", term] = np.where(block.ok, np.pad(truths, (start, 0)), np.nan)
        return replace(block, values=values)

    def _has_changed(self, pair: Pair) -> bool:
        was, now = pair.was, pair.now
        keys = {term: key for term, key in now.truth_keys.items() if term in was.truths}
        if all(was.truth_keys.get(term) == key for term, key in keys.items()):
            return False
        if was.truth_keys or any(was.truths[term] is not None for term in keys):
            return True
        return not self._all_agree(pair.position)

    def _all_agree(self, cell: int) -> bool:
        return all(self._agree(cell, label) for label in self._store.manifest.labels)

    def _agree(self, cell: int, label: str) -> bool:
        """Where no key can tell, a few truths at each end of each block are compared."""
        terms = self._store.manifest.estimator(label).terms
        for block in self._store.held(cell, label, only={"truth"}):
            size = min(len(block), _REPLICATES_COMPARED)
            for start in {0, len(block) - size}:
                rows, first = slice(start, start + size), block.first + start
                for term, truths in self._of(cell, first, first + size).items():
                    stored = block.values.get(("truth", term), np.full(len(block), np.nan))[rows]
                    is_same = abs(stored - truths) <= 1e-9 * abs(truths).max()
                    if term in terms and not is_same[block.ok[rows]].all():
                        return False
        return True

    def _compute(self, cell: int, first: int, stop: int) -> dict[str, Floats]:
        job, generator = self._jobs[cell], self._study.generator
        process = generator.process(job.values)
        nodes = {term: node for term, node in job.truths.items() if not isinstance(node, float)}
        parts: dict[str, list[Floats]] = {term: [] for term in nodes}
        step = max(_VALUES_AT_ONCE // (process.width * job.subjects), 1)
        try:
            for start in range(first, stop, step):
                for batch in process.batches(start, min(step, stop - start)):
                    for term, node in nodes.items():
                        with blamed_on("estimands", term):
                            parts[term].append(replicate_truths(node, job.values, batch))
        except ProcessError as error:
            raise InputError(generator.recipe.places.describe(error.path, error.cause)) from None
        return {term: np.concatenate(each) for term, each in parts.items()}
