"""A user's files, carried to a worker and laid out there as they were."""

import atexit
import contextlib
import hashlib
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from simstudy.errors import InputError
from simstudy.user_code.function import digest_of

MOST_DATA_BYTES = 20_000_000
SCRATCH = "SIMSTUDY_SCRATCH"
"""Names a folder that is removed when the worker ends, however it ends."""

_copies: dict[str, Path | None] = {}


@dataclass(frozen=True, eq=False)
class Bundle:
    """``files`` are compressed, by absolute path. Relative paths start at ``working_folder``."""

    files: Mapping[str, bytes]
    working_folder: str
    key: str

    def read(self, file: str) -> bytes:
        return zlib.decompress(self.files[file])

    def place(self, path: str) -> Path:
        """Where a file or folder is on this machine.

        The originals are used if they are all here and unchanged, and otherwise a copy.
        """
        if self.key not in _copies:
            _copies[self.key] = None if self._is_here() else self._unpack()
        copy = _copies[self.key]
        return Path(path) if copy is None else _within(copy, path)

    def look_again(self) -> None:
        """Before the files are read anew: the originals may have been edited meanwhile."""
        if _copies.get(self.key) is None:
            _copies.pop(self.key, None)

    def _is_here(self) -> bool:
        try:
            return all(Path(file).read_bytes() == self.read(file) for file in self.files)
        except OSError:
            return False

    def _unpack(self) -> Path:
        copy = scratch_folder()
        atexit.register(shutil.rmtree, copy, ignore_errors=True)
        folders = {self.working_folder, *(str(PurePosixPath(file).parent) for file in self.files)}
        for folder in folders:
            _within(copy, folder).mkdir(parents=True, exist_ok=True)
        for file in self.files:
            _within(copy, file).write_bytes(self.read(file))
        # An edit during a run leads here too, and must not hide the files that did not travel.
        for other in (path for folder in folders for path in Path(folder).glob("*")):
            with contextlib.suppress(OSError):
                _within(copy, other.as_posix()).symlink_to(other)
        return copy


def pack(sources: Mapping[Path, bytes], data: Iterable[Path], working_folder: Path) -> Bundle:
    """The smallest data files travel, up to `MOST_DATA_BYTES` in all."""
    contents, room = dict(sources), MOST_DATA_BYTES
    for file in sorted(data, key=lambda file: (file.stat().st_size, file)):
        if (room := room - file.stat().st_size) >= 0:
            contents.setdefault(file, read_file(file))
    files = {file.as_posix(): zlib.compress(content, 1) for file, content in contents.items()}
    listing = sorted((file, digest_of(content)) for file, content in files.items())
    folder = working_folder.as_posix()
    return Bundle(files, folder, digest_of(repr((listing, folder))))


def read_file(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def file_digest(file: Path) -> str:
    try:
        with file.open("rb") as content:
            return hashlib.file_digest(content, "sha256").hexdigest()[:16]
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def scratch_folder() -> Path:
    return Path(tempfile.mkdtemp(prefix="simstudy-", dir=os.environ.get(SCRATCH)))


def _within(copy: Path, path: str) -> Path:
    drive, colon, rest = path.partition(":/")
    return copy / (f"{drive}/{rest}" if colon and len(drive) == 1 else path).lstrip("/")
