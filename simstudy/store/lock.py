"""The lock that gives a store one writer at a time. A dead run's lock blocks nobody.

The holder keeps renewing a note that it is alive. Where ``flock`` works it also holds that, which
the system releases the moment that its process ends. Object stores have no ``flock``, and shared
file systems may refuse it or honour it on each machine separately.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
import warnings
from typing import NamedTuple, Self

from simstudy.errors import StoreError
from simstudy.store.layout import LOCK
from simstudy.store.location import Files, LocalFiles, cannot_write

RENEWAL_SECONDS = 10.0
LEASE_SECONDS = 60.0
_SETTLING_SECONDS = 0.2

_runs_here: set[str] = set()


class _Note(NamedTuple):
    host: str
    process: int
    renewed: float
    run: str = ""

    @property
    def age(self) -> float:
        return time.time() - self.renewed


class Lock:
    """A context manager that holds a store's lock, and renews its note until it exits."""

    def __init__(self, files: Files) -> None:
        self._files = files
        self._exits = contextlib.ExitStack()
        self._renewing = threading.Lock()
        self._descriptor: int | None = None

    def __enter__(self) -> Self:
        self._run, self._is_lost = uuid.uuid4().hex, False
        with contextlib.ExitStack() as exits:
            self._descriptor = _flock(self._files, exits)
            self._refuse_if_held()
            _runs_here.add(self._run)
            exits.callback(_runs_here.discard, self._run)
            self._write_note()
            exits.callback(self._remove_note)
            if self._descriptor is None:
                time.sleep(_SETTLING_SECONDS)  # Of two that start together, the later goes on.
                if (note := self._read_note()) and note.run != self._run:
                    raise _in_use(self._files, note)
            released = threading.Event()
            renewer = threading.Thread(target=self._keep_renewing, args=[released], daemon=True)
            renewer.start()
            exits.callback(renewer.join)
            exits.callback(released.set)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def confirm(self) -> None:
        """Raise if another run has taken the store, as it may while this one is cut off."""
        if time.time() - self._renewed > 2 * RENEWAL_SECONDS:
            self._renew()
        if self._is_lost:
            raise StoreError(
                f"another run has taken over {self._files.location}, so this one has stopped; "
                "what it had stored is kept"
            )

    def _refuse_if_held(self) -> None:
        note = self._read_note()
        if note is None or note.age > LEASE_SECONDS:
            return
        if note.host == socket.gethostname():
            if self._descriptor is None and _is_alive(note):
                raise _in_use(self._files, note)
        elif self._descriptor is None or self._is_being_renewed(note):
            raise _in_use(self._files, note, may_be_dead=self._descriptor is None)

    def _is_being_renewed(self, note: _Note) -> bool:
        """Whether a run still renews the note, as one elsewhere may although ``flock`` was free."""
        patience = 2.5 * RENEWAL_SECONDS
        if (wait := min(patience - note.age, patience)) > 0:
            warnings.warn(
                f"waiting up to {wait:.0f} s to see whether the run on {note.host} is still "
                f"writing to {self._files.location}",
                stacklevel=2,
            )
        end = time.time() + wait
        while (latest := self._read_note()) == note and time.time() < end:
            time.sleep(RENEWAL_SECONDS / 20)
        return latest not in (None, note)

    def _keep_renewing(self, released: threading.Event) -> None:
        while not released.wait(RENEWAL_SECONDS):
            with contextlib.suppress(StoreError):  # The run's own writes report the cause.
                self._renew()

    def _renew(self) -> None:
        with self._renewing:
            self._is_lost |= self._is_anothers()
            if not self._is_lost:
                self._write_note()

    def _is_anothers(self) -> bool:
        note = self._read_note()
        return note is not None and note.run != self._run

    def _read_note(self) -> _Note | None:
        try:
            note = _Note(**json.loads(self._files.read(LOCK) or b""))
            return note._replace(process=int(note.process), renewed=float(note.renewed))
        except (ValueError, TypeError):
            return None

    def _write_note(self) -> None:
        note = _Note(socket.gethostname(), os.getpid(), time.time(), self._run)
        self._replace_note(json.dumps(note._asdict()).encode())
        self._renewed = note.renewed

    def _remove_note(self) -> None:
        with contextlib.suppress(StoreError):  # If the store is out of reach, the note lapses.
            if not self._is_lost and not self._is_anothers():
                self._replace_note(b"")

    def _replace_note(self, content: bytes) -> None:
        if self._descriptor is None:
            return self._files.write(LOCK, content) if content else self._files.remove(LOCK)
        try:  # In place, since flock holds the file and not its name.
            os.pwrite(self._descriptor, content, 0)
            os.ftruncate(self._descriptor, len(content))
            os.fsync(self._descriptor)  # Or other machines would not see it.
        except OSError as error:
            raise cannot_write(self._files.location, error) from error
        return None


def _flock(files: Files, exits: contextlib.ExitStack) -> int | None:
    """The descriptor that holds the system's lock; None if there is no such lock here."""
    if not isinstance(files, LocalFiles) or os.name != "posix":
        return None
    import fcntl

    try:
        files.root.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(files.root / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise cannot_write(files.location, error) from error
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        os.close(descriptor)
        if isinstance(error, BlockingIOError):
            raise _in_use(files) from None
        return None
    exits.callback(os.close, descriptor)
    exits.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)  # A forked child shares the descriptor.
    return descriptor


def _is_alive(note: _Note) -> bool:
    import psutil

    is_this_process = note.process == os.getpid()
    return note.run in _runs_here if is_this_process else psutil.pid_exists(note.process)


def _in_use(files: Files, note: _Note | None = None, *, may_be_dead: bool = False) -> StoreError:
    holder = f" (process {note.process} on {note.host})" if note else ""
    message = (
        f"another run{holder} is writing to {files.location}; wait for it, or choose another store"
    )
    if note and may_be_dead:
        message += (
            ". There are no file locks here, so if that run has died its claim lapses in "
            f"{max(LEASE_SECONDS - note.age, 1):.0f} s"
        )
    return StoreError(message)
