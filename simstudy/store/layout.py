"""Where things are in a store, and the Zarr metadata that describes them (docs/store.md)."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from simstudy.arguments import named
from simstudy.errors import StoreError
from simstudy.store.documents import (
    MISSING,
    Document,
    Metadata,
    damaged,
    examine,
    parse,
    repair_command,
)
from simstudy.store.location import Files
from simstudy.store.manifest import (
    ARRAY_NAME,
    FORMAT_VERSION,
    MOST_DIAGNOSTICS,
    EstimatorRecord,
    Manifest,
)
from simstudy.store.replicates import QUANTITIES, message_id

BLOCK = 8192
"""Replicates in a shard."""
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
"""Estimates hardly compress; this level only squeezes out padding and repeats."""
LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}


class Legend(NamedTuple):
    """What an array's numbers stand for: the names of diagnostics, and messages by their ids."""

    diagnostics: list[str]
    messages: dict[int, str]


class ShardFile(NamedTuple):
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
    """An array of format 1 cannot grow, so it gives up fields that no diagnostic uses."""
    room = MOST_DIAGNOSTICS - len(estimator.terms)
    if not estimator.has_df and room >= diagnostics + _LEAST_SPARE_ROOM:
        estimator.room, estimator.has_df = room, True


def group_metadata(attributes: dict[str, Any]) -> Metadata:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def array_metadata(
    estimator: EstimatorRecord, legend: Legend, *, cells: int, replicates: int
) -> Metadata:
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
    """Format 1 kept each text in a file of its own, whose name serves as its checksum."""
    metadata = parse(files.read(format_1_message_key(message)))
    text = metadata and metadata["attributes"].get("text")
    return text if isinstance(text, str) and message_id(text) == message else None


def read_manifest(files: Files) -> Manifest | None:
    """None if there is no store here."""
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
