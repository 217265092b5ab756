"""Zarr shards as bytes: one cell's fields for a block of replicates, in one file.

Going through Zarr's array interface costs milliseconds a write and does not promise that the
file is replaced whole. The bytes are those of its ``sharding_indexed`` codec, so Zarr reads them.
"""

from collections.abc import Collection, Mapping

import numpy as np
from numcodecs import Zstd

from simstudy.numerics.arrays import Floats
from simstudy.store.documents import damaged
from simstudy.store.layout import BLOCK, COMPRESSION, MESSAGE_FIELD, STATUS_FIELD
from simstudy.store.location import Files

_CODEC = Zstd(**COMPRESSION)
_ABSENT = 2**64 - 1
_INDEX_ENTRY_BYTES = 16

Fields = dict[int, Floats]


def encode_shard(fields: Mapping[int, Floats], field_count: int) -> bytes:
    """Fields shorter than a block are padded with NaN; those that are all NaN are left out."""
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
    """Raise a `ValueError` that says what is wrong, if anything that is read does not check."""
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
    """The index has no checksum, but chunks follow each other, so no entry can change unseen."""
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
