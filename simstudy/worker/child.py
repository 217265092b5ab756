"""The program that a `Subprocess` runs: requests in on standard input, replies out.

It ends as soon as its input closes, even on a system where it has no guardian.
"""

import gc
import mmap
import os
import pickle
import queue
import struct
import sys
import threading
import time
import traceback
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from simstudy.numerics.compiling import noticing_compiles, send_cache_faults_to
from simstudy.worker.guardian import split_off

SCRATCH = "SIMSTUDY_SCRATCH"
"""The environment variable that names a folder which lasts as long as this process."""
COMPILING = Ellipsis
"""The signal sent ahead of a reply that waits for a kernel to be compiled."""
PROGRESS_FILE = ".progress"
PROGRESS = struct.Struct("qqqd")
"""The progress record: position in `Task.fits`, first replicate, count and start time."""


class CacheFault(str):
    """Why compiled kernels cannot be kept. It is sent ahead of a reply."""


def serve(lifeline: str | None = None) -> None:
    """Answer requests until the input closes. ``lifeline`` is the guardian's socket, if any."""
    if lifeline is not None:
        split_off(int(lifeline), os.environ[SCRATCH])
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # Users' code must find neither pipe, and what it prints is not a result.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    with Path(os.environ[SCRATCH], PROGRESS_FILE).open("r+b") as file:
        progress = mmap.mmap(file.fileno(), PROGRESS.size)
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    _import_ahead()

    def send(reply: Any) -> None:
        sys.stdout.flush()
        try:
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
        except BrokenPipeError:
            os._exit(0)

    send_cache_faults_to(lambda cause: send(CacheFault(cause)))
    with noticing_compiles(lambda message: send(COMPILING)):
        while True:
            send(_answer(inbox.get(), progress))


def _import_ahead() -> None:
    """Import the worker's modules, with garbage collection paused since it would slow them."""
    gc.disable()
    import_module("simstudy.worker.worker")
    gc.freeze()
    gc.enable()


def _listen(requests: BinaryIO, inbox: "queue.SimpleQueue[bytes]") -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)


def _answer(request: bytes, progress: mmap.mmap) -> Any:
    """The result of a request, which is a task or a function to call; or else its error."""
    from simstudy.errors import RunError, SimstudyError
    from simstudy.worker.worker import run_task

    def announce(cell: int, label: str, first: int, count: int) -> None:
        PROGRESS.pack_into(progress, 0, positions[cell, label], first, count, time.time())

    try:
        task = pickle.loads(request)
        if callable(task):
            return task()
        positions = {(cell, fit.label): at for at, (cell, fit) in enumerate(task.fits)}
        return run_task(task, announce)
    except SimstudyError as error:
        return error
    except Exception:
        return RunError(f"a worker could not run its task:\n{traceback.format_exc()}")
