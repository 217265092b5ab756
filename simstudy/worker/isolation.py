"""Running tasks in Python processes of their own, which can be watched and killed."""

import contextlib
import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, RunError
from simstudy.generation.function_calls import ISOLATED
from simstudy.jobs.jobs import Attempt, PieceOutcome, Task
from simstudy.numerics.compiling import announce_compiling, report_cache_fault
from simstudy.worker.child import COMPILING, PROGRESS, PROGRESS_FILE, SCRATCH, CacheFault
from simstudy.worker.guardian import ENDING_SIGNALS, kill_descendants

# One Python process that runs tasks, seen from the process that started it.
#
# It is started afresh rather than through multiprocessing, so it never imports the user's script,
# which therefore needs no main guard.

ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)
_PROGRAM = "import sys; from simstudy.worker.child import serve; serve(*sys.argv[1:])"
_HAS_GUARDIAN = hasattr(os, "fork")
_WATCH_SECONDS = 0.02
_CENSUS_SECONDS = 5
_TIDYING_SECONDS = 30


class DiedError(Exception):
    """A subprocess ended during a request. It carries the exit status and the fit in progress."""

    def __init__(self, status: int, progress: tuple[Any, ...], *, timed_out: bool) -> None:
        self.status, self.timed_out = status, timed_out
        self.position, self.first, self.count, _ = progress


@dataclass(frozen=True)
class Watch:
    """The conditions under which a subprocess is killed during a request."""

    time_limits: Sequence[float | None] = ()
    """The seconds allowed for a replicate, by position in `Task.fits`."""
    is_wanted: Callable[[], bool] | None = None
    """The process is killed once this is false."""


class Subprocess:
    """A Python process that answers requests, seen from the process that started it."""

    def __init__(self) -> None:
        """Start the process and return at once. The first request waits until it is ready."""
        self._scratch = tempfile.mkdtemp(prefix="simstudy-")
        self._progress = Path(self._scratch, PROGRESS_FILE).open("w+b", buffering=0)  # noqa: SIM115
        self._progress.write(bytes(PROGRESS.size))
        # A fixed hash seed keeps the order of a set, and so a user's results, the same each time.
        paths = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
        own = {"PYTHONPATH": paths, "PYTHONHASHSEED": "0", SCRATCH: self._scratch}
        self._lifeline, far_end = socket.socketpair()
        with far_end:
            passed = [far_end.fileno()] if _HAS_GUARDIAN else []
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *map(str, passed)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | ONE_THREAD | own,
                pass_fds=passed,
                start_new_session=True,  # Ctrl-C is for the run to handle.
            )
        assert self._process.stdin
        assert self._process.stdout
        self._requests, self._replies = self._process.stdin, self._process.stdout
        self._timed_out: tuple[Any, ...] | None = None
        self._is_stopped = self._is_gone = False
        self._family: list[Any] = []
        self._counted = 0.0

    def ask(self, request: object, watch: Watch) -> Any:
        """The answer to a task, or to a function to call."""
        try:
            with self._watching(watch):
                pickle.dump(pickle.dumps(request, pickle.HIGHEST_PROTOCOL), self._requests)
                self._requests.flush()
                while True:
                    if (reply := pickle.load(self._replies)) is COMPILING:
                        announce_compiling()
                    elif isinstance(reply, CacheFault):
                        report_cache_fault(reply)
                    else:
                        break
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            progress = self._timed_out or self._read_progress()
            raise DiedError(self._status(), progress, timed_out=bool(self._timed_out)) from None
        if isinstance(reply, Exception):
            raise reply
        return reply

    @property
    def is_alive(self) -> bool:
        return not self._is_stopped and self._process.poll() is None

    def memory(self) -> int:
        """The resident bytes of the process and of those that it started."""
        import psutil

        total = 0
        with contextlib.suppress(psutil.Error):
            if not self._family or time.monotonic() - self._counted > _CENSUS_SECONDS:
                first = psutil.Process(self._process.pid)
                self._family = [first, *first.children(recursive=True)]
                self._counted = time.monotonic()
        for member in self._family:
            with contextlib.suppress(psutil.Error):
                total += member.memory_info().rss
        return total

    def stop(self) -> None:
        """Kill the process and all that it started, without waiting. Any thread may call this."""
        self._is_stopped = True
        if _HAS_GUARDIAN:
            with contextlib.suppress(OSError):
                self._lifeline.send(b".")
        else:
            kill_descendants(self._process.pid)
            self._process.kill()

    def wait(self) -> None:
        """Wait until the process is gone, once it has ended or been stopped."""
        if self._is_gone:
            return
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_TIDYING_SECONDS)
        if _HAS_GUARDIAN:  # It may itself have been killed, or suspended.
            with contextlib.suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.wait()
        self._is_gone = True

    def close(self) -> None:
        self.stop()
        self.wait()
        for file in self._requests, self._replies, self._progress, self._lifeline:
            with contextlib.suppress(OSError):
                file.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _status(self) -> int:
        self.wait()
        with contextlib.suppress(OSError, ValueError):
            self._lifeline.setblocking(False)
            return int(self._lifeline.recv(16))
        return self._process.returncode

    def _read_progress(self) -> tuple[Any, ...]:
        self._progress.seek(0)
        return PROGRESS.unpack(self._progress.read(PROGRESS.size))

    def _overdue(self, limits: Sequence[float | None]) -> tuple[Any, ...] | None:
        position, _, count, since = progress = self._read_progress()
        limit = limits[position] if count and limits else None
        is_late = limit is not None and time.time() - since > limit * count
        return progress if is_late and self._read_progress() == progress else None

    @contextlib.contextmanager
    def _watching(self, watch: Watch) -> Iterator[None]:
        finished = threading.Event()

        def look_out() -> None:
            while not self._is_stopped and not finished.wait(_WATCH_SECONDS):
                self._timed_out = self._overdue(watch.time_limits)
                if self._timed_out or (watch.is_wanted and not watch.is_wanted()):
                    self.stop()

        watcher = threading.Thread(target=look_out, daemon=True)
        if is_watched := any(watch.time_limits) or watch.is_wanted is not None:
            watcher.start()
        try:
            yield
        finally:
            finished.set()
            if is_watched:
                watcher.join()


# Running tasks in Python processes of their own.
#
# That frees them from the interpreter lock, and lets a user's function crash, hang or leak memory
# without harm to the run.

MEMORY_GROWTH = 500_000_000
_MOST_UNEXPLAINED_DEATHS = 3
_FROM_OUTSIDE = {
    -number for number in (*ENDING_SIGNALS, getattr(signal, "SIGKILL", signal.SIGTERM))
}
_SPLIT = ""
"""An entry of `Task.excused` that fails no replicate, but has its batch tried in halves."""


class UnwantedError(Exception):
    """The task was given up, since nobody waits for it any more."""


@dataclass(eq=False)
class _Member:
    process: Subprocess = field(default_factory=Subprocess)
    first_memory: int | None = None
    """Its memory after the first request, by when it has imported what it needs."""
    last_used: float = field(default_factory=time.monotonic)


class SubprocessPool:
    """A pool of subprocesses, with one for each thread that is using the pool.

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
        """Start processes until this many are idle, without waiting for them."""
        with self._lock:
            while len(self._idle) < count:
                self._idle.insert(0, _Member())

    def run(self, task: Task, is_wanted: Callable[[], bool] | None = None) -> list[PieceOutcome]:
        """Run a task. If a fit ends the process, mark it as failed and run the rest again.

        A process that is killed from outside may not be at fault, so that fit gets a second chance.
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
        """Stop every process and wait until it is gone. Later tasks are refused."""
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


@contextlib.contextmanager
def isolating_line_functions() -> Iterator[None]:
    """Within this, the Python functions of lines of ``data`` are called in a subprocess."""

    def isolated(call: Callable[[], Any]) -> Any:
        try:
            return pool.call(call)
        except DiedError as death:
            raise InputError(f"its function crashed ({_describe_exit(death.status)})") from None

    with contextlib.closing(SubprocessPool()) as pool:
        token = ISOLATED.set(isolated)
        try:
            yield
        finally:
            ISOLATED.reset(token)


def _describe_exit(status: int) -> str:
    if status < 0 and -status in signal.valid_signals():
        return getattr(signal.Signals(-status), "name", f"signal {-status}")
    return f"exit status {status}"
