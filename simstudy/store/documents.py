"""Metadata that cannot be made again, and so is kept twice, each time with a checksum."""

import json
import warnings
import zlib
from typing import Any, NamedTuple

from simstudy.arguments import call
from simstudy.errors import StoreError
from simstudy.store.location import Files

Metadata = dict[str, Any]
MISSING = "it is missing"
_CHECKSUM = "checksum"


class Document(NamedTuple):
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
        """The best version that there is, and what is wrong with each file."""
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
    """Without any check of what it says."""
    try:
        metadata = json.loads(content or b"")
        return metadata if isinstance(metadata["attributes"], dict) else None
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def damaged(files: Files, faults: dict[str, str]) -> StoreError:
    """``faults`` says what is wrong with each of some files."""
    lines = [f"{files.location}/{key} is damaged: {fault}" for key, fault in faults.items()]
    advice = f"{repair_command(files)} lists all the damage, and mends it or sets it aside."
    return StoreError("\n".join([*lines, advice]))


def repair_command(files: Files) -> str:
    return f"`{call('verify', files.location, repair=True)}`"


def _checksum(metadata: Metadata) -> str:
    attributes = {key: value for key, value in metadata["attributes"].items() if key != _CHECKSUM}
    text = json.dumps({**metadata, "attributes": attributes}, sort_keys=True)
    return f"{zlib.crc32(text.encode()):08x}"
