"""The summary cube at a store's root, which `xarray.open_zarr` reads without simstudy.

It is derived, so it is used only if every file matches the checksums written with it. Each of its
arrays is one plain chunk, which is encoded here: Zarr's interface takes longer than a small run.
"""

import json
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numcodecs import VLenUTF8, Zstd

from simstudy import __version__
from simstudy.errors import StoreError
from simstudy.store import layout
from simstudy.store.layout import Metadata
from simstudy.store.location import Files
from simstudy.store.manifest import CORRECTIONS

if TYPE_CHECKING:
    import xarray

_STALE = "stale"
_WRITTEN_BY = {"simstudy_version": __version__, "corrections": CORRECTIONS}
_COMPRESSION: dict[str, Any] = {"level": 1, "checksum": True}
_CODEC = Zstd(**_COMPRESSION)
_KEY_ENCODINGS = (("default", "/"), ("default", "."), ("v2", "."))
"""Chunk key encodings, to keep apart arrays whose names differ only in letter case."""


def mark_stale(files: Files) -> None:
    """Mark the cube as older than the store's replicates."""
    root = read_root(files) or _root({}, {})
    root["attributes"][_STALE] = 1
    files.write(layout.METADATA, json.dumps(root).encode(), durable=True)


def clear(files: Files) -> None:
    names = {name.casefold() for name in array_metadata(read_root(files))} - {layout.GROUP}
    files.write(layout.METADATA, json.dumps(_root({_STALE: 1}, {})).encode(), durable=True)
    for name in files.names() if names else ():
        if name.casefold() in names:
            files.remove(name)


def write_cube(files: Files, summary: "xarray.Dataset") -> None:
    """Replace the cube. Until the last write, readers see none rather than a mixture of two."""
    for name in map(str, summary.variables):
        is_taken = name == layout.GROUP or name.casefold() in layout.ROOT_FILES
        if is_taken or name[:1] == "." or set(name) & set("/\\"):
            raise StoreError(f"'{name}' cannot name a factor or a diagnostic in a store")
    clear(files)
    arrays, checksums = {}, {}
    spellings = Counter([layout.GROUP])
    for key, variable in summary.variables.items():
        name = str(key)
        spelling = spellings[name.casefold()]
        spellings[name.casefold()] += 1
        if spelling >= len(_KEY_ENCODINGS):
            return  # No disk could be trusted with it, so the summary is made whenever it is read.
        arrays[name], chunk = _encode(variable, *_KEY_ENCODINGS[spelling])
        contents = {_chunk_key(name, arrays[name]): chunk}
        if not spelling:  # The others are described at the root alone.
            contents[f"{name}/{layout.METADATA}"] = _as_json(arrays[name])
        for path, content in contents.items():
            files.write(path, content)
            checksums[path] = zlib.crc32(content)
    root = _as_json(_root({**summary.attrs, **_WRITTEN_BY}, arrays))
    seal = {
        "files": {layout.METADATA: zlib.crc32(root), **checksums},
        "shard_bytes": sum(shard.size for shard in layout.shard_files(files)),
    }
    files.write(layout.CHECKSUMS, layout.encode({"attributes": seal}))
    files.write(layout.METADATA, root)


def read_root(files: Files) -> Metadata | None:
    return layout.parse(files.read(layout.METADATA))


def is_stale(root: Metadata | None) -> bool:
    return root is not None and bool(root["attributes"].get(_STALE))


def says_complete(files: Files) -> bool:
    """Whether the cube records that all requested replicates were run, so any gap is a loss."""
    root = read_root(files)
    return bool(root and not is_stale(root) and root["attributes"].get("status") == "complete")


def is_current(files: Files) -> bool:
    """Whether the cube is sound, covers every replicate, and this version's formulas made it."""
    return _is_ours(read_root(files)) and not faults(files)


def shard_bytes(files: Files) -> int | None:
    """The size of the shards that the cube was made from, if it is not stale."""
    return None if is_stale(read_root(files)) else _read_seal(files)[0].get("shard_bytes")


def faults(files: Files, contents: dict[str, bytes] | None = None) -> dict[str, str]:
    """What is wrong with each file of a cube that is not stale. The rest go into ``contents``."""
    seal, fault = _read_seal(files)
    found = {layout.CHECKSUMS: fault} if fault else {}
    for key, checksum in seal.get("files", {}).items():
        if not (content := files.read(key)):
            found[key] = layout.examine(content)[1]
        elif zlib.crc32(content) != checksum:
            found[key] = "it does not match its checksum"
        elif contents is not None:
            contents[key] = content
    return found


def read_cube(files: Files) -> "xarray.Dataset | None":
    """The cube, if it is current."""
    import xarray

    if (root := read_root(files)) and not _is_ours(root):
        return None
    contents: dict[str, bytes] = {}
    if found := faults(files, contents):
        if read_root(files) == root and layout.CHECKSUMS in files.names():  # No run is writing.
            warnings.warn(
                f"{files.location}/{min(found)} is damaged ({found[min(found)]}), so the summary "
                f"is made from the replicates; {layout.repair_command(files)} stores it again",
                stacklevel=2,
            )
        return None
    root = json.loads(contents[layout.METADATA])
    for name in _WRITTEN_BY:
        del root["attributes"][name]
    return xarray.Dataset(dict(_decode(array_metadata(root), contents)), attrs=root["attributes"])


def array_metadata(root: Metadata | None) -> dict[str, Metadata]:
    consolidated = (root or {}).get("consolidated_metadata")
    arrays = consolidated.get("metadata") if isinstance(consolidated, dict) else None
    return arrays if isinstance(arrays, dict) else {}


def _is_ours(root: Metadata | None) -> bool:
    return bool(root and not is_stale(root) and _WRITTEN_BY.items() <= root["attributes"].items())


def _read_seal(files: Files) -> tuple[dict[str, Any], str]:
    seal, fault = layout.examine(files.read(layout.CHECKSUMS))
    if seal and "checksum" not in seal["attributes"]:
        return {}, "it has no checksum"
    return seal["attributes"] if seal else {}, fault


def _root(attributes: dict[str, Any], arrays: dict[str, Metadata]) -> Metadata:
    consolidated = {"kind": "inline", "must_understand": False, "metadata": arrays}
    return layout.group_metadata(attributes) | {"consolidated_metadata": consolidated}


def _as_json(metadata: Metadata) -> bytes:
    return json.dumps(metadata, default=lambda value: value.tolist()).encode()


def _chunk_key(name: str, array: Metadata) -> str:
    encoding = array["chunk_key_encoding"]
    parts = ["c"] * (encoding["name"] == "default") + ["0"] * len(array["shape"])
    return f"{name}/{encoding['configuration']['separator'].join(parts) or '0'}"


def _encode(variable: "xarray.Variable", encoding: str, separator: str) -> tuple[Metadata, bytes]:
    values = variable.values
    if values.dtype.kind not in "biuf" and all(isinstance(each, str) for each in values.flat):
        data_type, fill, codec = "string", "", {"name": "vlen-utf8", "configuration": {}}
        plain = VLenUTF8().encode(values.astype(object).ravel())
    else:
        values = values.astype(float) if values.dtype.kind == "O" else values
        data_type, codec = values.dtype.name, layout.LITTLE_ENDIAN
        fill = "NaN" if values.dtype.kind == "f" else values.dtype.type(0).item()
        plain = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "dimension_names": variable.dims,
        "data_type": data_type,
        "fill_value": fill,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": values.shape}},
        "chunk_key_encoding": {"name": encoding, "configuration": {"separator": separator}},
        "codecs": [codec, {"name": "zstd", "configuration": _COMPRESSION}],
        "attributes": variable.attrs,
    }
    return metadata, _CODEC.encode(plain)


def _decode(arrays: dict[str, Metadata], contents: dict[str, bytes]) -> Iterator[tuple[str, Any]]:
    for name, array in arrays.items():
        plain = _CODEC.decode(contents.pop(_chunk_key(name, array)))
        if array["data_type"] == "string":
            values = VLenUTF8().decode(plain)
        else:
            kind = np.dtype(array["data_type"])
            values = np.frombuffer(plain, kind.newbyteorder("<")).astype(kind)
        yield name, (array["dimension_names"], values.reshape(array["shape"]), array["attributes"])
