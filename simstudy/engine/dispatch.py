"""Handing tasks out and taking outcomes in, on this thread or through Dask."""

import contextlib
import pickle
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from simstudy.engine.planner import Planner
from simstudy.engine.remote import end_run, identity, pool_of, work
from simstudy.errors import RunError
from simstudy.jobs.jobs import Outcome, Piece, Task
from simstudy.worker.isolation import SubprocessPool
from simstudy.worker.worker import run_task

if TYPE_CHECKING:
    from distributed import Client, Future

_TASKS_A_THREAD = 2
_PROBE_SECONDS = 0.25
_POLL_SECONDS = 0.5
_MOST_ATTEMPTS = 3


class Dispatcher:
    """``accept`` takes each piece with its outcome, and returns how many it is holding back."""

    def __init__(
        self,
        planner: Planner,
        make_task: Callable[[tuple[Piece, ...]], Task],
        accept: Callable[[Piece, Outcome], int],
        report: Callable[[str], None],
    ) -> None:
        self._planner, self._make_task, self._accept = planner, make_task, accept
        self._report = report
        self._run = uuid.uuid4().hex
        self._held_back = 0

    def close(self) -> None:
        end_run(self._run)

    def run_here(self, *, until_seconds_left: float | None = None) -> None:
        """Work until nothing is left, or until it is clear that more than this much is.

        The first tasks are small and compile the kernels, so their pace says little.
        """
        from threadpoolctl import threadpool_limits

        pool: SubprocessPool = pool_of(self._run)
        probing, spent = until_seconds_left is not None, None
        with threadpool_limits(1):
            while pieces := self._planner.next_pieces(1, _PROBE_SECONDS if probing else None):
                task = self._make_task(pieces)
                outcomes = pool.run(task) if task.runs_user_code else run_task(task)
                self._take(task, outcomes)
                spent = 0.0 if spent is None else spent + sum(o.seconds for o in outcomes)
                is_measured = spent > _PROBE_SECONDS / 2
                left = self._planner.seconds_left() or 0
                if until_seconds_left is not None and is_measured and left > until_seconds_left:
                    return

    def prepare_processes(self, most: int) -> None:
        """Start as many as have a second's work each; the rest start when a task needs one."""
        count = min(most, self._planner.unplanned, int(self._planner.seconds_left() or 0))
        pool_of(self._run).prepare(count)

    def run_on(self, client: "Client", *, is_embedded: bool, most_threads: int = 0) -> None:
        """``most_threads`` is what an adaptive cluster may grow to; it needs tasks to ask for."""
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        in_flight: dict[Future, tuple[Task, int]] = {}

        def submit(task: Task, attempt: int = 1) -> None:
            future = client.submit(
                work,
                self._run,
                identity(),
                pickle.dumps(task, pickle.HIGHEST_PROTOCOL),
                is_embedded or task.runs_user_code,
                key=f"simstudy-{uuid.uuid4().hex}",
            )
            in_flight[future] = task, attempt
            future.add_done_callback(finished.put)

        threads = _ThreadCount(client)
        with self._cleaning_up(client, in_flight, is_embedded):
            while self._planner.unplanned or in_flight:
                limit = _TASKS_A_THREAD * max(threads.now(), most_threads, 1)
                while len(in_flight) < limit and self._planner.unplanned and self._has_room(limit):
                    submit(self._make_task(self._planner.next_pieces(max(threads.now(), 1))))
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    self._report("" if threads.now() else "waiting for workers")
                    continue
                task, attempt = in_flight.pop(future)
                try:
                    reply = future.result()
                except Exception as error:  # Lost with its workers, or they lack simstudy.
                    if attempt == _MOST_ATTEMPTS or client.status != "running":
                        raise RunError(f"Dask could not run a task: {error!r}") from None
                    submit(task, attempt + 1)
                else:
                    self._take(task, reply)

    def _has_room(self, limit: int) -> bool:
        """Outcomes that overtake a slow task wait in memory, so only so many may."""
        return self._held_back < 16 * limit

    def _take(self, task: Task, reply: Any) -> None:
        if isinstance(reply, Exception):
            raise reply
        for piece, outcome in zip(task.pieces, reply, strict=True):
            self._planner.observe(piece, outcome.seconds)
            self._held_back = self._accept(piece, outcome)

    @contextlib.contextmanager
    def _cleaning_up(self, client: "Client", futures: Any, is_embedded: bool) -> Iterator[None]:
        try:
            yield
        finally:
            self.close()
            if not is_embedded and client.status == "running":
                with contextlib.suppress(Exception):  # The reason for ending matters more.
                    client.cancel(list(futures))
                    client.run(end_run, self._run, on_error="ignore")


class _ThreadCount:
    """The cluster's threads, asked for at most once a second."""

    def __init__(self, client: "Client") -> None:
        self._client, self._count, self._asked = client, 0, -1.0

    def now(self) -> int:
        if time.monotonic() - self._asked > 1:
            try:
                self._count = sum(self._client.nthreads().values())
            except Exception as error:
                raise RunError(f"the Dask scheduler is gone: {error!r}") from None
            self._asked = time.monotonic()
        return self._count
