"""Collecting all of a scenario's problems, so that they are reported together with their lines."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from simstudy.errors import InputError

MOST_SHOWN = 30

KeyPath = tuple[str | int, ...]
"""The keys and positions that lead to a value."""


@dataclass(frozen=True)
class Places:
    """Where each value of a file stands. A scenario given as a mapping has no lines."""

    file: str
    lines: dict[KeyPath, int] = field(default_factory=dict)

    def alias(self, written: KeyPath, meant: KeyPath) -> None:
        """Let a key that is written in another letter case be found by its usual one."""
        if written != meant:
            depth = len(written)
            inside = {path: line for path, line in self.lines.items() if path[:depth] == written}
            self.lines.update({meant + path[depth:]: line for path, line in inside.items()})

    def line(self, path: KeyPath) -> int:
        """The line of the value, or of the nearest one above it that the file has."""
        found: KeyPath = ()
        for part in path:
            if (*found, part) in self.lines:
                found = (*found, part)
        return self.lines.get(found, 0)

    def locate(self, path: KeyPath) -> str:
        line = self.line(path)
        return f"{self.file}:{line}" if line else self.file

    def describe(self, path: KeyPath, message: str) -> str:
        keys = ".".join(part for part in path if isinstance(part, str))
        return ": ".join(filter(None, [self.locate(path), keys, message]))


class Problems:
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
