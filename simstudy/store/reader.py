"""Reading a store. It needs no lock, and is safe while a run is writing."""

from collections.abc import Collection, Iterator
from itertools import count

import numpy as np

from simstudy.errors import StoreError
from simstudy.store import layout
from simstudy.store.layout import BLOCK, MESSAGE_FIELD, STATUS_FIELD
from simstudy.store.location import Files, Location, open_files
from simstudy.store.manifest import EstimatorRecord
from simstudy.store.replicates import Replicates, concatenate
from simstudy.store.shards import Fields, read_shard

__all__ = ["BLOCK", "Store", "count_done"]


class Store:
    """A cell is named by its position in ``manifest.cells``, an estimator by its label."""

    def __init__(self, location: Location) -> None:
        self.files = open_files(location)
        self.location = self.files.location
        manifest = layout.read_manifest(self.files)
        if manifest is None:
            names = self.files.names()
            cause = "is not a simstudy store" if names else "does not hold a store"
            inner = [f"try {self.location}/{name}" for name in names if name.endswith(".zarr")]
            hint = min(inner, default="`simstudy run` makes one")
            raise StoreError(f"{self.location} {cause}; {hint}")
        self.manifest = manifest
        self._diagnostics: dict[str, list[str]] = {}
        self._messages: dict[int, str] = {}

    def done(self, cell: int, label: str) -> int:
        """The number of replicates that have been run, failed ones included."""
        return count_done(self.files, self.manifest.estimator(label), cell)

    def blocks(
        self,
        cell: int,
        label: str,
        *,
        start: int = 0,
        stop: int | None = None,
        only: Collection[str] | None = None,
    ) -> Iterator[Replicates]:
        """Replicates up to ``stop``, `BLOCK` at a time, from the block that holds ``start``.

        ``only`` chooses among the quantities, "diagnostics" and "message".
        """
        estimator = self.manifest.estimator(label)
        folder = layout.shard_folder(estimator, cell)
        wanted = None if only is None else _wanted_fields(estimator, only)
        start -= start % BLOCK
        for first in count(start, BLOCK) if stop is None else range(start, stop, BLOCK):
            key = f"{folder}/{first // BLOCK}"
            fields = read_shard(self.files, key, layout.field_count(estimator), wanted)
            if fields is None:
                return
            if stop is not None:
                fields = {position: values[: stop - first] for position, values in fields.items()}
            yield self._replicates(estimator, first, fields)
            if len(fields[STATUS_FIELD]) < BLOCK:
                return

    def read(
        self, cell: int, label: str, *, stop: int | None = None, only: Collection[str] | None = None
    ) -> Replicates:
        """All of `blocks` in one piece."""
        blocks = list(self.blocks(cell, label, stop=stop, only=only))
        return concatenate(blocks) if blocks else Replicates(0, np.empty(0))

    def diagnostics(self, label: str) -> list[str]:
        if label not in self._diagnostics:
            estimator = self.manifest.estimator(label)
            self._diagnostics[label] = layout.read_diagnostics(self.files, estimator)
        return self._diagnostics[label]

    def message(self, message: int | float) -> str:
        """The text of a failure or a warning; empty for id 0."""
        message = int(message)
        if message not in self._messages:
            metadata = layout.read_metadata(self.files, layout.message_key(message))
            self._messages[message] = metadata["attributes"]["text"] if metadata else ""
        return self._messages[message]

    def _replicates(self, estimator: EstimatorRecord, first: int, fields: Fields) -> Replicates:
        room = layout.diagnostic_fields(estimator)
        if any(at in room[len(self.diagnostics(estimator.label)) :] for at in fields):
            del self._diagnostics[estimator.label]  # A run has named another since the last look.
        positions = layout.value_fields(estimator)
        diagnostics = enumerate(self.diagnostics(estimator.label), room.start)
        message = fields.get(MESSAGE_FIELD)
        return Replicates(
            first,
            fields[STATUS_FIELD],
            values={key: fields[at] for key, at in positions.items() if at in fields},
            diagnostics={name: fields[at] for at, name in diagnostics if at in fields},
            message=None if message is None else np.nan_to_num(message),
        )


def count_done(files: Files, estimator: EstimatorRecord, cell: int) -> int:
    """Replicates run without a gap from 0."""
    folder = layout.shard_folder(estimator, cell)
    names = set(files.names(folder))
    last = next(block for block in count() if str(block) not in names) - 1
    if last < 0:
        return 0
    fields = read_shard(files, f"{folder}/{last}", layout.field_count(estimator), [STATUS_FIELD])
    return last * BLOCK + (len(fields[STATUS_FIELD]) if fields else 0)


def _wanted_fields(estimator: EstimatorRecord, only: Collection[str]) -> set[int]:
    wanted = {at for key, at in layout.value_fields(estimator).items() if key[0] in only}
    if "message" in only:
        wanted.add(MESSAGE_FIELD)
    if "diagnostics" in only:
        wanted.update(layout.diagnostic_fields(estimator))
    return wanted | {STATUS_FIELD}
