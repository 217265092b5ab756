"""A store's files, on a local disk or at an fsspec URL. Every write is all or nothing."""

import contextlib
import os
import shutil
from collections.abc import Hashable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from simstudy.errors import StoreError

Location = str | os.PathLike[str]
UNFINISHED = ".partial"
"""The suffix of a file that is still being written."""

_ABSENT = FileNotFoundError, NotADirectoryError
_TIME_KEYS = ("LastModified", "mtime", "updated", "last_modified", "created")


class Entry(NamedTuple):
    """A file in a listing: its key, its size and when it last changed."""

    key: str
    size: int
    changed: float


class Files(Protocol):
    """The interface to a store's files, each named by a key relative to ``location``."""

    location: str

    def read(self, key: str, length: int | None = None) -> bytes | None:
        """The file, or its first ``length`` bytes; None if there is no such file."""

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        """Write a file atomically. If ``durable``, it survives a power cut once this returns."""

    def flush(self, folder: str) -> None:
        """Make all that is in a folder durable."""

    def names(self, folder: str = "") -> list[str]: ...

    def walk(self, folder: str) -> Iterator[Entry]:
        """Every file in a folder, at any depth."""

    def stamp(self, key: str) -> Hashable:
        """A value that changes whenever the file does."""

    def move(self, key: str, new_key: str) -> None: ...

    def remove(self, key: str) -> None:
        """Delete a file or a folder, if it exists. The key is never taken for a pattern."""


def open_files(location: Location) -> Files:
    if not isinstance(location, str | os.PathLike):
        raise StoreError(f"a store is named by a path or a URL, not {location!r:.60}")
    text = os.fspath(location).removeprefix("file://")
    return RemoteFiles(text) if "://" in text else LocalFiles(text)


class LocalFiles:
    """A store's files on a local disk, each written under a temporary name and then renamed."""

    def __init__(self, location: str) -> None:
        self.root = Path(location).expanduser().absolute()
        self.location = location

    def read(self, key: str, length: int | None = None) -> bytes | None:
        try:
            with (self.root / key).open("rb") as file:
                return file.read(length)
        except _ABSENT:
            return None
        except OSError as error:
            raise cannot_read(f"{self.location}/{key}", error) from error

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        path = self.root / key
        partial = path.with_name(path.name + UNFINISHED)
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(content)
            if durable:
                _flush(partial, os.O_WRONLY)
            partial.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise cannot_write(self.location, error) from error
        for folder in path.parents[: key.count("/") + 2] if durable else ():
            with contextlib.suppress(OSError):  # Not every system can flush a folder.
                _flush(folder, os.O_RDONLY)

    def flush(self, folder: str) -> None:
        for entry in self._scan(folder):
            if entry.is_dir():
                self.flush(f"{folder}/{entry.name}")
            with contextlib.suppress(OSError):
                _flush(Path(entry.path), os.O_RDONLY)

    def names(self, folder: str = "") -> list[str]:
        return [entry.name for entry in self._scan(folder)]

    def walk(self, folder: str) -> Iterator[Entry]:
        for entry in self._scan(folder):
            key = f"{folder}/{entry.name}"
            if entry.is_dir():
                yield from self.walk(key)
                continue
            with contextlib.suppress(*_ABSENT):  # A run has renamed it since.
                facts = entry.stat()
                yield Entry(key, facts.st_size, max(facts.st_mtime, facts.st_ctime))

    def stamp(self, key: str) -> Hashable:
        try:
            facts = (self.root / key).stat()
        except OSError:
            return None
        return facts.st_ino, facts.st_size, facts.st_mtime_ns

    def move(self, key: str, new_key: str) -> None:
        try:
            (self.root / new_key).parent.mkdir(parents=True, exist_ok=True)
            (self.root / key).replace(self.root / new_key)
        except FileNotFoundError:
            pass
        except OSError as error:
            raise cannot_write(self.location, error) from error

    def remove(self, key: str) -> None:
        path = self.root / key
        try:
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        except OSError as error:
            raise cannot_write(self.location, error) from error

    def _scan(self, folder: str) -> list[os.DirEntry[str]]:
        try:
            with os.scandir(f"{self.root}/{folder}") as entries:
                return list(entries)
        except _ABSENT:
            return []
        except OSError as error:
            raise cannot_read(f"{self.location}/{folder}", error) from error


class RemoteFiles:
    """A store's files at an fsspec URL, where a write is atomic without a temporary name.

    Each backend has error types of its own, so every `Exception` is caught.
    """

    def __init__(self, location: str) -> None:
        import fsspec

        self.location = location.rstrip("/")
        try:
            self.system, self.root = fsspec.url_to_fs(self.location, use_listings_cache=False)
        except Exception as error:
            raise StoreError(f"cannot open {location}: {error}") from error

    def read(self, key: str, length: int | None = None) -> bytes | None:
        return self._ask("cat_file", key, end=length)

    def write(self, key: str, content: bytes, *, durable: bool = False) -> None:
        path = f"{self.root}/{key}"
        try:
            if "s3" not in self.system.protocol:  # There it would try to make the bucket.
                self.system.makedirs(path.rpartition("/")[0], exist_ok=True)
            self.system.pipe_file(path, content)
        except Exception as error:
            raise cannot_write(self.location, error) from error

    def flush(self, folder: str) -> None:
        pass

    def names(self, folder: str = "") -> list[str]:
        paths = self._ask("ls", folder, detail=False) or []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def walk(self, folder: str) -> Iterator[Entry]:
        for path, facts in (self._ask("find", folder, detail=True) or {}).items():
            yield Entry(path.removeprefix(f"{self.root}/"), facts["size"], _changed(facts))

    def stamp(self, key: str) -> Hashable:
        facts = self._ask("info", key)
        return facts and (facts["size"], _changed(facts), facts.get("ETag"))

    def move(self, key: str, new_key: str) -> None:
        if (content := self.read(key)) is not None:
            self.write(new_key, content)
            self.remove(key)

    def remove(self, key: str) -> None:
        """Delete file by file, since fsspec's ``rm`` reads brackets and stars as a pattern."""
        has_folders = "s3" not in self.system.protocol
        found = self._ask("find", key, withdirs=has_folders, detail=True) or {}
        for path in sorted(found, reverse=True):
            if found[path]["type"] == "directory":
                with contextlib.suppress(Exception):  # It may be no real folder.
                    self.system.rmdir(path)
                continue
            try:
                with contextlib.suppress(FileNotFoundError):
                    self.system.rm_file(path)
            except Exception as error:
                raise cannot_write(self.location, error) from error

    def _ask(self, method: str, key: str, **options: Any) -> Any:
        try:
            return getattr(self.system, method)(f"{self.root}/{key}", **options)
        except _ABSENT:
            return None
        except Exception as error:
            raise cannot_read(self.location, error) from error


def cannot_read(location: str, error: Exception) -> StoreError:
    return StoreError(f"cannot read {location}: {_advice(error)}")


def cannot_write(location: str, error: Exception) -> StoreError:
    return StoreError(f"cannot write to {location}: {_advice(error)}")


def _advice(error: Exception) -> str:
    cause = str(getattr(error, "strerror", None) or error).rstrip(".") or type(error).__name__
    return f"{cause}. Whatever it holds is intact: put that right and run the same command again"


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _changed(facts: dict[str, Any]) -> float:
    time = next((facts[key] for key in _TIME_KEYS if key in facts), 0)
    if isinstance(time, datetime):
        return time.timestamp()
    return time if isinstance(time, int | float) else 0
