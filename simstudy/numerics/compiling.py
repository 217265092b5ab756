"""Telling the user that a kernel is being compiled, or that compiled kernels cannot be kept.

This imports nothing heavy, so that a command can listen without loading Numba.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator

MESSAGE = "compiling, which only the first use of a method needs"

_listeners: list[Callable[[str], None]] = []
_cache_faults: list[str] = []


def announce_compiling() -> None:
    """Tell the innermost listener, which has the screen, that a kernel is being compiled."""
    for listener in _listeners[-1:]:
        listener(MESSAGE)


@contextlib.contextmanager
def noticing_compiles(listener: Callable[[str], None]) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def report_cache_fault(cause: str) -> None:
    """Log the first fault only. A Python warning would be stored as the warning of a fit."""
    if not _cache_faults:
        _cache_faults.append(cause)
        _fault_handlers[-1](cause)


def send_cache_faults_to(handler: Callable[[str], None]) -> None:
    """Send cache faults to ``handler``, so that a run with many subprocesses warns once."""
    _fault_handlers.append(handler)


def _log_fault(cause: str) -> None:
    logging.getLogger("simstudy").warning(
        "warning: compiled code cannot be kept, so every run will compile it again (%s). "
        "Set NUMBA_CACHE_DIR to a folder that you can write to.",
        cause,
    )


_fault_handlers: list[Callable[[str], None]] = [_log_fault]
