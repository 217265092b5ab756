"""A store's replicates as one long table, a batch of rows at a time."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from simstudy.numerics.arrays import Floats
from simstudy.store.reader import Store
from simstudy.store.replicates import Replicates

# rsimsum refuses these names for a column that it is to use.
_TAKEN_BY_RSIMSUM = ("stat", "est", "mcse", "lower", "upper")
_RESULTS = {
    "estimate": "estimate",
    "se": "se",
    "df": "df",
    "ci_lower": "lower",
    "ci_upper": "upper",
    "p_value": "p_value",
}
_STATES = ("ok", "warned", "failed")
_ROWS_A_BATCH = 65_536


class LongForm:
    """A store as a table with a row for each cell, estimator, term and replicate that was run.

    ``columns`` gives each column's kind: float, int, or the labels that its codes stand for.
    """

    def __init__(
        self, store: Store, cells: Sequence[int], labels: Sequence[str], terms: Collection[str]
    ) -> None:
        self._store, self._cells, self._labels = store, cells, labels
        manifest = store.manifest
        self._terms = [term for term in manifest.terms if term in terms]
        self._diagnostics = list(dict.fromkeys(n for x in labels for n in store.diagnostics(x)))
        self._marks_former = bool(manifest.former_terms) or any(
            manifest.cells[cell].former_estimators for cell in cells
        )
        own: dict[str, Any] = {"estimator": labels, "term": self._terms, "replicate": int}
        own |= dict.fromkeys(["truth", *_RESULTS], float) | {"status": _STATES}
        own |= {"not_in_scenario": int} if self._marks_former else {}
        self.columns: dict[str, Any] = {}
        for name, levels in manifest.factors.items():
            while name in (*own, *self.columns, *_TAKEN_BY_RSIMSUM):
                name += "_"
            is_whole = all(isinstance(level, int) and abs(level) < 2**53 for level in levels)
            self.columns[name] = (
                levels if isinstance(levels[0], str) else int if is_whole else float
            )
        self.columns |= own
        for name in self._diagnostics:
            while name in self.columns:
                name += "_diagnostic"
            self.columns[name] = float

    def batches(self) -> Iterator[list[np.ndarray]]:
        pieces, count = [], 0
        for piece in self._pieces():
            pieces.append(piece)
            if (count := count + len(piece[0])) >= _ROWS_A_BATCH:
                yield [np.concatenate(column) for column in zip(*pieces, strict=True)]
                pieces, count = [], 0
        if pieces:
            yield [np.concatenate(column) for column in zip(*pieces, strict=True)]

    def _pieces(self) -> Iterator[list[np.ndarray]]:
        for cell in self._cells:
            for label in self._labels:
                for term in self._terms_of(cell, label):
                    for block in self._store.held(cell, label):
                        values = self._values(cell, label, term, block)
                        yield [np.broadcast_to(each, len(block))[block.run] for each in values]

    def _terms_of(self, cell: int, label: str) -> list[str]:
        """The terms that an estimator reports in this cell, which may be fewer than in others."""
        terms = [t for t in self._terms if t in self._store.manifest.estimator(label).terms]
        reported: set[str] = set()
        for block in self._store.held(cell, label, only=_RESULTS.values()):
            reported.update(term for _, term in block.values)
            if reported.issuperset(terms):
                break
        return [term for term in terms if term in reported or not reported]

    def _values(self, cell: int, label: str, term: str, block: Replicates) -> list[Any]:
        manifest = self._store.manifest
        levels = manifest.cells[cell].levels
        return [
            *(
                choices.index(level) if isinstance(level := levels[name], str) else level
                for name, choices in manifest.factors.items()
            ),
            self._labels.index(label),
            self._terms.index(term),
            np.arange(block.first, block.first + len(block)),
            self._truths(cell, term, block),
            *(block.values.get((quantity, term), np.nan) for quantity in _RESULTS.values()),
            np.nan_to_num(block.status).astype(np.int8),
            *[int(not manifest.in_scenario(cell, label, term))] * self._marks_former,
            *(block.diagnostics.get(name, np.nan) for name in self._diagnostics),
        ]

    def _truths(self, cell: int, term: str, block: Replicates) -> Floats | float:
        """A block's true values. Those of failed fits, which simsum needs, come from other fits."""
        store = self._store
        if (truth := store.manifest.cells[cell].truths.get(term)) is not None:
            return truth
        truths = block.values.get(("truth", term), np.full(len(block), np.nan)).copy()
        for label in store.manifest.labels:
            if not np.isnan(truths[block.failed]).any():
                break
            span = {"start": block.first, "stop": block.first + len(block)}
            for other in store.blocks(cell, label, only={"truth"}, **span):
                if (known := other.values.get(("truth", term))) is not None:
                    part = truths[: len(known)]
                    np.copyto(part, known, where=np.isnan(part))
        return truths
