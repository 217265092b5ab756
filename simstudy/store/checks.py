"""Finding damage in a store, by a quick check or by reading every file."""

import contextlib
import heapq
import warnings
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np
from numcodecs import Zstd

from simstudy.errors import StoreError
from simstudy.store import cube, layout
from simstudy.store.layout import (
    BLOCK,
    MESSAGE_FIELD,
    MISSING,
    STATUS_FIELD,
    Fields,
    Legend,
    ShardFile,
    damaged,
    decode_shard,
    examine,
    repair_command,
)
from simstudy.store.location import Files, LocalFiles
from simstudy.store.manifest import EstimatorRecord, Manifest
from simstudy.store.reader import Store, block_numbers, gaps, no_store

_NEWEST_ON_A_DISK, _NEWEST_AT_A_URL = 200, 10
_MOST_NAMED = 5


def state_of(store: Store) -> Hashable:
    """A stamp that changes whenever anything is written to the store."""
    files = store.files
    root = files.stamp(layout.METADATA)
    if not cube.is_stale(cube.read_root(files)):  # A writer marks it before anything else.
        return store.stamp, root
    return store.stamp, root, sum(map(hash, layout.shard_files(files)))


def look_over(store: Store) -> bool:
    """Check the total size of the shards, and the newest in full. Raise if any is damaged.

    Returns whether they are still those that the cube was made from.
    """
    files, expected = store.files, cube.shard_bytes(store.files)
    sizes = []
    most = _NEWEST_ON_A_DISK if isinstance(files, LocalFiles) else _NEWEST_AT_A_URL

    def listing() -> Iterator[ShardFile]:
        for shard in layout.shard_files(files):
            sizes.append(shard.size)
            yield shard

    chosen: Iterable[ShardFile] = heapq.nlargest(most, listing(), key=attrgetter("changed"))
    # If the cube has gone stale since, a run is the cause.
    is_altered = expected not in (None, sum(sizes)) and cube.shard_bytes(files) == expected
    if is_altered:
        chosen = layout.shard_files(files)
    if faults := sorted(shard_faults(files, store.manifest, chosen)):
        raise damaged(files, dict(faults[:_MOST_NAMED]))
    if is_altered:
        warnings.warn(
            f"{store.location} has lost or gained files of replicates since its last run; "
            f"{repair_command(files)} names any that are lost",
            stacklevel=2,
        )
    return not is_altered


def missing_parts(store: Store) -> list[int]:
    """The numbers of the parts not yet merged; empty if another run filled their gaps."""
    manifest = store.manifest
    if manifest.merged is None:
        return []
    missing = sorted({*range(1, manifest.merged.count + 1)} - {*manifest.merged.whole})
    rows = ((cell, record) for cell in range(len(manifest.cells)) for record in manifest.estimators)
    lacking = (gaps(store.files, r, cell, manifest.due(cell, r.label)) for cell, r in rows)
    return missing if missing and any(lacking) else []


def shard_faults(
    files: Files, manifest: Manifest, shards: Iterable[ShardFile]
) -> Iterator[tuple[str, str]]:
    counts = {record.array: layout.field_count(record) for record in manifest.estimators}
    for shard in shards:
        if shard.array in counts and (content := files.read(shard.key)) is not None:
            try:
                decode_shard(content, counts[shard.array])
            except ValueError as fault:
                yield shard.key, str(fault)


@dataclass(frozen=True)
class Damage:
    """A file, by its path within the store, and what is wrong with it.

    If replicates are lost with it, they are those numbered ``replicates`` of ``estimator`` in
    the cell at position ``cell``. Any other file can be made again at once.
    """

    file: str
    fault: str
    estimator: str | None = None
    cell: int | None = None
    replicates: range = range(0)


class Inspection:
    """The damage found by reading every file. ``legends`` holds what remains of each legend."""

    def __init__(self, files: Files) -> None:
        self._files = files
        metadata, faults = layout.MANIFEST.inspect(files)
        self.damage = [Damage(key, fault) for key, fault in faults.items()]
        self.manifest = layout.manifest_of(files, metadata)
        self.legends: dict[str, Legend] = {}
        self.shards = 0
        if self.manifest is None:
            if not layout.has_lost_its_manifest(files):
                raise no_store(files)
            return
        self._was_complete = cube.says_complete(files)
        self._texts: dict[int, bool] = {}
        for record in self.manifest.estimators:
            self._inspect_array(self.manifest, record)
        self.damage += [Damage(key, fault) for key, fault in self._cube_faults(self.manifest)]

    def _inspect_array(self, manifest: Manifest, record: EstimatorRecord) -> None:
        document = layout.array_document(record)
        metadata, faults = document.inspect(self._files)
        legend = metadata and layout.legend_of(metadata, record)
        if not legend:
            faults = {document.key: faults.get(document.key, "it is garbled")}
        self.damage += [Damage(key, fault) for key, fault in faults.items()]
        self.legends[record.array] = legend or Legend([], {})
        for cell, each in enumerate(manifest.cells):
            due = manifest.due(cell, record.label) if self._was_complete else range(0)
            requested = each.requested.get(record.label, 0)
            blocks = {*block_numbers(self._files, record, cell), *range(-(-due.stop // BLOCK))}
            for block in sorted(blocks):
                first = block * BLOCK
                key = layout.shard_key(record, cell, block)
                if fault := self._shard_fault(key, record, min(due.stop - first, BLOCK)):
                    lost = range(first, min(first + BLOCK, requested))
                    self.damage.append(Damage(key, fault, record.label, cell, lost))

    def _shard_fault(self, key: str, record: EstimatorRecord, least: int) -> str | None:
        self.shards += 1
        if (content := self._files.read(key)) is None:
            return MISSING
        try:
            fields = decode_shard(content, layout.field_count(record))
        except ValueError as fault:
            return str(fault)
        if np.count_nonzero(~np.isnan(fields[STATUS_FIELD])) < least:
            return "it lacks replicates that had been run"
        if self._is_unexplained(fields, record):  # Look again, in case a run has just added them.
            with contextlib.suppress(StoreError):
                self.legends[record.array] = layout.read_legend(self._files, record)
        return self._is_unexplained(fields, record)

    def _is_unexplained(self, fields: Fields, record: EstimatorRecord) -> str | None:
        names, messages = self.legends[record.array]
        if any(at in fields for at in layout.diagnostic_fields(record)[len(names) :]):
            return "the names of its diagnostics are lost"
        ids = np.unique(np.nan_to_num(fields.get(MESSAGE_FIELD, []))).astype(np.int64).tolist()
        if [each for each in ids if each and each not in messages and not self._has_text(each)]:
            return "the text of one of its messages is lost"
        return None

    def _has_text(self, message: int) -> bool:
        if message not in self._texts:
            self._texts[message] = layout.read_format_1_message(self._files, message) is not None
            key = layout.format_1_message_key(message)
            if not self._texts[message] and self._files.names(layout.FORMAT_1_MESSAGES):
                fault = examine(self._files.read(key))[1] or "it does not match its checksum"
                self.damage.append(Damage(key, fault))
        return self._texts[message]

    def _cube_faults(self, manifest: Manifest) -> Iterator[tuple[str, str]]:
        files = self._files
        root, fault = examine(files.read(layout.METADATA))
        if root is None:
            yield layout.METADATA, fault
        if cube.is_stale(root):
            return
        if manifest.format_version > 1:
            found = cube.faults(files).items()
            yield from (each for each in found if root or each[0] != layout.METADATA)
        else:
            yield from _format_1_cube_faults(files, manifest, list(cube.array_metadata(root)))


def _format_1_cube_faults(
    files: Files, manifest: Manifest, arrays: list[str]
) -> Iterator[tuple[str, str]]:
    """The damaged files of a format 1 cube, which had no checksums and omitted empty chunks."""
    filled = {"estimator", "term", "n_ok"}
    filled |= {name for name, levels in manifest.factors.items() if any(levels)}
    for name in sorted({*arrays} & {*files.names(), *filled}):
        if fault := examine(files.read(key := f"{name}/{layout.METADATA}"))[1]:
            yield key, fault
        chunks = [entry.key for entry in files.walk(f"{name}/c")]
        if name in filled and not chunks:
            yield f"{name}/c", MISSING
        for key in chunks:
            try:
                Zstd().decode(files.read(key))
            except (ValueError, RuntimeError):
                yield key, "it is cut short or garbled"
