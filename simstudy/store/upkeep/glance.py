"""Quick looks at a store, for commands that do not read all of it."""

import heapq
import warnings
from collections.abc import Hashable, Iterable, Iterator
from operator import attrgetter

from simstudy.store import cube, layout
from simstudy.store.documents import damaged, repair_command
from simstudy.store.layout import ShardFile
from simstudy.store.location import Files, LocalFiles
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store, gaps
from simstudy.store.shards import decode_shard

_NEWEST_ON_A_DISK, _NEWEST_AT_A_URL = 200, 10
_MOST_NAMED = 5


def state_of(store: Store) -> Hashable:
    """Something that changes whenever anything is written."""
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
    """None is missing if the store has its replicates from elsewhere, such as a whole run."""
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
