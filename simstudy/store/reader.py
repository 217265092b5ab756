"""Finding, reading and counting a store. It needs no lock, and is safe while a run is writing."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from simstudy.errors import StoreError
from simstudy.store import layout
from simstudy.store.layout import BLOCK, MESSAGE_FIELD, STATUS_FIELD, Fields, Legend, read_shard
from simstudy.store.location import Files, LocalFiles, Location, open_files
from simstudy.store.manifest import EstimatorRecord, Level, Manifest
from simstudy.store.replicates import FAILED, WARNED, Replicates, concatenate, kind_of, widened

__all__ = ["BLOCK", "Store", "gaps"]

LOST_MESSAGE = "(the text of this message is lost)"
_NONE = np.empty(0)


class Store:
    """A reader of a store. A cell is named by its position, and an estimator by its label."""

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
        """Read the manifest again, to see what has been written since the store was opened."""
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
        """The blocks in which some replicate has been run."""
        estimator = self.manifest.estimator(label)
        for block in block_numbers(self.files, estimator, cell):
            if fields := self._read(estimator, cell, block, only):
                yield self._replicates(estimator, block * BLOCK, fields)

    def copies(
        self, cell: int, label: str, *, only: Collection[str] | None = None
    ) -> Iterator[Replicates]:
        """The blocks of `held` with the texts of their messages, for writing elsewhere."""
        for block in self.held(cell, label, only=only):
            ids = () if block.message is None else np.unique(block.message).tolist()
            yield replace(block, texts={int(m): self.message(m, label) for m in ids if m})

    def read(
        self, cell: int, label: str, *, stop: int | None = None, only: Collection[str] | None = None
    ) -> Replicates:
        """The replicates of `blocks`, joined into one."""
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
    """The ranges of ``wanted`` replicates that have not been run."""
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


COUNTS = ("done", "failed", "warned", "pending")


class Message(NamedTuple):
    """A message and its count. ``kind`` is "failed" or "warned"; ``first`` is a replicate."""

    kind: str
    text: str
    times: int
    first: int


class Tally(NamedTuple):
    """The counts of replicates, and the messages, of one estimator in one cell."""

    levels: dict[str, Level]
    label: str
    counts: tuple[int, int, int, int]
    messages: list[Message]
    in_scenario: bool


def tallies(store: Store, cells: Iterable[int]) -> Iterator[Tally]:
    manifest = store.manifest
    labels = manifest.labels
    for cell in cells:
        record = manifest.cells[cell]
        levels = {name: record.levels[name] for name in manifest.factors}
        for label in labels:
            if label in (record.share if manifest.part else record.requested):
                yield Tally(
                    levels, label, *_count(store, cell, label), manifest.in_scenario(cell, label)
                )


def gathered(messages: Iterable[Message]) -> list[Message]:
    """The messages, commonest first, with those that differ only in their numbers merged."""
    kinds: dict[tuple[str, str], Message] = {}
    for new in messages:
        if old := kinds.get(key := (new.kind, kind_of(new.text))):
            text = widened(old.text, new.text)
            new = Message(new.kind, text, old.times + new.times, min(old.first, new.first))
        kinds[key] = new
    return sorted(kinds.values(), key=lambda message: -message.times)


def _count(store: Store, cell: int, label: str) -> tuple[tuple[int, int, int, int], list[Message]]:
    due = store.manifest.due(cell, label)
    totals = Counter(pending=len(due))
    messages: list[Message] = []
    for block in store.held(cell, label, only={"message"}):
        start, stop = (max(end - block.first, 0) for end in (due.start, due.stop))
        totals["done"] += int(block.run.sum())
        totals["pending"] -= int(block.run[start:stop].sum())
        for kind, state in ("failed", FAILED), ("warned", WARNED):
            rows = np.flatnonzero(block.status == state)
            totals[kind] += len(rows)
            if block.message is not None:
                found = np.unique(block.message[rows], return_index=True, return_counts=True)
                messages += [
                    Message(
                        kind, store.message(key, label), int(times), block.first + int(rows[at])
                    )
                    for key, at, times in zip(*found, strict=True)
                ]
        messages = gathered(messages)
    return (totals["done"], totals["failed"], totals["warned"], totals["pending"]), messages


def find_parts(given: Iterable[Location], out: Location) -> list[str]:
    """The parts' stores among ``given`` and its folders, except ``out`` and empty parts."""
    found = {}
    for files in map(open_files, given):
        inner = [] if _is_store(files) else [f"{files.location}/{x}" for x in sorted(files.names())]
        for each in [x for x in map(open_files, inner) if _is_store(x)] or [files]:
            if not _never_began(each):
                found[_identity(each)] = each.location
    if len(found) > 1:
        found.pop(_identity(open_files(out)), None)
    return list(found.values())


def _is_store(files: Files) -> bool:
    return bool({layout.GROUP, layout.LOCK} & set(files.names()))


def _never_began(files: Files) -> bool:
    """Whether a part's job was killed before it had written a manifest."""
    names = set(files.names())
    if not names or names - {layout.GROUP, layout.LOCK}:
        return False
    return layout.read_manifest(files) is None


def _identity(files: Files) -> str:
    return str(files.root.resolve()) if isinstance(files, LocalFiles) else files.location
