"""One writer a store. The lock of a run that has died blocks nobody."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator

from simstudy.errors import StoreError
from simstudy.store.layout import LOCK, read_metadata
from simstudy.store.location import Files, LocalFiles, cannot_write

RENEWAL_SECONDS = 10.0
LEASE_SECONDS = 60.0
_SETTLING_SECONDS = 0.2


def exclusive(files: Files) -> contextlib.AbstractContextManager[None]:
    return _file_lock(files) if isinstance(files, LocalFiles) else _lease(files)


@contextlib.contextmanager
def _file_lock(files: LocalFiles) -> Iterator[None]:
    """The operating system releases this lock when its process ends."""
    from filelock import FileLock, Timeout

    lock = FileLock(files.root / LOCK)
    try:
        files.root.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        raise _in_use(files) from None
    except OSError as error:
        raise cannot_write(files.location, error) from error
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def _lease(files: Files) -> Iterator[None]:
    """An object store has no locks, so the holder keeps renewing a note that it is alive."""
    holder = {"host": socket.gethostname(), "process": os.getpid(), "run": uuid.uuid4().hex}
    released = threading.Event()

    def renew() -> None:
        files.write(LOCK, json.dumps({**holder, "renewed": time.time()}).encode())

    def keep_renewing() -> None:
        while not released.wait(RENEWAL_SECONDS):
            with contextlib.suppress(StoreError):  # The run's own writes report the cause.
                renew()

    if _is_held(files):
        raise _in_use(files)
    renew()
    time.sleep(_SETTLING_SECONDS)  # Of two runs that start together, the later writer goes on.
    if (read_metadata(files, LOCK) or {}).get("run") != holder["run"]:
        raise _in_use(files)
    renewer = threading.Thread(target=keep_renewing, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        files.remove(LOCK)


def _is_held(files: Files) -> bool:
    import psutil

    note = read_metadata(files, LOCK)
    if note is None or time.time() - note["renewed"] > LEASE_SECONDS:
        return False
    return note["host"] != socket.gethostname() or psutil.pid_exists(note["process"])


def _in_use(files: Files) -> StoreError:
    return StoreError(
        f"another run is writing to {files.location}; wait for it, or choose another store"
    )
