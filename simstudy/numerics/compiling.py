"""Saying that a kernel is being compiled, which takes seconds and should not look like a hang.

This imports nothing heavy, so that a command can listen without loading Numba.
"""

import contextlib
from collections.abc import Callable, Iterator

MESSAGE = "compiling, which only the first use of a method needs"

_listeners: list[Callable[[str], None]] = []


def announce_compiling() -> None:
    """Only the innermost listener hears of it, since that one has the screen."""
    for listener in _listeners[-1:]:
        listener(MESSAGE)


@contextlib.contextmanager
def noticing_compiles(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
