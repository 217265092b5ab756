"""An R process, and the way to talk to it.

Requests and replies go through two files, so that nothing that R prints can corrupt them. A line
on R's input says that a request is ready, and a line of its output that the replies are.
"""

import contextlib
import os
import queue
import shutil
import signal
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

from simstudy.errors import InputError
from simstudy.user_code.function import SCRATCH, scratch_folder
from simstudy.user_code.r.codec import serialize, unserialize_all

RSCRIPT = "SIMSTUDY_RSCRIPT"
_FINISHED = b"<simstudy: finished>"
_WATCH_SECONDS = 0.02
_FROM_OUTSIDE = {-signal.SIGTERM, -getattr(signal, "SIGKILL", signal.SIGTERM)}
_MISSING = (
    "R is not installed, or its program Rscript is not on the PATH. Install it from "
    "https://cran.r-project.org or with your system's packages, such as "
    f"`apt install r-base-core`; or set {RSCRIPT} to the path of Rscript"
)


class Ending(NamedTuple):
    """Why R stopped before it had answered in full."""

    reason: str
    was_killed: bool = False


class RSession:
    """An R process. It starts in ``folder``, so that a project's .Rprofile and renv apply."""

    def __init__(self, folder: Path) -> None:
        self.prepared: set[str] = set()
        self.start_up = _start_up(folder)
        program, self._files = _rscript(), scratch_folder()
        try:
            self._process = subprocess.Popen(
                [program, "--no-save", "--no-restore", Path(__file__).with_name("server.R")],
                cwd=folder if folder.is_dir() else None,
                env=os.environ
                | dict.fromkeys(["TMPDIR", "SIMSTUDY_R_FILES"], str(self._files))
                | {"SIMSTUDY_R_CODE": str(Path(__file__).parent)},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                bufsize=0,
            )
        except OSError as error:
            shutil.rmtree(self._files, ignore_errors=True)
            raise InputError(f"cannot start {program}: {error.strerror}") from None
        self.close = weakref.finalize(self, _end, self._process, self._files)
        self._finished: queue.SimpleQueue[bool] = queue.SimpleQueue()
        listening = (self._process.stdout, self._finished)
        threading.Thread(target=_listen, args=listening, daemon=True).start()

    @property
    def is_alive(self) -> bool:
        return self.close.alive and self._process.poll() is None

    def ask(self, request: Mapping[str, Any]) -> Any:
        """R's one reply to a request. A refusal raises an `InputError` with R's reason."""
        replies, ending = self.stream(request)
        if ending or not replies:
            raise InputError(ending.reason if ending else "R gave no reply")
        if isinstance(replies[0], dict) and "refusal" in replies[0]:
            raise InputError(replies[0]["refusal"][0])
        return replies[0]

    def stream(
        self, request: Mapping[str, Any], timeout: float | None = None
    ) -> tuple[list[Any], Ending | None]:
        """The replies that R gave, each but the first within ``timeout`` seconds of the last."""
        replies = self._files / "replies"
        (self._files / "request").write_bytes(serialize(request))
        replies.write_bytes(b"")
        assert self._process.stdin
        try:
            with contextlib.suppress(OSError):  # If R has gone, waiting finds out why.
                self._process.stdin.write(b"\n")
            ending = self._wait(replies, timeout)
        except BaseException:
            self.close()
            raise
        content = replies.read_bytes()
        if ending:
            self.close()
        return unserialize_all(content), ending

    def _wait(self, replies: Path, timeout: float | None) -> Ending | None:
        size, since = 0, time.monotonic()
        while True:
            try:
                if self._finished.get(timeout=_WATCH_SECONDS if timeout else 1):
                    return None
                self._process.wait()
            except queue.Empty:
                pass
            if (status := self._process.poll()) is not None:
                how = signal.Signals(-status).name if status < 0 else f"exit status {status}"
                return Ending(f"R crashed ({how})", status in _FROM_OUTSIDE)
            if (written := replies.stat().st_size) != size:
                size, since = written, time.monotonic()
            elif timeout and size and time.monotonic() - since > timeout:
                return Ending(f"timed out after {timeout:g} s")


_running: RSession | None = None
_users = 0


@contextlib.contextmanager
def keeping_r() -> Iterator[None]:
    """Keep any R that starts in this block alive until its end, or on a worker for good."""
    global _users
    _users += 1
    try:
        yield
    finally:
        _users -= 1
        if _running and not _users and SCRATCH not in os.environ:
            _running.close()


def session(folder: Path) -> RSession:
    """This process's one R. Call it inside `keeping_r`."""
    global _running
    if _running and _running.start_up != _start_up(folder):
        _running.close()
    if not (_running and _running.is_alive):
        _running = RSession(folder)
    return _running


def _start_up(folder: Path) -> list[bytes]:
    """The start-up files that R reads in this folder. A session is reused only if they match."""
    files = (folder / name for name in (".Rprofile", ".Renviron"))
    return [file.read_bytes() for file in files if file.is_file()]


def _rscript() -> str:
    if named := os.environ.get(RSCRIPT):
        if found := shutil.which(named):
            return found
        raise InputError(f"{RSCRIPT} names {named}, which is no program")
    home = os.environ.get("R_HOME")
    found = shutil.which("Rscript") or (home and shutil.which("Rscript", path=Path(home, "bin")))
    if not found:
        raise InputError(_MISSING)
    return found


def _listen(output: IO[bytes], finished: "queue.SimpleQueue[bool]") -> None:
    """Pass on what users' R code prints to standard error, as is done for Python."""
    with output, open(output.fileno(), "rb", closefd=False) as lines:
        for line in lines:
            printed, marker, _ = line.partition(_FINISHED)
            with contextlib.suppress(OSError, ValueError):
                sys.stderr.write(printed.decode(errors="replace"))
            if marker:
                finished.put(True)
    finished.put(False)


def _end(process: "subprocess.Popen[bytes]", files: Path) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        started = psutil.Process(process.pid).children(True) if process.poll() is None else []
        for child in started:
            child.kill()
    process.kill()
    process.wait()
    assert process.stdin
    process.stdin.close()
    shutil.rmtree(files, ignore_errors=True)
