"""Where things are in a store, its metadata and the bytes of its shards (docs/store.md)."""

import json
import re
import warnings
import zlib
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numcodecs import Zstd

from simstudy.arguments import call, named
from simstudy.errors import StoreError
from simstudy.numerics.arrays import Floats
from simstudy.store.location import Files
from simstudy.store.manifest import (
    ARRAY_NAME,
    FORMAT_VERSION,
    MOST_DIAGNOSTICS,
    EstimatorRecord,
    Manifest,
)
from simstudy.store.replicates import QUANTITIES, message_id

Metadata = dict[str, Any]
MISSING = "it is missing"
_CHECKSUM = "checksum"


class Document(NamedTuple):
    """A metadata file and its spare copy, by their keys in the store."""

    key: str
    copy: str

    def write(self, files: Files, metadata: Metadata) -> None:
        content = encode(metadata)
        for key in self:
            if files.read(key) != content:
                files.write(key, content, durable=True)

    def read(self, files: Files) -> Metadata | None:
        """The original, or else the copy; None if there is neither."""
        metadata, _ = examine(files.read(self.key))
        if metadata and _CHECKSUM in metadata["attributes"]:
            return metadata
        metadata, faults = self.inspect(files)
        if metadata and self.key in faults:
            warnings.warn(
                f"{files.location}/{self.key} is damaged ({faults[self.key]}), so its copy is "
                f"used; {repair_command(files)} restores it",
                stacklevel=2,
            )
        if not metadata and set(faults.values()) != {MISSING}:
            raise damaged(files, {self.key: faults[self.key]})
        return metadata

    def inspect(self, files: Files) -> tuple[Metadata | None, dict[str, str]]:
        """The soundest version of the metadata, and what is wrong with each of the two files."""
        (original, fault), (copy, copy_fault) = (examine(files.read(key)) for key in self)
        if copy and _CHECKSUM not in copy["attributes"]:
            copy, copy_fault = None, "it has no checksum"
        if original and _CHECKSUM not in original["attributes"]:
            if not copy:
                return original, {}  # Format 1 had neither checksums nor copies.
            original, fault = None, "it has no checksum"
        faults = {self.key: fault, self.copy: copy_fault}
        return original or copy, {key: fault for key, fault in faults.items() if fault}


def encode(metadata: Metadata) -> bytes:
    attributes = {**metadata["attributes"], _CHECKSUM: _checksum(metadata)}
    return json.dumps({**metadata, "attributes": attributes}).encode()


def examine(content: bytes | None) -> tuple[Metadata | None, str]:
    """A file's metadata, or else what is wrong with it."""
    if not content:
        return None, MISSING if content is None else "it is empty"
    if (metadata := parse(content)) is None:
        return None, "it is cut short or garbled"
    attributes = metadata["attributes"]
    if _CHECKSUM in attributes and attributes[_CHECKSUM] != _checksum(metadata):
        return None, "it does not match its checksum"
    return metadata, ""


def parse(content: bytes | None) -> Metadata | None:
    """A file's metadata, without checking its checksum; None if it cannot be parsed."""
    try:
        metadata = json.loads(content or b"")
        return metadata if isinstance(metadata["attributes"], dict) else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def damaged(files: Files, faults: dict[str, str]) -> StoreError:
    """The error for a damaged store. ``faults`` says what is wrong with each file."""
    lines = [f"{files.location}/{key} is damaged: {fault}" for key, fault in faults.items()]
    advice = f"{repair_command(files)} lists all the damage, and mends it or sets it aside."
    return StoreError("\n".join([*lines, advice]))


def repair_command(files: Files) -> str:
    return f"`{call('verify', files.location, repair=True)}`"


def _checksum(metadata: Metadata) -> str:
    attributes = {key: value for key, value in metadata["attributes"].items() if key != _CHECKSUM}
    text = json.dumps({**metadata, "attributes": attributes}, sort_keys=True)
    return f"{zlib.crc32(text.encode()):08x}"


BLOCK = 8192
"""The number of replicates in a shard."""
_LEAST_SPARE_ROOM = 8

METADATA = "zarr.json"
GROUP = "replicates"
MANIFEST = Document(f"{GROUP}/{METADATA}", "manifest-copy.json")
CHECKSUMS = "checksums.json"
SET_ASIDE = "set-aside"
LOCK = ".lock"
ROOT_FILES = (METADATA, MANIFEST.copy, CHECKSUMS, SET_ASIDE)
FORMAT_1_MESSAGES = f"{GROUP}/messages"
_SHARD_KEY = re.compile(f"{GROUP}/({ARRAY_NAME})/c/([0-9]+)/0/([0-9]+)")

STATUS_FIELD, MESSAGE_FIELD = 0, 1
_LEADING = tuple(quantity for quantity in QUANTITIES if quantity != "df")
COMPRESSION: dict[str, Any] = {"level": -1, "checksum": True}
"""Zstandard's settings. Estimates hardly compress, so a fast level is enough."""
LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}


class Legend(NamedTuple):
    """What an array's numbers stand for: the names of diagnostics, and messages by their ids."""

    diagnostics: list[str]
    messages: dict[int, str]


class ShardFile(NamedTuple):
    """A shard's file, with the array, the cell and the block of replicates that it holds."""

    key: str
    size: int
    changed: float
    array: str
    cell: int
    block: int


def array_names(files: Files) -> list[str]:
    return [name for name in files.names(GROUP) if re.fullmatch(ARRAY_NAME, name)]


def shard_files(files: Files) -> Iterator[ShardFile]:
    for entry in files.walk(GROUP):
        if found := _SHARD_KEY.fullmatch(entry.key):
            yield ShardFile(*entry, found[1], int(found[2]), int(found[3]))


def array_document(estimator: EstimatorRecord) -> Document:
    return Document(f"{array_key(estimator)}/{METADATA}", f"{array_key(estimator)}/copy.json")


def array_key(estimator: EstimatorRecord) -> str:
    return f"{GROUP}/{estimator.array}"


def shard_folder(estimator: EstimatorRecord, cell: int) -> str:
    return f"{array_key(estimator)}/c/{cell}/0"


def shard_key(estimator: EstimatorRecord, cell: int, block: int) -> str:
    return f"{shard_folder(estimator, cell)}/{block}"


def value_fields(estimator: EstimatorRecord) -> dict[tuple[str, str], int]:
    """The position of each (quantity, term) along the field axis."""
    keys = [(quantity, term) for term in estimator.terms for quantity in _LEADING]
    positions = {key: position for position, key in enumerate(keys, start=MESSAGE_FIELD + 1)}
    last = enumerate(estimator.terms if estimator.has_df else (), diagnostic_fields(estimator).stop)
    return positions | {("df", term): position for position, term in last}


def diagnostic_fields(estimator: EstimatorRecord) -> range:
    first = MESSAGE_FIELD + 1 + len(estimator.terms) * len(_LEADING)
    return range(first, first + estimator.room)


def field_count(estimator: EstimatorRecord) -> int:
    return diagnostic_fields(estimator).stop + len(estimator.terms) * estimator.has_df


def make_room_for_df(estimator: EstimatorRecord, diagnostics: int) -> None:
    """Take fields for degrees of freedom from the unused diagnostics of a format 1 array."""
    room = MOST_DIAGNOSTICS - len(estimator.terms)
    if not estimator.has_df and room >= diagnostics + _LEAST_SPARE_ROOM:
        estimator.room, estimator.has_df = room, True


def group_metadata(attributes: dict[str, Any]) -> Metadata:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def array_metadata(
    estimator: EstimatorRecord, legend: Legend, *, cells: int, replicates: int
) -> Metadata:
    """The Zarr metadata of an estimator's array, with its legend."""
    fields = field_count(estimator)
    sharding = {
        "chunk_shape": [1, 1, BLOCK],
        "codecs": [
            LITTLE_ENDIAN,
            {"name": "zstd", "configuration": COMPRESSION},
        ],
        "index_codecs": [LITTLE_ENDIAN],
        "index_location": "start",
    }
    names = {STATUS_FIELD: "status", MESSAGE_FIELD: "message"}
    names |= {at: f"{quantity}[{term}]" for (quantity, term), at in value_fields(estimator).items()}
    names |= dict(zip(diagnostic_fields(estimator), legend.diagnostics, strict=False))
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [cells, fields, replicates],
        "dimension_names": ["cell", f"{estimator.array}_field", f"{estimator.array}_replicate"],
        "data_type": "float64",
        "fill_value": "NaN",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [1, fields, BLOCK]}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "attributes": {
            "estimator": estimator.label,
            "fields": [names.get(position, "") for position in range(fields)],
            "diagnostics": legend.diagnostics,
            "messages": {str(key): text for key, text in sorted(legend.messages.items())},
        },
    }


def read_legend(files: Files, estimator: EstimatorRecord) -> Legend:
    document = array_document(estimator)
    if (metadata := document.read(files)) is None:
        raise damaged(files, {document.key: MISSING})
    if (legend := legend_of(metadata, estimator)) is None:
        raise damaged(files, {document.key: "it is garbled"})
    return legend


def legend_of(metadata: Metadata, estimator: EstimatorRecord) -> Legend | None:
    attributes = metadata["attributes"]
    if "diagnostics" in attributes:
        messages = attributes.get("messages", {})
        return Legend(attributes["diagnostics"], {int(key): messages[key] for key in messages})
    if "fields" in attributes:
        return Legend(attributes["fields"][diagnostic_fields(estimator).start :], {})
    return None


def format_1_message_key(message: int) -> str:
    return f"{FORMAT_1_MESSAGES}/{message}/{METADATA}"


def read_format_1_message(files: Files, message: int) -> str | None:
    """A message's text in format 1, which kept each in a file named by its checksum."""
    metadata = parse(files.read(format_1_message_key(message)))
    text = metadata and metadata["attributes"].get("text")
    return text if isinstance(text, str) and message_id(text) == message else None


def read_manifest(files: Files) -> Manifest | None:
    """The store's manifest; None if there is no store here."""
    metadata, _ = examine(content := files.read(MANIFEST.key))
    if not metadata or "checksum" not in metadata["attributes"]:
        _refuse_later_format(files, parse(content))
        if has_lost_its_manifest(files):
            raise StoreError(
                f"{files.location}/{MANIFEST.key} is damaged or missing, and has no sound copy. "
                f"Restore it from a backup, or start afresh with {named('overwrite', True)}"
            )
        metadata = MANIFEST.read(files)
    return manifest_of(files, metadata)


def manifest_of(files: Files, metadata: Metadata | None) -> Manifest | None:
    if not metadata or "format_version" not in metadata["attributes"]:
        return None
    _refuse_later_format(files, metadata)
    try:
        return Manifest.model_validate(metadata["attributes"])
    except ValueError as error:
        raise StoreError(f"{files.location}/{MANIFEST.key} is damaged: {error}") from None


def has_lost_its_manifest(files: Files) -> bool:
    """Whether there are replicates that simstudy wrote, and no manifest to say what they are."""
    for key in MANIFEST:
        metadata, _ = examine(files.read(key))
        if metadata and "format_version" in metadata["attributes"]:
            return False
    described = (parse(files.read(f"{GROUP}/{name}/{METADATA}")) for name in array_names(files))
    is_ours = any(
        each and {"estimator", "fields"} <= each["attributes"].keys() for each in described
    )
    return is_ours and (any(shard_files(files)) or files.read(MANIFEST.key, 1) is not None)


def _refuse_later_format(files: Files, metadata: Metadata | None) -> None:
    version = metadata and metadata["attributes"].get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise StoreError(
            f"{files.location} has format version {version}, and this simstudy reads up to "
            f"version {FORMAT_VERSION}: upgrade simstudy, or if there is no later one, try "
            f"{repair_command(files)}"
        )


# Zarr shards as bytes: one cell's fields for a block of replicates, in one file.
#
# Going through Zarr's array interface costs milliseconds a write and does not promise that the file
# is replaced whole. The bytes are those of its ``sharding_indexed`` codec, so Zarr reads them.

_CODEC = Zstd(**COMPRESSION)
_ABSENT = 2**64 - 1
_INDEX_ENTRY_BYTES = 16

Fields = dict[int, Floats]


def encode_shard(fields: Mapping[int, Floats], field_count: int) -> bytes:
    """A shard's bytes. Short fields are padded with NaN, and all-NaN fields are left out."""
    index = np.full((field_count, 2), _ABSENT, dtype="<u8")
    chunks = []
    offset = index.nbytes
    for position, values in sorted(fields.items()):
        missing = np.isnan(values)
        if missing.all():
            continue
        padded = np.full(BLOCK, np.nan, dtype="<f8")
        # Copying around the NaNs gives them one bit pattern, so equal results are equal files.
        np.copyto(padded[: len(values)], values, where=~missing if missing.any() else True)
        chunks.append(_CODEC.encode(padded))
        index[position] = offset, len(chunks[-1])
        offset += len(chunks[-1])
    return b"".join([index.tobytes(), *chunks])


def read_shard(
    files: Files, key: str, field_count: int, wanted: Collection[int] | None = None
) -> Fields | None:
    """The wanted fields that are present, up to the last replicate run; None if it is absent."""
    is_whole = wanted is None or max(wanted) > MESSAGE_FIELD
    try:
        content = files.read(key) if is_whole else _read_bookkeeping(files, key, field_count)
        return None if content is None else decode_shard(content, field_count, wanted)
    except ValueError as fault:
        raise damaged(files, {key: str(fault)}) from None


def decode_shard(content: bytes, field_count: int, wanted: Collection[int] | None = None) -> Fields:
    """The wanted fields of a shard's bytes. A `ValueError` says what is damaged."""
    extents = _extents(content, field_count)
    if len(content) > max(extents.values())[1]:
        raise ValueError("it is longer than its index says")
    fields = {
        position: _decode_chunk(content, *extent)
        for position, extent in extents.items()
        if wanted is None or position in wanted
    }
    count = BLOCK - int(np.isnan(fields[STATUS_FIELD][::-1]).argmin())
    return {position: values[:count] for position, values in fields.items()}


def _decode_chunk(content: bytes, start: int, end: int) -> Floats:
    if end > len(content):
        raise ValueError("it is cut short")
    values = np.empty(BLOCK, dtype="<f8")
    try:
        _CODEC.decode(memoryview(content)[start:end], values)
    except (ValueError, RuntimeError):
        raise ValueError("it does not match its checksum") from None
    return values


def _extents(content: bytes, field_count: int) -> dict[int, tuple[int, int]]:
    """Each field's range of bytes. Chunks must be contiguous, which checks the shard's index."""
    end = field_count * _INDEX_ENTRY_BYTES
    if len(content) < end:
        raise ValueError("it is cut short" if content else "it is empty")
    index = np.frombuffer(content, dtype="<u8", count=2 * field_count).reshape(-1, 2)
    present = np.flatnonzero((index[:, 0] & index[:, 1]) != _ABSENT)
    extents = {}
    for position, (start, length) in zip(present.tolist(), index[present].tolist(), strict=True):
        if start != end or not 0 < length < 2 * 8 * BLOCK:
            raise ValueError("its index is garbled")
        extents[position] = start, (end := start + length)
    if STATUS_FIELD not in extents:
        raise ValueError("its index is garbled")
    return extents


def _read_bookkeeping(files: Files, key: str, field_count: int) -> bytes | None:
    """The start of a shard, which holds statuses and messages and no estimates."""
    length = field_count * _INDEX_ENTRY_BYTES
    # A run may replace the shard between two reads, so each read starts again at the index.
    while (content := files.read(key, length)) is not None:
        extents = _extents(content, field_count)
        needed = extents.get(MESSAGE_FIELD, extents[STATUS_FIELD])[1]
        if needed <= length:
            break
        length = needed
    return content
