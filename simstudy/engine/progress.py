"""What the engine tells a display of progress."""

from typing import Protocol

COMPILING = "compiling, which only the first run of a method needs"


class Progress(Protocol):
    def start(self, *, done: int, total: int) -> None:
        """Both are counts of fits. Each further round starts again."""

    def advance(self, fits: int) -> None: ...

    def say(self, activity: str) -> None:
        """What the run is waiting for; empty if nothing."""
