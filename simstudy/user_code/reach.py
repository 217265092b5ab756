"""The code and the data files that a user's function can reach, judged from its files' text.

Every top-level statement counts, except a definition whose name nothing that counts mentions.
Code that looks names up as it runs could reach anything, so then everything counts.
"""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, product
from pathlib import Path

from simstudy.user_code.function import OWN_FILE, VERSION_OF, digest_of, file_digest, is_users_file

WORD = re.compile(r"[^\W\d]\w*")


@dataclass(frozen=True, eq=False)
class Statement:
    """A top-level statement, in Python or R.

    Attributes
    ----------
    text
        Its source, without comments or layout.
    defines
        Its names, if all it does is to define them.
    words
        The names that it mentions.
    runs
        The names that it calls as the file is loaded. A user's function may then change anything.
    texts
        Its strings, with a star for each part that is filled in later.
    files, libraries
        The user's source files, and the installed packages, that it loads.
    is_import
        Whether it loads ``files``, even if what it defines is not used.
    looks_up
        Whether it finds things by names that are made as it runs.
    keeps_generator
        Whether it makes a random generator that outlasts a call.
    """

    text: str = ""
    defines: frozenset[str] = frozenset()
    words: frozenset[str] = frozenset()
    runs: frozenset[str] = frozenset()
    texts: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    libraries: frozenset[str] = frozenset()
    is_import: bool = False
    looks_up: bool = False
    has_functions: bool = False
    keeps_generator: bool = False


Reached = Mapping[Path, list[Statement]]


def given(name: str, texts: Iterable[str], word: re.Pattern[str] = WORD) -> Statement:
    """The scenario as a statement that mentions the function and the words in its options."""
    texts = tuple(texts)
    return Statement(words=frozenset([name, *word.findall(" ".join(texts))]), texts=texts)


def reach(
    start: Iterable[Statement], files: Iterable[Path], read: Callable[[Path], list[Statement]]
) -> Reached:
    """The statements that count, in order, of ``files`` and of each file that is loaded in turn."""
    loaded: dict[Path, list[Statement]] = {}
    counted: set[Statement] = set()
    words: set[str] = set()
    own_names: set[str] = set()
    is_open, to_load, found = False, list(files), list(start)
    while found or to_load:
        for statement in found:
            counted.add(statement)
            words |= statement.words
            is_open |= statement.looks_up
            to_load += statement.files
        while to_load:
            if (file := to_load.pop()) not in loaded:
                loaded[file] = read(file)
                for statement in loaded[file]:
                    to_load += statement.files if statement.is_import else ()
                    if statement.files or not statement.is_import:
                        own_names |= statement.defines
        found = [
            each
            for statements in loaded.values()
            for each in statements
            if each not in counted
            and (is_open or not each.defines or each.defines & words or each.runs & own_names)
        ]
    return {file: [each for each in loaded[file] if each in counted] for file in sorted(loaded)}


def file_parts(reached: Reached, data: Iterable[Path], own_file: Path | None) -> dict[str, str]:
    """A digest for each file, by its name alone, so that a project's folder may move."""
    digests: dict[str, list[str]] = {}
    for file, statements in reached.items():
        name = f"{file.parent.name}/{file.name}" if file.stem == "__init__" else file.name
        if statements:
            text = "\n".join(statement.text for statement in statements)
            digests.setdefault(OWN_FILE if file == own_file else name, []).append(digest_of(text))
    for file in data:
        digests.setdefault(file.name, []).append(file_digest(file))
    return {name: digest_of(" ".join(sorted(each))) for name, each in digests.items()}


def library_parts(versions: Mapping[str, str]) -> dict[str, str]:
    return {f"{VERSION_OF}{name}": version for name, version in versions.items()}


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
    """The data files that the code names. ``statements`` are by the folder of their file.

    Relative names start in that folder, or at ``folders``. A file counts if a string names it. If
    the code reads files, so do those that a string names in part, as ``weights_{n}.csv`` does; and
    failing all those, the files of a named folder.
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
    """The existing path that text names from ``base``, as in ``HERE + "/weights.csv"``."""
    for name in (os.path.expanduser(text), text.lstrip("*/\\")):  # noqa: PTH111
        if _is(path := Path(os.path.normpath(base / name)), "any"):
            return path
    return None


def _is(path: Path, kind: str) -> bool:
    """Whether a path exists as this ``kind``. Unlike `Path`'s methods, it takes any text."""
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
