"""From what a user names to the stores of a study's parts."""

from collections.abc import Iterable

from simstudy.store import layout
from simstudy.store.location import Files, LocalFiles, Location, open_files


def find_parts(given: Iterable[Location], out: Location) -> list[str]:
    """A folder stands for the stores in it. ``out`` and parts that never began are passed over."""
    found = {}
    for files in map(open_files, given):
        inner = [] if _is_store(files) else [f"{files.location}/{x}" for x in sorted(files.names())]
        for each in [x for x in map(open_files, inner) if _is_store(x)] or [files]:
            if not _never_began(each):
                found[_identity(each)] = each.location
    if len(found) > 1:
        found.pop(_identity(open_files(out)), None)
    return list(found.values())


def _is_store(files: Files) -> bool:
    return bool({layout.GROUP, layout.LOCK} & set(files.names()))


def _never_began(files: Files) -> bool:
    """Its job was killed before it had written a manifest."""
    names = set(files.names())
    if not names or names - {layout.GROUP, layout.LOCK}:
        return False
    return layout.read_manifest(files) is None


def _identity(files: Files) -> str:
    return str(files.root.resolve()) if isinstance(files, LocalFiles) else files.location
