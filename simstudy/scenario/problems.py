"""Collecting all of a scenario's problems, so that they are reported together with their lines."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from simstudy.errors import InputError

MOST_SHOWN = 30

_CULPRIT = re.compile(r"(?:^(?=\w+(?:\(| takes| is))|')(\w+)")
"""The name that a message is about: the one that it starts with, or else the first in quotes."""

KeyPath = tuple[str | int, ...]
"""The keys and positions that lead to a value."""


@dataclass(frozen=True)
class Places:
    """Where each value of a file stands. A scenario given as a mapping has no lines."""

    file: str
    lines: dict[KeyPath, int] = field(default_factory=dict)
    files: dict[KeyPath, str] = field(default_factory=dict)
    """The file of each value, if several were read."""
    origins: dict[KeyPath, Mapping[str, str]] = field(default_factory=dict)
    """For a value that definitions were expanded in: where each word of theirs was written."""

    def alias(self, written: KeyPath, meant: KeyPath) -> None:
        """Let a key that is written in another letter case be found by its usual one."""
        depth = len(written)
        tables: list[dict[KeyPath, Any]] = [self.lines, self.files, self.origins]
        for table in tables if written != meant else ():
            inside = {path: each for path, each in table.items() if path[:depth] == written}
            table.update({meant + path[depth:]: each for path, each in inside.items()})

    def _nearest(self, path: KeyPath) -> KeyPath:
        """The value, or the nearest one above it that the file has."""
        found: KeyPath = ()
        for part in path:
            if (*found, part) in self.lines:
                found = (*found, part)
        return found

    def line(self, path: KeyPath) -> int:
        return self.lines.get(self._nearest(path), 0)

    def file_of(self, path: KeyPath) -> str:
        return self.files.get(self._nearest(path), self.file)

    def locate(self, path: KeyPath) -> str:
        file, line = self.file_of(path), self.line(path)
        return f"{file}:{line}" if line else file

    def describe(self, path: KeyPath, message: str) -> str:
        keys = ".".join(part for part in path if isinstance(part, str))
        place = ": ".join(filter(None, [self.locate(path), keys]))
        culprit = _CULPRIT.search(message)
        if culprit and (origin := self.origins.get(self._nearest(path), {}).get(culprit[1])):
            return f"{origin}: {message} (used at {place})"
        return ": ".join(filter(None, [place, message]))


class Problems:
    """A collector of a scenario's problems, each with its place in the file."""

    def __init__(self, places: Places) -> None:
        self.places = places
        self._lines: dict[str, int] = {}
        self._sections: set[str | int] = set()
        self.hides_names = False
        """Whether a faulty section may define names, so that no cell can be worked out."""

    def __len__(self) -> int:
        return len(self._lines)

    def add(self, path: KeyPath, *messages: str, line: int | None = None) -> None:
        places = self.places if line is None else Places(self.places.file, {path[:1]: line})
        for message in messages:
            self._lines[places.describe(path, message)] = places.line(path)
            self._sections.update(path[:1])

    @contextmanager
    def at(self, *path: str | int) -> Iterator[None]:
        """Record an `InputError` raised inside, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.add(path, str(error))

    def affect(self, *sections: str) -> bool:
        return not self._sections.isdisjoint(sections)

    def raise_if_any(self) -> None:
        if not self._lines:
            return
        messages = sorted(self._lines, key=self._lines.__getitem__)
        if len(messages) > MOST_SHOWN:
            messages[MOST_SHOWN:] = [f"and {len(messages) - MOST_SHOWN} more"]
        if len(messages) > 1:
            messages.insert(0, f"{self.places.file} has {len(self)} problems")
        raise InputError("\n".join(messages))
