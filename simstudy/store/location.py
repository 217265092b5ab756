"""A store's files, on a local disk or at an fsspec URL. Every write is all or nothing."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import Protocol

from simstudy.errors import StoreError

Location = str | os.PathLike[str]


class Files(Protocol):
    location: str

    def read(self, key: str, length: int | None = None) -> bytes | None:
        """The file, or its first ``length`` bytes; None if there is no such file."""

    def write(self, key: str, content: bytes) -> None: ...

    def names(self, folder: str = "") -> list[str]: ...

    def remove(self, key: str) -> None:
        """Delete a file or a folder, if it exists."""


def open_files(location: Location) -> Files:
    if not isinstance(location, str | os.PathLike):
        raise StoreError(f"a store is named by a path or a URL, not {location!r:.60}")
    text = os.fspath(location).removeprefix("file://")
    return RemoteFiles(text) if "://" in text else LocalFiles(text)


class LocalFiles:
    def __init__(self, location: str) -> None:
        self.root = Path(location).expanduser().absolute()
        self.location = location

    def read(self, key: str, length: int | None = None) -> bytes | None:
        try:
            with (self.root / key).open("rb") as file:
                return file.read(length)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise StoreError(f"cannot read {self.location}: {error.strerror}") from error

    def write(self, key: str, content: bytes) -> None:
        path = self.root / key
        partial = path.with_name(f"{path.name}.partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(content)
            partial.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                partial.unlink()
            raise cannot_write(self.location, error) from error

    def names(self, folder: str = "") -> list[str]:
        try:
            return [path.name for path in (self.root / folder).iterdir()]
        except (FileNotFoundError, NotADirectoryError):
            return []

    def remove(self, key: str) -> None:
        path = self.root / key
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


class RemoteFiles:
    """Object stores replace an object whole, so a write needs no temporary name."""

    def __init__(self, location: str) -> None:
        import fsspec

        self.location = location.rstrip("/")
        try:
            self.system, self.root = fsspec.url_to_fs(self.location, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise StoreError(f"cannot open {location}: {error}") from error

    def read(self, key: str, length: int | None = None) -> bytes | None:
        try:
            return self.system.cat_file(f"{self.root}/{key}", end=length)
        except FileNotFoundError:
            return None
        except Exception as error:  # Each backend has error types of its own.
            raise StoreError(f"cannot read {self.location}: {error}") from error

    def write(self, key: str, content: bytes) -> None:
        path = f"{self.root}/{key}"
        try:
            if "s3" not in self.system.protocol:  # There it would try to make the bucket.
                self.system.makedirs(path.rpartition("/")[0], exist_ok=True)
            self.system.pipe_file(path, content)
        except Exception as error:
            raise cannot_write(self.location, error) from error

    def names(self, folder: str = "") -> list[str]:
        try:
            paths = self.system.ls(f"{self.root}/{folder}", detail=False)
        except FileNotFoundError:
            return []
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def remove(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self.system.rm(f"{self.root}/{key}", recursive=True)


def cannot_write(location: str, error: Exception) -> StoreError:
    cause = getattr(error, "strerror", None) or error
    return StoreError(
        f"cannot write to {location}: {cause}. Whatever it holds is intact: "
        "put that right and run the same command again"
    )
