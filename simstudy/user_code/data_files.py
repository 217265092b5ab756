"""The data files that a user's code may read, judged from the strings in it."""

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, product
from pathlib import Path

from simstudy.user_code.origin import is_users_file
from simstudy.user_code.reach import Statement

MOST_FILES_A_NAME = 1000

_READS = re.compile(
    r"(^f?|[._])(read|load)|^open|^source|from(txt|file)$|^(scan|dget|connect)$|File$"
)
_ONLY_TOUCHES = re.compile(r"write|^save|^to_(csv|parquet|pickle)|^(touch|sink|cat|dump)$|exists$")
_GAP = re.compile(r"\{[^{}]*\}|%[-+ 0-9.]*[sdifg]")
_ENDING = re.compile(r"\.[A-Za-z]\w{0,7}$")
_NOT_DATA = re.compile(r"^\.(?!\.$)|^__pycache__$|\.zarr$|^zarr\.json$")
_SYSTEM = ("/dev/", "/proc/", "/sys/")
_LONGEST_NAME = 250


def data_files(
    statements: Mapping[Path, Sequence[Statement]], folders: Iterable[Path]
) -> set[Path]:
    """``statements`` are by the folder of their file. Names start there, or at ``folders``.

    A file counts if a string names it. If the code reads files, so do those that a string names
    in part, as ``weights_{n}.csv`` does; and failing all those, the files of a named folder.
    """
    everything = [each for some in statements.values() for each in some]
    words = {word for each in everything for word in each.words}
    reads = any(map(_READS.search, words))
    if not reads and any(map(_ONLY_TOUCHES.search, words)):  # A log of the function's own, say.
        return set()
    texts = {text for each in everything for text in each.texts if _may_be_a_name(text)}
    bases = {*statements, *folders}
    bases |= {folder.parent for folder in statements}
    named = {path for base, text in product(bases, texts) if (path := _joined(base, text))}
    inner = {path for path in named if _is(path, "dir") and path not in bases}
    found = {path for path in named if _is(path, "file")}
    found |= {
        path for f, t in product(inner, texts) if (path := _joined(f, t)) and _is(path, "file")
    }
    if reads:
        near = {*statements, *folders, *inner}
        for base, text in product(near, texts):
            found.update(_matches(base, text))
        for folder in () if found else inner:
            if not any(base.is_relative_to(folder) for base in bases):
                found.update(_files(folder, "**/*.*"))
    return {file for file in found if is_data(file)}


def is_data(file: Path) -> bool:
    is_code = file.suffix in (".pyc", ".so", ".pyd", ".nbi", ".nbc")
    return not is_code and is_users_file(str(file)) and not str(file).startswith(_SYSTEM)


def _may_be_a_name(text: str) -> bool:
    return bool(text.strip("./\\ *")) and len(text) < _LONGEST_NAME and text.isprintable()


def _joined(base: Path, text: str) -> Path | None:
    """Text may follow a folder's name, as in ``HERE + "/weights.csv"``."""
    for name in (os.path.expanduser(text), text.lstrip("*/\\")):  # noqa: PTH111
        if _is(path := Path(os.path.normpath(base / name)), "any"):
            return path
    return None


def _is(path: Path, kind: str) -> bool:
    """Unlike the methods of `Path`, these take any text for a name."""
    return {"file": os.path.isfile, "dir": os.path.isdir, "any": os.path.exists}[kind](path)


def _matches(base: Path, text: str) -> Iterator[Path]:
    pattern = re.sub(r"\*+", "*", _GAP.sub("*", text))
    if not _ENDING.search(pattern):
        return
    if pattern[0] in "._-" and not pattern.startswith(("./", "../")):  # It ends a name.
        pattern = f"*{pattern}"
    if "*" in pattern:
        yield from _files(base, glob.escape(pattern.removeprefix("*/")).replace("[*]", "*"))


def _files(base: Path, pattern: str) -> Iterator[Path]:
    names = glob.iglob(pattern, root_dir=base, recursive=True)  # noqa: PTH207
    for name in islice(names, MOST_FILES_A_NAME):
        path = Path(os.path.normpath(base / name))
        if _is(path, "file") and not any(map(_NOT_DATA.search, Path(name).parts)):
            yield path
