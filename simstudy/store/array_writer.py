"""Writing one estimator's array. Replacing a shard commits its replicates; there is no ledger."""

import numpy as np

from simstudy.errors import StoreError
from simstudy.store import layout
from simstudy.store.layout import BLOCK, MESSAGE_FIELD, STATUS_FIELD, Legend
from simstudy.store.location import Files
from simstudy.store.manifest import EstimatorRecord
from simstudy.store.messages import file_messages
from simstudy.store.replicates import Replicates
from simstudy.store.shards import Fields, encode_shard, read_shard


class ArrayWriter:
    def __init__(
        self, files: Files, estimator: EstimatorRecord, legend: Legend, *, cells: int, length: int
    ) -> None:
        self._files, self._estimator, self._legend = files, estimator, legend
        self._cells, self._length = cells, length

    def describe(self) -> None:
        metadata = layout.array_metadata(
            self._estimator, self._legend, cells=self._cells, replicates=self._length
        )
        layout.array_document(self._estimator).write(self._files, metadata)

    def write(self, cell: int, replicates: Replicates) -> None:
        """Commit those of ``replicates`` that have been run, wherever they fall."""
        fields, field_count = self._fields(replicates), layout.field_count(self._estimator)
        first, stop = replicates.first, replicates.first + len(replicates)
        for start in range(first - first % BLOCK, stop, BLOCK):
            key = layout.shard_key(self._estimator, cell, start // BLOCK)
            part = slice(max(start - first, 0), start + BLOCK - first)
            shard = {position: values[part] for position, values in fields.items()}
            is_run = ~np.isnan(shard[STATUS_FIELD])
            if (count := np.count_nonzero(is_run)) == 0:
                continue
            if count < BLOCK:
                held = read_shard(self._files, key, field_count) or {}
                if held or first > start:
                    shard = _overlaid(held, shard, max(first - start, 0), np.flatnonzero(is_run))
            self._files.write(key, encode_shard(shard, field_count))

    def _fields(self, replicates: Replicates) -> Fields:
        """The replicates by position on the field axis. The metadata is first made to fit them."""
        estimator, (known, messages) = self._estimator, self._legend
        new = [name for name in replicates.diagnostics if name not in known]
        if len(known) + len(new) > estimator.room:
            raise StoreError(f"{estimator.label} reports more than {estimator.room} diagnostics")
        before, stop = dict(messages), replicates.first + len(replicates)
        message = file_messages(replicates, messages)
        if new or stop > self._length or messages != before:
            known.extend(new)
            self._length = max(stop, self._length)
            self.describe()
        positions, start = layout.value_fields(estimator), layout.diagnostic_fields(estimator).start
        kept = (key for key in replicates.values if estimator.has_df or key[0] != "df")
        fields = {positions[key]: replicates.values[key] for key in kept}
        fields |= {start + known.index(name): v for name, v in replicates.diagnostics.items()}
        fields[STATUS_FIELD] = replicates.status
        return fields if message is None else fields | {MESSAGE_FIELD: message}


def _overlaid(held: Fields, new: Fields, offset: int, rows: np.ndarray) -> Fields:
    """``held``, with these rows of ``new``, which starts ``offset`` replicates into the block."""
    joined, places = {}, rows + offset
    for position in held.keys() | new.keys():
        joined[position] = values = np.full(BLOCK, np.nan)
        if position in held:
            values[: len(held[position])] = held[position]
        values[places] = new[position][rows] if position in new else np.nan
    return joined
