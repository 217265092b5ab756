"""Where things are in a store, and the Zarr metadata that describes them (docs/store.md)."""

import json
from typing import Any

from simstudy.errors import StoreError
from simstudy.store.location import Files
from simstudy.store.manifest import FORMAT_VERSION, MOST_DIAGNOSTICS, EstimatorRecord, Manifest
from simstudy.store.replicates import QUANTITIES

BLOCK = 8192
"""Replicates in a shard."""
_LEAST_SPARE_ROOM = 8

METADATA = "zarr.json"
GROUP = "replicates"
MANIFEST = f"{GROUP}/{METADATA}"
MESSAGES = f"{GROUP}/messages"
LOCK = ".lock"

STATUS_FIELD, MESSAGE_FIELD = 0, 1
_LEADING = tuple(quantity for quantity in QUANTITIES if quantity != "df")
COMPRESSION: dict[str, Any] = {"level": -1, "checksum": True}
"""Estimates hardly compress; this level only squeezes out padding and repeats."""
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}


def array_key(estimator: EstimatorRecord) -> str:
    return f"{GROUP}/{estimator.array}"


def shard_folder(estimator: EstimatorRecord, cell: int) -> str:
    return f"{array_key(estimator)}/c/{cell}/0"


def message_key(message: int) -> str:
    return f"{MESSAGES}/{message}/{METADATA}"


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
    """An array of format 1 cannot grow, so it gives up fields that no diagnostic uses."""
    room = MOST_DIAGNOSTICS - len(estimator.terms)
    if not estimator.has_df and room >= diagnostics + _LEAST_SPARE_ROOM:
        estimator.room, estimator.has_df = room, True


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()


def array_metadata(
    estimator: EstimatorRecord, *, cells: int, replicates: int, diagnostics: list[str]
) -> bytes:
    fields = field_count(estimator)
    sharding = {
        "chunk_shape": [1, 1, BLOCK],
        "codecs": [
            _LITTLE_ENDIAN,
            {"name": "zstd", "configuration": COMPRESSION},
        ],
        "index_codecs": [_LITTLE_ENDIAN],
        "index_location": "start",
    }
    names = {STATUS_FIELD: "status", MESSAGE_FIELD: "message"}
    names |= {at: f"{quantity}[{term}]" for (quantity, term), at in value_fields(estimator).items()}
    names |= dict(zip(diagnostic_fields(estimator), diagnostics, strict=False))
    metadata = {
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
            "diagnostics": diagnostics,
        },
    }
    return json.dumps(metadata).encode()


def read_metadata(files: Files, key: str) -> dict[str, Any] | None:
    content = files.read(key)
    if content is None:
        return None
    try:
        return json.loads(content)
    except ValueError:
        raise StoreError(f"{files.location}/{key} is damaged: it is not JSON") from None


def read_diagnostics(files: Files, estimator: EstimatorRecord) -> list[str]:
    metadata = read_metadata(files, f"{array_key(estimator)}/{METADATA}")
    if metadata is None:
        return []
    attributes = metadata["attributes"]
    return attributes.get("diagnostics", attributes["fields"][diagnostic_fields(estimator).start :])


def read_manifest(files: Files) -> Manifest | None:
    attributes = (read_metadata(files, MANIFEST) or {}).get("attributes", {})
    if "format_version" not in attributes:
        return None
    if attributes["format_version"] > FORMAT_VERSION:
        raise StoreError(
            f"{files.location} has format version {attributes['format_version']}, and this "
            f"simstudy reads up to version {FORMAT_VERSION}: upgrade simstudy"
        )
    try:
        return Manifest.model_validate(attributes)
    except ValueError as error:
        raise StoreError(f"{files.location}/{MANIFEST} is damaged: {error}") from None
