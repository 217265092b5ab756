"""The guardian: a small parent of the process that runs users' code, which ends its children.

That process cannot be trusted to tidy up: it may crash, or be stuck in native code that never lets
another thread run. Nor can the run, which may be killed. The guardian does nothing but wait for
one of the two to end. It must import nothing heavy, since it lasts as long as they do.
"""

import contextlib
import os
import shutil
import signal
import socket
import sys
import threading
from typing import NoReturn

ENDING_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]
"""The signals with which people and batch systems end a job."""
_DIE_WITH_PARENT, _ADOPT_ORPHANS = 1, 36  # Linux's PR_SET_PDEATHSIG and PR_SET_CHILD_SUBREAPER.


def split_off(lifeline: int, scratch: str) -> None:
    """Fork, and return in the child alone.

    A byte on the ``lifeline`` socket, or its end, has the child killed. The child's exit status
    is sent back along it once nothing is left.
    """
    _ask_linux(_ADOPT_ORPHANS, 1)
    if child := os.fork():
        _guard(child, socket.socket(fileno=lifeline), scratch)
    os.close(lifeline)
    _ask_linux(_DIE_WITH_PARENT, signal.SIGKILL)


def kill_descendants(pid: int) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                process.kill()


def _guard(child: int, lifeline: socket.socket, scratch: str) -> NoReturn:
    def stop(*_: object) -> None:
        if sys.platform != "linux":  # Elsewhere, orphans cannot be traced once the child is gone.
            kill_descendants(os.getpid())
        with contextlib.suppress(OSError):
            os.kill(child, signal.SIGKILL)

    def stop_when_told() -> None:
        with contextlib.suppress(OSError):
            lifeline.recv(1)
        stop()

    try:
        for pipe in 0, 1:  # The run learns of the child's end by theirs.
            os.dup2(os.open(os.devnull, os.O_RDWR), pipe)
        for number in ENDING_SIGNALS:
            signal.signal(number, stop)
        threading.Thread(target=stop_when_told, daemon=True).start()
        while (ended := os.wait())[0] != child:
            pass
        _end_orphans()
        shutil.rmtree(scratch, ignore_errors=True)
        lifeline.sendall(b"%d" % os.waitstatus_to_exitcode(ended[1]))
    finally:
        os.killpg(0, signal.SIGKILL)
        os._exit(1)


def _end_orphans() -> None:
    with contextlib.suppress(ChildProcessError):
        os.waitpid(-1, os.WNOHANG)
        while True:
            kill_descendants(os.getpid())
            os.wait()


def _ask_linux(option: int, value: int) -> None:
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
