"""The one writer of a store. Replacing a shard commits replicates, and the manifest a study."""

import contextlib
import re
from collections.abc import Iterable
from types import TracebackType
from typing import TYPE_CHECKING, Self

import numpy as np

from simstudy.errors import StoreError
from simstudy.store import cube, layout
from simstudy.store.layout import (
    BLOCK,
    MESSAGE_FIELD,
    STATUS_FIELD,
    Fields,
    Legend,
    encode_shard,
    read_shard,
)
from simstudy.store.location import UNFINISHED, Files, LocalFiles, Location, open_files
from simstudy.store.lock import Lock
from simstudy.store.manifest import (
    ARRAY_NAME,
    FORMAT_VERSION,
    MOST_DIAGNOSTICS,
    EstimatorRecord,
    Manifest,
)
from simstudy.store.reader import gaps
from simstudy.store.replicates import Replicates, file_messages, message_id

if TYPE_CHECKING:
    import xarray


class ArrayWriter:
    """The writer of one estimator's array, which replaces a whole shard at a time."""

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
        """Commit those of ``replicates`` that have been run, at any position in the cell."""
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


__all__ = ["StoreWriter", "message_id"]


class StoreWriter:
    """A context manager that holds the store's lock. Entering it changes nothing in the store.

    With ``overwrite``, a store whose manifest is beyond recovery counts as empty. To ``repair``
    a store, it trusts whichever version of the manifest matches its checksum.
    """

    existing: Manifest | None
    manifest: Manifest

    def __init__(
        self, location: Location, *, overwrite: bool = False, repair: bool = False
    ) -> None:
        self.files = open_files(location)
        self._overwrite, self._repair = overwrite, repair
        self._lock = Lock(self.files)
        self._exits = contextlib.ExitStack()
        self._arrays: dict[str, ArrayWriter] = {}
        self._marked_stale = False

    def __enter__(self) -> Self:
        self._refuse_other_files()
        with contextlib.ExitStack() as exits:
            exits.enter_context(self._lock)
            self.existing = self._read_manifest()
            self._exits = exits.pop_all()
        self._arrays_made = self.existing.arrays_made if self.existing else 0
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._exits.close()

    def write_manifest(self, manifest: Manifest) -> None:
        """Write the manifest. An estimator with no ``array`` yet gets an empty one."""
        self._lock.confirm()
        before = {r.array: r for r in self.existing.estimators} if self.existing else {}
        legends = {
            r.array: layout.read_legend(self.files, r) for r in manifest.estimators if r.array
        }
        self.manifest, self._arrays = manifest, {}
        for record in manifest.estimators:
            if not record.array:
                self._name_array(record)
            elif stored := before.get(record.array):
                record.room, record.has_df = stored.room, stored.has_df
            legend = legends.get(record.array) or Legend([], {})
            layout.make_room_for_df(record, len(legend.diagnostics))
            length = max(cell.requested.get(record.label, 0) for cell in manifest.cells)
            self._arrays[record.label] = ArrayWriter(
                self.files, record, legend, cells=len(manifest.cells), length=length
            )
        manifest.format_version, manifest.arrays_made = FORMAT_VERSION, self._arrays_made
        if self.existing and manifest != self.existing:
            self.mark_cube_stale()
        for array in self._arrays.values():
            array.describe()
        layout.MANIFEST.write(self.files, layout.group_metadata(manifest.model_dump(mode="json")))
        kept = {record.array for record in manifest.estimators}
        for unused in set(layout.array_names(self.files)) - kept:
            self.files.remove(f"{layout.GROUP}/{unused}")
        if kept.isdisjoint(before):
            self.files.remove(layout.FORMAT_1_MESSAGES)
            cube.clear(self.files)
            self._marked_stale = True
        self.existing = manifest.model_copy(deep=True)

    def write_anew(
        self, record: EstimatorRecord, cells: int, blocks: Iterable[tuple[int, Replicates]]
    ) -> None:
        """Give ``record`` a new array of these blocks, by cell. The old one stays till the commit.

        Nothing refers to it until a manifest that holds the record is written.
        """
        self._name_array(record)
        array = ArrayWriter(self.files, record, Legend([], {}), cells=cells, length=0)
        array.describe()
        for cell, replicates in blocks:
            self._lock.confirm()
            array.write(cell, replicates)
        self.flush(record)  # The only other copy is about to go.

    def flush(self, record: EstimatorRecord) -> None:
        """Make an estimator's replicates survive a power cut."""
        self.files.flush(layout.array_key(record))

    def record_versions(self, versions: dict[str, str]) -> None:
        if versions not in self.manifest.versions:
            self.manifest.versions.append(versions)
            self.write_manifest(self.manifest)

    def missing(self, cell: int, label: str, wanted: range) -> list[range]:
        """The ranges of ``wanted`` replicates that the store lacks."""
        return gaps(self.files, self.manifest.estimator(label), cell, wanted)

    def append(self, cell: int, label: str, replicates: Replicates) -> None:
        """Commit replicates, at any position in the cell."""
        self._lock.confirm()
        self.mark_cube_stale()
        self._arrays[label].write(cell, replicates)

    @property
    def cube_is_stale(self) -> bool:
        return not cube.is_current(self.files)

    def mark_cube_stale(self) -> None:
        if not self._marked_stale:
            cube.mark_stale(self.files)
            self._marked_stale = True

    def write_summary(self, summary: "xarray.Dataset") -> None:
        self._lock.confirm()
        cube.write_cube(self.files, summary)
        self._marked_stale = False

    def _name_array(self, record: EstimatorRecord) -> None:
        """Give the record an array name beyond all in use, even by a run that was killed."""
        listed = [r.array for r in self.existing.estimators] if self.existing else []
        taken = (int(name[1:]) + 1 for name in listed + layout.array_names(self.files))
        number = max([self._arrays_made, *taken]) if self.existing else self._arrays_made
        record.array, self._arrays_made = f"e{number}", number + 1
        record.room, record.has_df = MOST_DIAGNOSTICS, True
        self.files.remove(layout.array_key(record))

    def _read_manifest(self) -> Manifest | None:
        if self._repair:
            return layout.manifest_of(self.files, layout.MANIFEST.inspect(self.files)[0])
        if self._overwrite and layout.has_lost_its_manifest(self.files):
            return None
        return layout.read_manifest(self.files)

    def _refuse_other_files(self) -> None:
        files = self.files
        if self._read_manifest() or layout.has_lost_its_manifest(files):
            return
        begun = f"{ARRAY_NAME}|messages|{re.escape(layout.METADATA + UNFINISHED)}"
        if (
            (isinstance(files, LocalFiles) and files.root.is_file())
            or set(files.names()) - {layout.LOCK, layout.GROUP}
            or not all(re.fullmatch(begun, name) for name in files.names(layout.GROUP))
        ):
            raise StoreError(
                f"{files.location} exists and is not a simstudy store; choose another name"
            )
