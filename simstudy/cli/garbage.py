"""How often the command line's own process collects garbage."""

import gc

_USUAL = gc.get_threshold()


def collect_rarely() -> None:
    """Most of a short command is importing, during which the collector finds nothing to free."""
    gc.set_threshold(100_000)


def collect_as_usual() -> None:
    """For users' code, whose reference cycles may hold large arrays."""
    gc.set_threshold(*_USUAL)
