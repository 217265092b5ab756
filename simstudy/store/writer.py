"""The one writer of a store. Replacing a shard commits its replicates; there is no ledger."""

import contextlib
from types import TracebackType
from typing import TYPE_CHECKING, Self

import numpy as np

from simstudy.errors import StoreError
from simstudy.store import layout
from simstudy.store.cube import is_current, mark_stale, write_cube
from simstudy.store.layout import BLOCK, MESSAGE_FIELD, STATUS_FIELD
from simstudy.store.location import LocalFiles, Location, open_files
from simstudy.store.lock import exclusive
from simstudy.store.manifest import FORMAT_VERSION, MOST_DIAGNOSTICS, EstimatorRecord, Manifest
from simstudy.store.reader import count_done
from simstudy.store.replicates import Replicates, join_columns, message_id
from simstudy.store.shards import Fields, encode_shard, read_shard

if TYPE_CHECKING:
    import xarray

__all__ = ["StoreWriter", "message_id"]


class StoreWriter:
    """A context manager that holds the store's lock. Entering it changes nothing in the store."""

    existing: Manifest | None
    manifest: Manifest

    def __init__(self, location: Location, *, overwrite: bool = False) -> None:
        self.files = open_files(location)
        self._exits = contextlib.ExitStack()
        self._diagnostics: dict[str, list[str]] = {}
        self._lengths: dict[str, int] = {}
        self._messages: set[int] = set()
        self._marked_stale = False

    def __enter__(self) -> Self:
        self._refuse_other_files()
        with contextlib.ExitStack() as exits:
            exits.enter_context(exclusive(self.files))
            self.existing = layout.read_manifest(self.files)
            self._exits = exits.pop_all()
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._exits.close()

    def write_manifest(self, manifest: Manifest) -> None:
        """Describe the study. An estimator with no ``array`` yet starts with no replicates."""
        before = {r.array: r for r in self.existing.estimators} if self.existing else {}
        manifest.format_version = FORMAT_VERSION
        for estimator in manifest.estimators:
            stored = before.get(estimator.array)
            estimator.room = stored.room if stored else MOST_DIAGNOSTICS
            estimator.has_df = stored.has_df if stored else True
        number = max((int(name[1:]) for name in before), default=-1)
        if self.existing and manifest != self.existing:
            self._mark_cube_stale()
        self.manifest = manifest
        for estimator in manifest.estimators:
            if not estimator.array:
                number += 1
                estimator.array = f"e{number}"
                self.files.remove(layout.array_key(estimator))  # Left by a run that was killed.
            label = estimator.label
            self._diagnostics[label] = layout.read_diagnostics(self.files, estimator)
            layout.make_room_for_df(estimator, len(self._diagnostics[label]))
            self._lengths[label] = max(cell.requested.get(label, 0) for cell in manifest.cells)
            self._describe_array(estimator)
        self.files.write(f"{layout.MESSAGES}/{layout.METADATA}", layout.group_metadata({}))
        self.files.write(layout.MANIFEST, layout.group_metadata(manifest.model_dump(mode="json")))
        for replaced in before.keys() - {estimator.array for estimator in manifest.estimators}:
            self.files.remove(f"{layout.GROUP}/{replaced}")
        if not self.existing:
            self._mark_cube_stale()
        self.existing = manifest.model_copy(deep=True)

    def record_versions(self, versions: dict[str, str]) -> None:
        if versions not in self.manifest.versions:
            self.manifest.versions.append(versions)
            self.write_manifest(self.manifest)

    def done(self, cell: int, label: str) -> int:
        return count_done(self.files, self.manifest.estimator(label), cell)

    def missing(self, cell: int, label: str, wanted: range) -> list[range]:
        rest = range(max(self.done(cell, label), wanted.start), wanted.stop)
        return [rest] if rest else []

    def append(self, cell: int, label: str, replicates: Replicates) -> None:
        """Commit replicates, which must follow on from those stored."""
        estimator = self.manifest.estimator(label)
        self._mark_cube_stale()
        self._write_messages(replicates)
        fields = self._fields(estimator, replicates)
        first, stop = replicates.first, replicates.first + len(replicates)
        field_count = layout.field_count(estimator)
        for start in range(first - first % BLOCK, stop, BLOCK):
            key = f"{layout.shard_folder(estimator, cell)}/{start // BLOCK}"
            part = slice(max(start - first, 0), start + BLOCK - first)
            shard = {position: values[part] for position, values in fields.items()}
            if start < first:
                held = read_shard(self.files, key, field_count)
                if held is None or len(held[STATUS_FIELD]) != first - start:
                    raise StoreError(f"{self.files.location}/{key} was changed during the run")
                shard = join_columns([held, shard], [first - start, len(shard[STATUS_FIELD])])
            self.files.write(key, encode_shard(shard, field_count))

    @property
    def cube_is_stale(self) -> bool:
        return not is_current(layout.read_metadata(self.files, layout.METADATA))

    def write_summary(self, summary: "xarray.Dataset") -> None:
        write_cube(self.files, summary)
        self._marked_stale = False

    def _refuse_other_files(self) -> None:
        if layout.read_manifest(self.files):
            return
        is_file = isinstance(self.files, LocalFiles) and self.files.root.is_file()
        if is_file or set(self.files.names()) - {layout.LOCK, layout.GROUP}:
            raise StoreError(
                f"{self.files.location} exists and is not a simstudy store; choose another name"
            )

    def _mark_cube_stale(self) -> None:
        if not self._marked_stale:
            mark_stale(self.files)
            self._marked_stale = True

    def _write_messages(self, replicates: Replicates) -> None:
        for message in replicates.texts.keys() - self._messages:
            metadata = layout.group_metadata({"text": replicates.texts[message]})
            self.files.write(layout.message_key(message), metadata)
            self._messages.add(message)

    def _fields(self, estimator: EstimatorRecord, replicates: Replicates) -> Fields:
        """The replicates by position on the field axis, which first grows to hold them."""
        label, stop = estimator.label, replicates.first + len(replicates)
        known = self._diagnostics[label]
        new = [name for name in replicates.diagnostics if name not in known]
        if len(known) + len(new) > estimator.room:
            raise StoreError(f"{label} reports more than {estimator.room} diagnostics")
        if new or stop > self._lengths[label]:
            known.extend(new)
            self._lengths[label] = max(stop, self._lengths[label])
            self._describe_array(estimator)
        positions, start = layout.value_fields(estimator), layout.diagnostic_fields(estimator).start
        kept = (key for key in replicates.values if estimator.has_df or key[0] != "df")
        fields = {positions[key]: replicates.values[key] for key in kept}
        fields |= {start + known.index(name): v for name, v in replicates.diagnostics.items()}
        fields[STATUS_FIELD] = replicates.status
        if replicates.message is not None:
            fields[MESSAGE_FIELD] = np.where(replicates.message == 0, np.nan, replicates.message)
        return fields

    def _describe_array(self, estimator: EstimatorRecord) -> None:
        metadata = layout.array_metadata(
            estimator,
            cells=len(self.manifest.cells),
            replicates=self._lengths[estimator.label],
            diagnostics=self._diagnostics[estimator.label],
        )
        self.files.write(f"{layout.array_key(estimator)}/{layout.METADATA}", metadata)
