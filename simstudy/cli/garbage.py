"""How often the command line's own process collects garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

_USUAL = gc.get_threshold()


def collect_rarely() -> None:
    """Most of a short command is importing, during which the collector finds nothing to free."""
    gc.set_threshold(100_000)


@contextmanager
def importing() -> Iterator[None]:
    """What is made inside lasts until the command ends, so the collector need never look at it."""
    if gc.get_threshold() == _USUAL:  # The command was called from another program.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def collect_as_usual() -> None:
    """For users' code, whose reference cycles may hold large arrays."""
    gc.set_threshold(*_USUAL)
