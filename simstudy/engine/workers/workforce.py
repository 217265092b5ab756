"""The workers of one command, started when first needed, and mapping a function over them."""

import contextlib
import math
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

from simstudy.engine import remote
from simstudy.engine.workers import settings as clients
from simstudy.engine.workers.calls import Calls, WorkersError
from simstudy.engine.workers.settings import Configuration, available_cores
from simstudy.errors import StoreError
from simstudy.store.location import Files, LocalFiles
from simstudy.store.manifest import Manifest

if TYPE_CHECKING:
    from distributed import Client

    from simstudy.engine.workers.batch_queue import Fleet


@dataclass(frozen=True)
class Resources:
    """Where to compute. With none of these given, on every core of this machine."""

    workers: int | None = None
    client: "Client | None" = None
    scheduler: str | None = None
    cluster: str | None = None


class Workforce:
    """The workers of one command, which are started when they are first needed."""

    def __init__(
        self, resources: Resources, configuration: Configuration, say: Callable[[str], None]
    ) -> None:
        self.settings, self._configuration = configuration.settings, configuration
        self._resources, self._say = resources, say
        elsewhere = resources.client, resources.scheduler, resources.cluster
        self.is_local = all(choice is None for choice in elsewhere)
        self.processes = resources.workers or self.settings.workers or available_cores()
        self._run = uuid.uuid4().hex
        self._batch = None
        if resources.cluster is not None:  # Its mistakes are found before any work.
            from simstudy.engine.workers.batch_cluster import BatchCluster

            self._batch = BatchCluster(resources.cluster, configuration)
        self.pool = remote.pool_of(self._run, memory_growth=self.settings.memory_growth)
        self._client: Client | None = None
        self._fleet: Fleet | None = None
        self._threads, self._threads_counted = 0, -math.inf
        self._versions: list[dict[str, str]] = []
        self._exits = contextlib.ExitStack()

    @property
    def is_started(self) -> bool:
        return self._client is not None

    @property
    def is_parallel(self) -> bool:
        return not self.is_local or self.processes > 1

    @property
    def needs_a_queue(self) -> bool:
        """Whether work would now have to wait for a batch system."""
        return self._batch is not None and not (self.is_started and self.threads())

    @property
    def lifetime(self) -> float:
        """The seconds that a worker lasts."""
        return self._batch.job.lifetime if self._batch else math.inf

    def start(self) -> "Client":
        if self._client is None:
            resources, configuration = self._resources, self._configuration
            if resources.client is not None:
                self._client = resources.client
            elif resources.scheduler is not None:
                connection = clients.connected(resources.scheduler, configuration)
                self._client = self._exits.enter_context(connection)
            elif self._batch is not None:
                self._client, self._fleet = self._exits.enter_context(self._batch.running())
            else:
                embedded = clients.embedded(self.processes, configuration)
                self._client = self._exits.enter_context(embedded)
        return self._client

    def calls(self) -> contextlib.closing[Calls]:
        growth = self.settings.memory_growth
        if self._batch:  # Dask does not count a worker's subprocess, but the batch system does.
            growth = min(growth, self._batch.job.memory_a_process // 3)
        calls = Calls(self.start(), self._run, isolate=self.is_local, memory_growth=growth)
        return contextlib.closing(calls)

    def threads(self) -> int:
        """The number of worker threads at the moment, asked for at most once a second."""
        if time.monotonic() - self._threads_counted > 1:
            client = self.start()
            try:
                self._threads = sum(client.nthreads().values())
            except Exception as error:
                raise WorkersError(f"the Dask scheduler is gone: {error!r}") from None
            self._threads_counted = time.monotonic()
        return self._threads

    def ask_for(self, threads: int | None) -> None:
        """Say how many threads the work could keep busy; None keeps those that there are."""
        if self._fleet:
            self._fleet.ask_for(threads)

    def say_if_waiting(self) -> None:
        if self.threads():
            self._say("")
        else:
            self._say(f"waiting for workers{f' ({self._fleet})' if self._fleet else ''}")

    def account_for(self, versions: dict[str, str]) -> bool:
        """Note a worker's reply, and say whether its libraries are other than this machine's."""
        if self._fleet:
            self._fleet.note_progress()
        ours = remote.library_versions()
        if versions != ours and versions not in self._versions:
            self._versions.append(versions)
            differences = ", ".join(
                f"{name} {theirs} (here {ours.get(name)})"
                for name, theirs in versions.items()
                if theirs != ours.get(name)
            )
            warnings.warn(
                f"a worker has {differences}, so its results may differ in their last digits. "
                "The store records both sets of versions",
                stacklevel=1,
            )
        return versions != ours

    def close(self) -> None:
        with self._exits:
            remote.end_run(self._run)
            client, is_others = self._client, not (self.is_local or self._batch)
            if is_others and client is not None and client.status == "running":
                with contextlib.suppress(Exception):  # The reason for ending matters more.
                    client.run(remote.end_run, self._run, on_error="ignore")


Result = TypeVar("Result")

WITNESS = ".witness"
"""A file by which a worker knows that it sees this very store, and not a copy at the same path."""
_SECONDS_A_FIT, _SECONDS_A_SERIES = 2e-7, 2e-3
_POLL_SECONDS = 0.5


class Spread:
    """A `map` over the workers, whose results come in any order.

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
        """Yield the results of the workers. Whatever they do not finish is left in ``waiting``."""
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
        """The size of the next batch, which shrinks near the end so workers finish together."""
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
