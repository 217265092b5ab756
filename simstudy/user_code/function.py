"""A user's function in any language, the files that travel with it, and which code is a user's."""

import atexit
import contextlib
import hashlib
import inspect
import json
import os
import random
import shutil
import site
import sysconfig
import tempfile
import traceback
import types
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, TypeVar

from simstudy.errors import InputError, RunError

_INSTALLED = tuple(
    f"{spelling(folder)}{os.sep}"
    for folder in (Path(__file__).parents[1], sysconfig.get_path("stdlib"), site.USER_SITE or "?")
    for spelling in (os.path.abspath, os.path.realpath)
)


@cache
def is_users_file(file: str) -> bool:
    if file.startswith(("<frozen", *_INSTALLED)):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def is_users_module(module: Any) -> bool:
    file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    return isinstance(file, str) and file.endswith(".py") and is_users_file(file)


def describe_exception(error: BaseException) -> str:
    """The exception's type and message, and the last line of the user's that it passed."""
    places = [
        f" ({Path(frame.f_code.co_filename).name}:{line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users_file(file := frame.f_code.co_filename) and not _is_compiled(file)
    ]
    return f"{type(error).__name__}: {error}{''.join(places[-1:])}"


def _is_compiled(file: str) -> bool:
    """Whether a file is a library's Cython source, which reports a relative path."""
    return file.endswith((".pyx", ".pxi", ".pxd"))


BATCHED = "__simstudy_batched__"
REQUIRED = inspect.Parameter.empty

# The parts of `UserFunction.code`, besides other files. Its own file may be renamed.
NAME = "the function"
OWN_FILE = "its own file"
VALUE_OF = "the value of "
VERSION_OF = "the version of "

Function = TypeVar("Function", bound=Callable[..., Any])


class MalformedError(Exception):
    """A user's function returned a result that cannot be used."""


class Reply(NamedTuple):
    """The outcome of one call. ``value`` is None if there is a ``failure``."""

    value: Any
    failure: str | None = None
    warning: str | None = None
    traceback: str | None = None


def batched(function: Function) -> Function:
    """Mark an estimator or a data function that handles many replicates in one call.

    An estimator then gets ``data`` as a mapping of (replicate, row) arrays and returns one
    value a replicate for each result. A data function returns such a mapping. Either may ask for
    ``rng``, which is then a list with a generator for each replicate.
    """
    setattr(function, BATCHED, True)
    return function


@dataclass(frozen=True, eq=False, kw_only=True)
class UserFunction:
    """A user's function, with all that a worker needs to call it but installed libraries.

    Attributes
    ----------
    code
        What its results depend on, part by part: digests of files, and versions of libraries.
    defaults
        The default of each argument that can be given by name: `REQUIRED`, a number, or else None.
    data_argument
        The argument that takes the data set, if the function is an estimator.
    words
        The words in the code that it reaches, strings included: the variables that it may read.
    is_library
        Whether it is a library's own, which simstudy calls in that library's way.
    is_learner
        Whether it is a class in scikit-learn's style, whose call gives an unfitted learner.
    known_as
        The digest under which a store holds its results, if that store has been consulted.
    format_1_digest
        Its digest in a store of format 1, which has no ``code``.
    """

    name: str
    code: Mapping[str, str]
    defaults: Mapping[str, Any]
    takes_any: bool
    data_argument: str | None
    libraries: tuple[str, ...] = ()
    words: frozenset[str] = frozenset()
    is_library: bool = False
    is_learner: bool = False
    is_batched: bool = False
    holds_a_generator: bool = False
    known_as: str | None = None
    format_1_digest: str | None = None

    @cached_property
    def digest(self) -> str:
        return self.known_as or digest_of(json.dumps(dict(self.code), sort_keys=True))

    @cached_property
    def arguments(self) -> dict[str, bool]:
        """Whether each argument is required, by name."""
        return {name: value is REQUIRED for name, value in self.defaults.items()}

    @property
    def options(self) -> list[str]:
        """The arguments of an estimator that a scenario may give."""
        return [name for name in self.defaults if name not in (self.data_argument, "rng")]

    def condition(self, names: Iterable[str], texts: Iterable[str] = ()) -> list[str]:
        """The names of the cell's values that it takes together, as the argument ``condition``."""
        return []

    def check_versions(self, here: Mapping[str, str]) -> None:
        """Refuse a worker whose library versions, builds aside, differ from those in ``code``."""
        for name, version in here.items():
            recorded = self.code.get(f"{VERSION_OF}{name}", version)
            if version.partition("with ")[0] != recorded.partition("with ")[0]:
                raise RunError(
                    f"a worker is refused: its {name} is {version}, and {self.name} was loaded "
                    f"with {recorded}. Install the same version on both machines"
                )


def seed_global_generators(seed: int) -> None:
    """Seed np.random and random, so that code that ignores ``rng`` is repeatable too."""
    import numpy as np  # The package's top level, which offers `batched`, does without it.

    np.random.seed(seed >> 32)  # noqa: NPY002
    random.seed(seed)


def digest_of(content: str | bytes) -> str:
    encoded = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return hashlib.sha256(encoded).hexdigest()[:16]


MOST_DATA_BYTES = 20_000_000
SCRATCH = "SIMSTUDY_SCRATCH"
"""The environment variable for a folder that is removed however the worker ends."""

_copies: dict[str, Path | None] = {}


@dataclass(frozen=True, eq=False)
class Bundle:
    """Files for workers, compressed, by absolute path. Others start at ``working_folder``."""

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
        """Forget that the originals were unchanged, since they may have been edited meanwhile."""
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
    """A bundle of the sources and of the smallest data files, up to `MOST_DATA_BYTES`."""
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
