"""Noticing that a kernel is being compiled, which takes seconds and should not look like a hang."""

import contextlib
from collections.abc import Callable, Iterator

from numba.core import event


class _Listener(event.Listener):
    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify = notify

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func.__module__.startswith("simstudy."):
            self._notify()

    def on_end(self, ended: event.Event) -> None:
        pass


@contextlib.contextmanager
def noticing_compiles(notify: Callable[[], None]) -> Iterator[None]:
    """A kernel that is loaded from the cache does not count."""
    with event.install_listener("numba:compile", _Listener(notify)):
        yield
