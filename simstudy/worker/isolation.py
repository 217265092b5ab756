"""Running tasks in Python processes of their own.

That frees them from the interpreter lock, and lets a user's function crash, hang or leak memory
without harm to the run.
"""

import contextlib
import signal
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from simstudy.errors import RunError
from simstudy.jobs.jobs import Attempt, Outcome, Task
from simstudy.worker.subprocesses.guardian import ENDING_SIGNALS
from simstudy.worker.subprocesses.process import DiedError, Subprocess, Watch

MEMORY_GROWTH = 500_000_000
_MOST_UNEXPLAINED_DEATHS = 3
_FROM_OUTSIDE = {
    -number for number in (*ENDING_SIGNALS, getattr(signal, "SIGKILL", signal.SIGTERM))
}
_SPLIT = ""
"""An excuse that only makes a batch be tried in halves."""


class UnwantedError(Exception):
    """The task was given up, since nobody waits for it any more."""


@dataclass(eq=False)
class _Member:
    process: Subprocess = field(default_factory=Subprocess)
    first_memory: int | None = None
    """After its first request, by when it has imported what it needs."""
    last_used: float = field(default_factory=time.monotonic)


class SubprocessPool:
    """One process for each thread that is using it at the moment.

    A process that has grown by ``memory_growth`` bytes is replaced when its task is done, and one
    that has had no task for ``idle_seconds`` is ended.
    """

    def __init__(
        self, *, memory_growth: int = MEMORY_GROWTH, idle_seconds: float | None = None
    ) -> None:
        self._memory_growth = memory_growth
        self._idle: list[_Member] = []
        self._busy: set[_Member] = set()
        self._lock, self._closed = threading.Lock(), threading.Event()
        if idle_seconds is not None:
            threading.Thread(target=self._end_idle, args=[idle_seconds], daemon=True).start()

    def prepare(self, count: int) -> None:
        """Have this many processes get ready, without waiting for them."""
        with self._lock:
            while len(self._idle) < count:
                self._idle.insert(0, _Member())

    def run(self, task: Task, is_wanted: Callable[[], bool] | None = None) -> list[Outcome]:
        """A fit that ends its process is marked as failed, and the task is run again without it.

        A process that is killed may be a victim, so that fit is given a second chance.
        """
        watch = Watch([fit.plan.timeout for _, fit in task.fits], is_wanted)
        suspects: set[Attempt] = set()
        unexplained = 0
        while unexplained < _MOST_UNEXPLAINED_DEATHS:
            try:
                with self._borrowed() as process:
                    return process.ask(task, watch)
            except DiedError as death:
                if is_wanted and not is_wanted():
                    raise UnwantedError from None
                ending = _describe_exit(death.status)
                if not death.count:
                    unexplained += 1
                    continue
                cell, fit = task.fits[death.position]
                attempt = cell, fit.label, death.first
                reason = f"timed out after {fit.plan.timeout:g} s" if death.timed_out else None
                if not reason and death.status in _FROM_OUTSIDE and attempt not in suspects:
                    suspects.add(attempt)
                elif death.count > 1:
                    batch = range(death.first, death.first + death.count)
                    splits = {(cell, fit.label, replicate): _SPLIT for replicate in batch}
                    task = replace(task, excused=splits | dict(task.excused))
                else:
                    reason = reason or f"the worker crashed ({ending})"
                    task = replace(task, excused={**task.excused, attempt: reason})
        raise RunError(f"a worker keeps crashing outside any estimator of yours ({ending})")

    def call(self, function: Callable[[], Any]) -> Any:
        with self._borrowed() as process:
            return process.ask(function, Watch())

    def close(self) -> None:
        """Return when every process is gone. Later tasks are turned away."""
        with self._lock:
            self._closed.set()
            for member in *self._busy, *self._idle:
                member.process.stop()
            for member in self._busy:
                member.process.wait()
            while self._idle:
                self._idle.pop().process.close()

    @contextlib.contextmanager
    def _borrowed(self) -> Iterator[Subprocess]:
        with self._lock:
            if self._closed.is_set():
                raise RunError("the run has ended")
            member = self._idle.pop() if self._idle else _Member()
            self._busy.add(member)
        is_reusable = False
        try:
            yield member.process
            is_reusable = member.process.is_alive and not self._has_grown(member)
        finally:
            if not is_reusable:
                member.process.close()
            with self._lock:
                self._busy.remove(member)
                if self._closed.is_set():
                    member.process.close()
                elif is_reusable:
                    member.last_used = time.monotonic()
                    self._idle.append(member)

    def _has_grown(self, member: _Member) -> bool:
        memory = member.process.memory()
        member.first_memory = member.first_memory or memory
        return memory - member.first_memory > self._memory_growth

    def _end_idle(self, seconds: float) -> None:
        while not self._closed.wait(seconds / 4):
            with self._lock:
                while self._idle and time.monotonic() - self._idle[0].last_used > seconds:
                    self._idle.pop(0).process.close()


def _describe_exit(status: int) -> str:
    if status < 0 and -status in signal.valid_signals():
        return getattr(signal.Signals(-status), "name", f"signal {-status}")
    return f"exit status {status}"
