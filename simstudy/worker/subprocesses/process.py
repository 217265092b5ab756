"""One Python process that runs tasks, seen from the process that started it.

It is started afresh rather than through multiprocessing, so it never imports the user's script,
which therefore needs no main guard.
"""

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
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simstudy.numerics.compiling import announce_compiling, report_cache_fault
from simstudy.worker.subprocesses.child import (
    COMPILING,
    PROGRESS,
    PROGRESS_FILE,
    SCRATCH,
    CacheFault,
)
from simstudy.worker.subprocesses.guardian import kill_descendants

ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"
)
_PROGRAM = "import sys; from simstudy.worker.subprocesses.child import serve; serve(*sys.argv[1:])"
_HAS_GUARDIAN = hasattr(os, "fork")
_WATCH_SECONDS = 0.02
_CENSUS_SECONDS = 5
_TIDYING_SECONDS = 30


class DiedError(Exception):
    def __init__(self, status: int, progress: tuple[Any, ...], *, timed_out: bool) -> None:
        self.status, self.timed_out = status, timed_out
        self.position, self.first, self.count, _ = progress


@dataclass(frozen=True)
class Watch:
    """What to look out for during a request."""

    time_limits: Sequence[float | None] = ()
    """Seconds a replicate, by position in `Task.fits`."""
    is_wanted: Callable[[], bool] | None = None
    """The process is killed once this is false."""


class Subprocess:
    def __init__(self) -> None:
        """This returns at once; the first request waits for the process to be ready."""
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
        """Resident bytes, with those of the processes that it started."""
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
        """Have it killed with all that it started, without waiting. Any thread may call this."""
        self._is_stopped = True
        if _HAS_GUARDIAN:
            with contextlib.suppress(OSError):
                self._lifeline.send(b".")
        else:
            kill_descendants(self._process.pid)
            self._process.kill()

    def wait(self) -> None:
        """Until it is gone, once it has ended or been stopped."""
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
