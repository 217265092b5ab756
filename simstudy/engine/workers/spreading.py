"""Mapping a function over a store's cells, on the run's workers if that is worth it."""

import contextlib
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

from simstudy.engine.workers.calls import WorkersError
from simstudy.engine.workers.workforce import Workforce
from simstudy.errors import StoreError
from simstudy.store.location import Files, LocalFiles
from simstudy.store.manifest import Manifest

Result = TypeVar("Result")

WITNESS = ".witness"
"""A file by which a worker knows that it sees this very store, and not a copy at the same path."""
_SECONDS_A_FIT, _SECONDS_A_SERIES = 2e-7, 2e-3
_POLL_SECONDS = 0.5


class Spread:
    """Results come in any order.

    What the workers cannot do is done here, so errors are those of a plain `map`, and workers
    that share no file system with this machine only cost time.
    """

    def __init__(self, workforce: Workforce, files: Files, manifest: Manifest) -> None:
        self._workforce, self._files = workforce, files
        counts = [count for cell in manifest.cells for count in cell.requested.values()]
        self._cells = len(manifest.cells)
        self._pace = (_SECONDS_A_FIT * sum(counts) + _SECONDS_A_SERIES * len(counts)) / self._cells

    @property
    def is_worthwhile(self) -> bool:
        return self._is_worth_spreading(self._cells)

    def __call__(self, function: Callable[[int], Result], cells: Iterable[int]) -> Iterator[Result]:
        waiting, done, spent = deque(cells), 0, 0.0
        while waiting and not self._is_worth_spreading(len(waiting)):
            start = time.perf_counter()
            result = function(waiting.popleft())
            if done:  # The first one imports and compiles.
                spent += time.perf_counter() - start
                self._pace = max(self._pace, spent / done) if spent > _POLL_SECONDS else self._pace
            done += 1
            yield result
        if waiting:
            with self._witnessed() as witness:
                yield from self._on_workers(partial(_apply, function, *witness), waiting)
        yield from map(function, waiting)

    def _is_worth_spreading(self, cells: int) -> bool:
        workforce, settings = self._workforce, self._workforce.settings
        least = settings.task_seconds if workforce.is_started else settings.solo_seconds
        is_long = cells > 1 and cells * self._pace > least
        return is_long and workforce.is_parallel and not workforce.needs_a_queue

    def _on_workers(self, apply: Callable[..., Any], waiting: deque[int]) -> Iterator[Any]:
        """Whatever is not done is left ``waiting``."""
        workforce = self._workforce
        out: dict[Callable[[], Any], list[int]] = {}
        try:
            with contextlib.suppress(WorkersError), workforce.calls() as calls:
                while (waiting or out) and (threads := workforce.threads()):
                    while waiting and len(out) < 2 * threads:
                        batch = [waiting.popleft() for _ in range(self._size(waiting, threads))]
                        # One at a time, or Dask would give them all to the same worker.
                        out[request := partial(apply, batch)] = batch
                        calls.submit([request])
                    for request, reply in calls.replies(_POLL_SECONDS):
                        if not isinstance(reply.answer, list):
                            return
                        del out[request]
                        yield from reply.answer
        finally:
            waiting.extend(cell for batch in out.values() for cell in batch)

    def _size(self, waiting: deque[int], threads: int) -> int:
        """Batches shrink near the end, so that the workers finish together."""
        fitting = int(self._workforce.settings.task_seconds / self._pace)
        return max(min(fitting, len(waiting) // (2 * threads)), 1)

    @contextlib.contextmanager
    def _witnessed(self) -> Iterator[tuple[Files, bytes | None]]:
        if self._workforce.is_local and isinstance(self._files, LocalFiles):
            yield self._files, None
            return
        self._files.write(WITNESS, token := uuid.uuid4().hex.encode())
        try:
            yield self._files, token
        finally:
            with contextlib.suppress(StoreError, OSError):
                self._files.remove(WITNESS)


def _apply(
    function: Callable[[int], Result], files: Files, token: bytes | None, cells: list[int]
) -> list[Result] | None:
    with contextlib.suppress(Exception):
        if token is None or files.read(WITNESS) == token:
            return list(map(function, cells))
    return None
