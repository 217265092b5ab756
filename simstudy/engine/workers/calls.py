"""Requests in flight on a Dask client."""

import asyncio
import contextlib
import pickle
import queue
import uuid
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from simstudy.engine import remote
from simstudy.engine.remote import Order, Request, WorkerReply
from simstudy.errors import RunError

if TYPE_CHECKING:
    from distributed import Client, Future

_MOST_ATTEMPTS = 3
_MOST_BYTES_AT_ONCE = 4_000_000
_MOST_FETCHED = 32
"""The most answers that wait in this process. The rest wait on their workers."""


class WorkersError(RunError):
    """The workers cannot be used, whatever the study."""


class _Call(NamedTuple):
    request: Request
    attempt: int
    future: "Future"


class Calls:
    """The requests in flight. Answers are fetched on the client's thread, so none blocks."""

    def __init__(self, client: "Client", run: str, *, isolate: bool, memory_growth: int) -> None:
        self._client, self._run = client, run
        assert client.loop is not None
        self._soon = client.loop.add_callback
        self._isolate, self._memory_growth = isolate, memory_growth
        self._in_flight: dict[str, _Call] = {}
        self._arrived: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()
        self._room = asyncio.Semaphore(_MOST_FETCHED)
        self._fetches: set[asyncio.Task[None]] = set()

    def __len__(self) -> int:
        return len(self._in_flight)

    def submit(self, requests: Sequence[Request], attempt: int = 1) -> None:
        """Submit requests together, which costs Dask little more than one does."""
        orders = (Order(request, self._memory_growth) for request in requests)
        pickled = [pickle.dumps(order, pickle.HIGHEST_PROTOCOL) for order in orders]
        step = max(_MOST_BYTES_AT_ONCE // max(map(len, pickled), default=1), 1)
        for at in range(0, len(requests), step):
            self._send(requests[at : at + step], pickled[at : at + step], attempt)

    def replies(self, timeout: float) -> Iterator[tuple[Any, WorkerReply]]:
        """The requests that have replies, after waiting up to ``timeout`` seconds for one."""
        for count in range(_MOST_FETCHED):
            try:
                key, reply = self._arrived.get(block=not count, timeout=timeout)
            except queue.Empty:
                return
            self._soon(self._room.release)
            request, attempt, _ = self._in_flight.pop(key)
            if isinstance(reply, WorkerReply):
                yield request, reply
            elif isinstance(reply, RunError):
                raise WorkersError(str(reply))
            elif attempt < _MOST_ATTEMPTS and self._client.status == "running":
                self.submit([request], attempt + 1)
            else:  # It was lost with its workers, or they lack simstudy.
                raise WorkersError(f"Dask could not run a task: {reply!r}")

    def close(self) -> None:
        futures = [call.future for call in self._in_flight.values()]
        self._in_flight.clear()
        if futures and self._client.status == "running":
            with contextlib.suppress(Exception):  # The reason for ending matters more.
                self._soon(self._release_fetches)
                self._client.cancel(futures)

    def _send(self, requests: Sequence[Request], orders: list[bytes], attempt: int) -> None:
        keys = [f"simstudy-{uuid.uuid4().hex}" for _ in requests]
        try:
            futures = self._client.map(
                partial(remote.work, self._run, remote.identity()),
                orders,
                [self._isolate or getattr(each, "runs_user_code", False) for each in requests],
                key=keys,
                pure=False,
            )
        except Exception as error:
            raise WorkersError(f"Dask would not take a task: {error!r}") from None
        for key, request, future in zip(keys, requests, futures, strict=True):
            self._in_flight[key] = _Call(request, attempt, future)
            self._soon(self._start_fetch, key, future)

    def _start_fetch(self, key: str, future: "Future") -> None:
        self._fetches.add(fetch := asyncio.create_task(self._fetch(key, future)))
        fetch.add_done_callback(self._fetches.discard)

    def _release_fetches(self) -> None:
        """Let the waiting fetches finish. Cancelling one would break the client's shared gather."""
        for _ in self._fetches:
            self._room.release()

    async def _fetch(self, key: str, future: "Future") -> None:
        with contextlib.suppress(Exception):
            await future.exception()
        await self._room.acquire()
        if key in self._in_flight:
            try:
                self._arrived.put((key, await future))
            except (Exception, asyncio.CancelledError) as error:
                self._arrived.put((key, error))
