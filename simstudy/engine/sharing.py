"""Mapping a function over items on this thread, with helpers if the work turns out to be long."""

import contextlib
import pickle
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from functools import lru_cache, partial
from typing import Any, TypeVar

from simstudy.errors import SimstudyError
from simstudy.worker.isolation import DiedError, SubprocessPool

Item = TypeVar("Item")
Result = TypeVar("Result")

SECONDS_A_HELPER = 1.5
"""The work left that makes one more process worth starting."""
_BATCH_SECONDS = 0.5
_POLL_SECONDS = 0.2


def share(
    function: Callable[[Item], Result], items: Iterable[Item], workers: int
) -> Generator[Result, None, None]:
    """Each item's result, in any order, from at most ``workers`` processes, this one included.

    What a helper cannot finish is done here, so errors are those of a plain `map`.
    """
    if workers == 1:
        yield from map(function, items)
        return
    with contextlib.closing(_Team(function, items, workers)) as team:
        yield from team.results()


class _Team:
    def __init__(self, function: Callable[[Any], Any], items: Iterable[Any], workers: int) -> None:
        self._function, self._workers = function, workers
        self._waiting = deque(items)
        self._replies: queue.SimpleQueue[list[Any]] = queue.SimpleQueue()
        self._pool, self._ended = SubprocessPool(), threading.Event()
        self._started, self._done_here = time.monotonic(), 0

    def results(self) -> Iterator[Any]:
        left = len(self._waiting)
        threading.Thread(target=self._recruit, daemon=True).start()
        while left:
            if self._replies.empty() and (own := self._take(1)):
                results = [self._function(own[0])]
                self._done_here += 1
            else:
                results = self._replies.get()
            left -= len(results)
            yield from results

    def close(self) -> None:
        self._ended.set()
        self._pool.close()

    def _recruit(self) -> None:
        helpers = 0
        while not self._ended.wait(_POLL_SECONDS):
            count = len(self._waiting)
            wanted = min(self._workers - 1, count, count * self._pace() // SECONDS_A_HELPER)
            while helpers < wanted:
                threading.Thread(target=self._help, daemon=True).start()
                helpers += 1

    def _help(self) -> None:
        pickled, batch = pickle.dumps(self._function, pickle.HIGHEST_PROTOCOL), []
        try:
            with (
                contextlib.suppress(DiedError, SimstudyError, OSError),
                self._pool.borrowed() as process,
            ):
                process.call(partial(_apply, pickled, []))  # It holds no item while it imports.
                while batch := self._take(self._batch_size()):
                    self._replies.put(process.call(partial(_apply, pickled, batch)))
        finally:
            self._waiting.extend(batch)
            self._replies.put([])  # Wakes `results`, which may be waiting for that batch.

    def _pace(self) -> float:
        """Seconds an item."""
        return (time.monotonic() - self._started) / max(self._done_here, 1)

    def _batch_size(self) -> int:
        """Batches shrink near the end, so that the processes finish together."""
        most = len(self._waiting) // (2 * self._workers)
        return max(min(int(_BATCH_SECONDS / self._pace()), most), 1)

    def _take(self, count: int) -> list[Any]:
        taken: list[Any] = []
        with contextlib.suppress(IndexError):
            while len(taken) < count:
                taken.append(self._waiting.popleft())
        return taken


_unpickled = lru_cache(maxsize=1)(pickle.loads)


def _apply(pickled_function: bytes, items: list[Any]) -> list[Any]:
    return list(map(_unpickled(pickled_function), items))
