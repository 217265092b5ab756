"""Reading a store. It needs no lock, and is safe while a run is writing."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from simstudy.errors import StoreError
from simstudy.store import layout
from simstudy.store.layout import BLOCK, MESSAGE_FIELD, STATUS_FIELD, Legend
from simstudy.store.location import Files, Location, open_files
from simstudy.store.manifest import EstimatorRecord, Manifest
from simstudy.store.replicates import Replicates, concatenate
from simstudy.store.shards import Fields, read_shard

__all__ = ["BLOCK", "Store", "gaps"]

LOST_MESSAGE = "(the text of this message is lost)"
_NONE = np.empty(0)


class Store:
    """A cell is named by its position in ``manifest.cells``, an estimator by its label."""

    manifest: Manifest

    def __init__(self, location: Location) -> None:
        self.files = open_files(location)
        self.location = self.files.location
        self._load()

    @property
    def is_outdated(self) -> bool:
        """Whether the manifest has been written since it was read."""
        return self.files.stamp(layout.MANIFEST.key) != self.stamp

    def refresh(self) -> None:
        """Take note of whatever has been written since it was opened."""
        if self.is_outdated:
            self._load()
        self._legends: dict[str, Legend] = {}

    def done(self, cell: int, label: str) -> int:
        """The number of replicates that have been run, failed ones included."""
        return sum(int(block.run.sum()) for block in self.held(cell, label, only=()))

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

        ``only`` chooses among the quantities, "diagnostics" and "message". They end with the
        last that has been run; any before it that have not are NaN.
        """
        estimator = self.manifest.estimator(label)
        requested = self.manifest.cells[cell].requested.get(label, 0)
        last = None
        start -= start % BLOCK
        for first in count(start, BLOCK) if stop is None else range(start, stop, BLOCK):
            fields = self._read(estimator, cell, first // BLOCK, only) or {STATUS_FIELD: _NONE}
            if (short := BLOCK - len(fields[STATUS_FIELD])) and first + BLOCK < requested:
                if last is None:
                    last = max(block_numbers(self.files, estimator, cell), default=0)
                if first // BLOCK < last:
                    padding = np.full(short, np.nan)
                    fields = {at: np.append(values, padding) for at, values in fields.items()}
            if stop is not None:
                fields = {position: values[: stop - first] for position, values in fields.items()}
            if len(fields[STATUS_FIELD]):
                yield self._replicates(estimator, first, fields)
            if len(fields[STATUS_FIELD]) < BLOCK:
                return

    def held(
        self, cell: int, label: str, *, only: Collection[str] | None = None
    ) -> Iterator[Replicates]:
        """Just the blocks in which some replicate has been run."""
        estimator = self.manifest.estimator(label)
        for block in block_numbers(self.files, estimator, cell):
            if fields := self._read(estimator, cell, block, only):
                yield self._replicates(estimator, block * BLOCK, fields)

    def copies(
        self, cell: int, label: str, *, only: Collection[str] | None = None
    ) -> Iterator[Replicates]:
        """`held`, with the texts of messages, ready to be written elsewhere."""
        for block in self.held(cell, label, only=only):
            ids = () if block.message is None else np.unique(block.message).tolist()
            yield replace(block, texts={int(m): self.message(m, label) for m in ids if m})

    def read(
        self, cell: int, label: str, *, stop: int | None = None, only: Collection[str] | None = None
    ) -> Replicates:
        """All of `blocks` in one piece."""
        blocks = list(self.blocks(cell, label, stop=stop, only=only))
        return concatenate(blocks) if blocks else Replicates(0, np.empty(0))

    def diagnostics(self, label: str) -> list[str]:
        return self._legend(self.manifest.estimator(label)).diagnostics

    def message(self, message: int | float, label: str | None = None) -> str:
        """The text of one of an estimator's failures or warnings; empty for id 0."""
        if not (message := int(message)):
            return ""
        records = self.manifest.estimators if label is None else [self.manifest.estimator(label)]
        for record in records:
            if message in (known := self._legend(record).messages):
                return known[message]
        text = layout.read_format_1_message(self.files, message)
        for record in () if text else records:  # A run has met another since the last look.
            text = text or layout.read_legend(self.files, record).messages.get(message)
        known[message] = text or LOST_MESSAGE
        return known[message]

    def _load(self) -> None:
        stamp = self.files.stamp(layout.MANIFEST.key)
        manifest = layout.read_manifest(self.files)
        if manifest is None:
            raise no_store(self.files)
        self.manifest, self.stamp, self._legends = manifest, stamp, {}

    def _legend(self, estimator: EstimatorRecord, *, anew: bool = False) -> Legend:
        legends = self._legends
        if anew or estimator.array not in legends:
            legends[estimator.array] = layout.read_legend(self.files, estimator)
        return legends[estimator.array]

    def _read(
        self, estimator: EstimatorRecord, cell: int, block: int, only: Collection[str] | None
    ) -> Fields | None:
        key = layout.shard_key(estimator, cell, block)
        wanted = None if only is None else _wanted_fields(estimator, only)
        return read_shard(self.files, key, layout.field_count(estimator), wanted)

    def _replicates(self, estimator: EstimatorRecord, first: int, fields: Fields) -> Replicates:
        room, names = layout.diagnostic_fields(estimator), self._legend(estimator).diagnostics
        if any(at in room[len(names) :] for at in fields):  # A run has named another since.
            names = self._legend(estimator, anew=True).diagnostics
        positions = layout.value_fields(estimator)
        message = fields.get(MESSAGE_FIELD)
        return Replicates(
            first,
            fields[STATUS_FIELD],
            values={key: fields[at] for key, at in positions.items() if at in fields},
            diagnostics={n: fields[at] for at, n in enumerate(names, room.start) if at in fields},
            message=None if message is None else np.nan_to_num(message),
        )


def no_store(files: Files) -> StoreError:
    names = files.names()
    cause = "is not a simstudy store" if names else "does not hold a store"
    inner = [f"try {files.location}/{name}" for name in names if name.endswith(".zarr")]
    return StoreError(f"{files.location} {cause}; {min(inner, default='a run makes one')}")


def block_numbers(files: Files, estimator: EstimatorRecord, cell: int) -> list[int]:
    names = files.names(layout.shard_folder(estimator, cell))
    return sorted(int(name) for name in names if name.isdecimal())


def gaps(files: Files, estimator: EstimatorRecord, cell: int, wanted: range) -> list[range]:
    """The stretches of ``wanted`` that have not been run."""
    found, start = [], wanted.start
    for block in block_numbers(files, estimator, cell):
        if not wanted.start - BLOCK < block * BLOCK < wanted.stop:
            continue
        key = layout.shard_key(estimator, cell, block)
        if fields := read_shard(files, key, layout.field_count(estimator), [STATUS_FIELD]):
            is_run = ~np.isnan(fields[STATUS_FIELD])
            edges = block * BLOCK + np.flatnonzero(np.diff(is_run, prepend=False, append=False))
            for first, stop in edges.reshape(-1, 2).tolist():
                if gap := range(start, min(first, wanted.stop)):
                    found.append(gap)
                start = max(start, stop)
    return [*found, rest] if (rest := range(start, wanted.stop)) else found


def _wanted_fields(estimator: EstimatorRecord, only: Collection[str]) -> set[int]:
    wanted = {at for key, at in layout.value_fields(estimator).items() if key[0] in only}
    if "message" in only:
        wanted.add(MESSAGE_FIELD)
    if "diagnostics" in only:
        wanted.update(layout.diagnostic_fields(estimator))
    return wanted | {STATUS_FIELD}
