"""Running tasks in a Python process of their own.

That frees them from the interpreter lock, and lets a user's function crash or hang without harm
to the run. The process is started afresh rather than through multiprocessing, so it never
imports the user's script, which therefore needs no main guard.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from simstudy.errors import RunError
from simstudy.jobs.jobs import Attempt, Outcome, Task
from simstudy.worker.child import PROGRESS

ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)
_PROGRAM = "import sys; from simstudy.worker.child import serve; serve(sys.argv[1])"
_WATCH_SECONDS = 0.02
_MOST_UNEXPLAINED_DEATHS = 3
_FROM_OUTSIDE = {-signal.SIGTERM, -getattr(signal, "SIGKILL", signal.SIGTERM)}
_SPLIT = ""
"""An excuse that only makes a batch be tried in halves."""


class DiedError(Exception):
    def __init__(self, status: int, progress: tuple[Any, ...], *, timed_out: bool) -> None:
        self.status, self.timed_out = status, timed_out
        self.position, self.first, self.count, _ = progress


class Subprocess:
    def __init__(self) -> None:
        """This returns at once; the first request waits for the process to be ready."""
        descriptor, self._progress_file = tempfile.mkstemp(prefix="simstudy-")
        self._progress = os.fdopen(descriptor, "r+b", buffering=0)
        self._progress.write(bytes(PROGRESS.size))
        # A fixed hash seed keeps the order of a set, and so a user's results, the same each time.
        paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        environment = os.environ | ONE_THREAD | {"PYTHONPATH": paths, "PYTHONHASHSEED": "0"}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _PROGRAM, self._progress_file],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the run to handle.
        )
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout
        self._timed_out: tuple[Any, ...] | None = None

    def run(self, task: Task) -> list[Outcome]:
        return self._ask(task, [fit.timeout for _, fit in task.fits])

    def call(self, function: Callable[[], Any]) -> Any:
        return self._ask(function, [])

    @property
    def is_alive(self) -> bool:
        return self._timed_out is None and self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        self.kill()
        for file in self._requests, self._replies, self._progress:
            with contextlib.suppress(OSError):
                file.close()
        with contextlib.suppress(OSError):  # The process removes it, unless it ended too soon.
            Path(self._progress_file).unlink()

    def _ask(self, request: object, time_limits: list[float | None]) -> Any:
        try:
            with self._enforcing(time_limits):
                pickle.dump(pickle.dumps(request, pickle.HIGHEST_PROTOCOL), self._requests)
                self._requests.flush()
                reply = pickle.load(self._replies)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            progress = self._timed_out or self._read_progress()
            raise DiedError(
                self._process.wait(), progress, timed_out=bool(self._timed_out)
            ) from None
        if isinstance(reply, Exception):
            raise reply
        return reply

    def _read_progress(self) -> tuple[Any, ...]:
        self._progress.seek(0)
        return PROGRESS.unpack(self._progress.read(PROGRESS.size))

    @contextlib.contextmanager
    def _enforcing(self, limits: list[float | None]) -> Iterator[None]:
        finished = threading.Event()

        def watch() -> None:
            while not finished.wait(_WATCH_SECONDS):
                position, _, count, since = progress = self._read_progress()
                limit = limits[position] if count else None
                is_late = limit is not None and time.time() - since > limit * count
                if is_late and self._read_progress() == progress:
                    self._timed_out = progress
                    self._process.kill()

        watcher = threading.Thread(target=watch, daemon=True)
        if any(limits):
            watcher.start()
        try:
            yield
        finally:
            finished.set()
            if any(limits):
                watcher.join()


class SubprocessPool:
    """One process for each thread that is using it at the moment."""

    def __init__(self) -> None:
        self._idle: list[Subprocess] = []
        self._busy: set[Subprocess] = set()
        self._lock = threading.Lock()
        self._closed = False

    def prepare(self, count: int) -> None:
        """Have this many processes get ready, without waiting for them."""
        with self._lock:
            while len(self._idle) < count:
                self._idle.insert(0, Subprocess())

    def run(self, task: Task) -> list[Outcome]:
        """A fit that ends its process is marked as failed, and the task is run again without it.

        A process that is killed may be a victim, so that fit is given a second chance.
        """
        suspects: set[Attempt] = set()
        unexplained = 0
        while unexplained < _MOST_UNEXPLAINED_DEATHS:
            try:
                with self.borrowed() as process:
                    return process.run(task)
            except DiedError as death:
                ending = _describe_exit(death.status)
                if not death.count:
                    unexplained += 1
                    continue
                cell, fit = task.fits[death.position]
                attempt = cell, fit.label, death.first
                reason = f"timed out after {fit.timeout:g} s" if death.timed_out else None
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

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._busy:
                process.kill()
            while self._idle:
                self._idle.pop().close()

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Subprocess]:
        with self._lock:
            if self._closed:
                raise RunError("the run has ended")
            process = self._idle.pop() if self._idle else Subprocess()
            self._busy.add(process)
        is_reusable = False
        try:
            yield process
            is_reusable = process.is_alive
        finally:
            with self._lock:
                self._busy.remove(process)
                if is_reusable and not self._closed:
                    self._idle.append(process)
                else:
                    process.close()


def _describe_exit(status: int) -> str:
    if status < 0 and -status in signal.valid_signals():
        return getattr(signal.Signals(-status), "name", f"signal {-status}")
    return f"exit status {status}"
