"""The summary cube at a store's root, which `xarray.open_zarr` reads without simstudy."""

import json
import warnings
from typing import TYPE_CHECKING, Any

from simstudy import __version__
from simstudy.errors import StoreError
from simstudy.store import layout
from simstudy.store.location import Files, LocalFiles

if TYPE_CHECKING:
    import xarray

_STALE = "stale"
_WRITTEN_BY = "simstudy_version"
_NO_ARRAYS: dict[str, Any] = {
    "zarr_format": 3,
    "node_type": "group",
    "attributes": {_STALE: 1},
    "consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": {}},
}


def mark_stale(files: Files) -> None:
    """Say that replicates have been written since the cube was."""
    root = layout.read_metadata(files, layout.METADATA) or _NO_ARRAYS
    root = {**root, "attributes": {**root["attributes"], _STALE: 1}}
    files.write(layout.METADATA, json.dumps(root).encode())


def write_cube(files: Files, summary: "xarray.Dataset") -> None:
    """Replace the cube. Until the last write, readers see none rather than a mixture of two."""
    encoded = _encode(summary)
    root = encoded.pop(layout.METADATA)
    old = (layout.read_metadata(files, layout.METADATA) or _NO_ARRAYS)["consolidated_metadata"]
    files.write(layout.METADATA, json.dumps(_NO_ARRAYS).encode())
    for name in (old["metadata"].keys() | summary.variables.keys()) & set(files.names()):
        if name != layout.GROUP:
            files.remove(name)
    for key, content in encoded.items():
        files.write(key, content)
    files.write(layout.METADATA, root)


def is_current(root: dict[str, Any] | None) -> bool:
    """Whether the cube covers every replicate, and this version's formulas made it."""
    attributes = (root or _NO_ARRAYS)["attributes"]
    return not attributes.get(_STALE) and attributes.get(_WRITTEN_BY) == __version__


def read_cube(files: Files) -> "xarray.Dataset | None":
    """The cube, if it is current."""
    import xarray
    from zarr.storage import LocalStore

    if not is_current(root := layout.read_metadata(files, layout.METADATA)):
        return None
    location: Any = files.location
    if isinstance(files, LocalFiles):  # As text, a path with :: would be taken for a URL.
        location = LocalStore(files.root, read_only=True)
    cube = xarray.open_zarr(location, chunks=None).load().drop_encoding()
    del cube.attrs[_WRITTEN_BY]
    if layout.read_metadata(files, layout.METADATA) != root:  # A run began to replace it.
        return None
    return cube.assign_coords(_text_coordinates(cube))


def _text_coordinates(cube: "xarray.Dataset") -> dict[Any, Any]:
    """Labels as Python strings: Zarr has no stable type for NumPy's fixed-width ones."""
    return {name: c.astype(object) for name, c in cube.coords.items() if c.dtype.kind in "UT"}


def _encode(summary: "xarray.Dataset") -> dict[str, bytes]:
    from zarr.storage import MemoryStore

    for name in map(str, summary.variables):
        if name in (layout.GROUP, layout.METADATA) or name[:1] == "." or set(name) & set("/\\"):
            raise StoreError(f"'{name}' cannot name a factor or a diagnostic in a store")
    cube = summary.assign_coords(_text_coordinates(summary))
    cube = cube.assign_attrs({_WRITTEN_BY: __version__})
    buffers: dict[str, Any] = {}
    with warnings.catch_warnings():
        # Consolidated metadata is an extension of format 3; without it xarray warns its readers.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        cube.to_zarr(MemoryStore(buffers), zarr_format=3, consolidated=True)
    return {key: buffer.to_bytes() for key, buffer in buffers.items()}
