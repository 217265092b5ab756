"""Seeing which files a user's code opens for reading."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.user_code.data_files import is_data

_watchers: list[set[str]] = []
_reported: set[tuple[str, str]] = set()


@contextlib.contextmanager
def files_read() -> Iterator[set[Path]]:
    """The set is filled as the block ends, with the files that belong to no library."""
    _listen()
    found: set[Path] = set()
    _watchers.append(names := set[str]())
    try:
        yield found
    finally:
        _watchers.pop()
        paths = (Path(os.path.normpath(Path(name).absolute())) for name in names)
        found.update(p for p in paths if p.suffix != ".py" and is_data(p) and os.path.isfile(p))  # noqa: PTH113


@contextlib.contextmanager
def reporting_other_files(
    function: str, is_followed: Callable[[Path], bool], folders: Callable[[], list[Path]]
) -> Iterator[None]:
    """Say, once, that the function has read a file whose edits would go unnoticed.

    It is printed, since a Python warning would be taken for one about the replicate.
    """
    with files_read() as files:
        yield
    for file in files:
        if (function, str(file)) not in _reported:
            _reported.add((function, str(file)))
            if not is_followed(file) and is_near(file, folders()):
                print(
                    f"Warning: {function} reads {file}, which its code does not name, so edits "
                    "to that file go unnoticed. Write the file's name in a string or an option.",
                    file=sys.stderr,
                )


def is_near(file: Path, folders: list[Path]) -> bool:
    """Libraries read their own settings, caches and time zones; those are hidden or elsewhere."""
    if any(part.startswith(".") or part.endswith("-info") for part in file.parts[-3:]):
        return False
    tables = (".csv", ".tsv", ".txt", ".npy", ".npz", ".pkl", ".parquet", ".xlsx", ".dta")
    return file.suffix in tables or any(file.is_relative_to(folder) for folder in folders)


@cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watchers:
            name, _, flags = arguments
            if not isinstance(name, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                _watchers[-1].add(os.fsdecode(name))

    sys.addaudithook(hear)
