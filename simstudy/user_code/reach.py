"""Which of a user's code a function can reach, judged from the text of its files.

Every top-level statement counts, except a definition whose name nothing that counts mentions.
Code that looks names up as it runs could reach anything, so then everything counts.
"""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from simstudy.user_code.bundle import file_digest
from simstudy.user_code.function import OWN_FILE, VERSION_OF, digest_of

WORD = re.compile(r"[^\W\d]\w*")


@dataclass(frozen=True, eq=False)
class Statement:
    """A top-level statement, in Python or R.

    Attributes
    ----------
    text
        Without comments or layout.
    defines
        Its names, if all it does is to define them.
    words
        The names that it mentions.
    runs
        Those that it calls as the file is loaded. A user's function may then change anything.
    texts
        Its strings, with a star for each part that is filled in later.
    files, libraries
        The user's source files, and the installed packages, that it loads.
    is_import
        It loads ``files`` whether or not what it defines is used.
    looks_up
        It finds things by names that are made as it runs.
    keeps_generator
        It makes a random generator that outlasts a call.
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
    """The scenario's part: it names the function, and its options may name more."""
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
