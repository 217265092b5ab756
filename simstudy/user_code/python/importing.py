"""Importing a scenario's own modules apart from any other's, and seeing which files they open."""

import contextlib
import os
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, lru_cache
from importlib.machinery import EXTENSION_SUFFIXES, ModuleSpec, SourceFileLoader
from importlib.util import decode_source, spec_from_file_location
from linecache import cache as lines_of_files
from pathlib import Path
from typing import Any

from simstudy.user_code.function import is_users_file
from simstudy.user_code.reach import is_data


class Modules:
    """A user's modules, importable only inside ``with``, so two folders may share a name.

    Attributes
    ----------
    files
        By module: its source file, or the folder of a package that has no ``__init__.py``.
        It grows as other modules of the user's are imported.
    roots
        What goes in front of ``sys.path``, including what the modules themselves put there.
    """

    def __init__(
        self,
        files: Mapping[str, Path],
        roots: Iterable[Path],
        read: Callable[[Path], bytes],
        working_folder: Path | None = None,
    ) -> None:
        self.files, self.roots = dict(files), [str(root) for root in roots]
        self.loaded: dict[str, types.ModuleType] = {}
        self._read, self._working_folder, self._depth = read, working_folder, 0

    def __enter__(self) -> "Modules":
        self._depth += 1
        if self._depth == 1:
            self._hidden = {name: sys.modules.pop(name) for name in self.files.keys() & sys.modules}
            self._outer_path, self._outer_folder = list(sys.path), _working_folder()
            sys.modules.update(self.loaded)
            sys.path[:0] = self.roots
            sys.meta_path.insert(0, self)
            if self._working_folder:
                os.chdir(self._working_folder)
        return self

    def __exit__(self, *exception: object) -> None:
        self._depth -= 1
        if self._depth == 0:
            added = (entry for entry in sys.path if entry not in self._outer_path)
            self.roots = list(dict.fromkeys([*added, *self.roots]))
            sys.meta_path.remove(self)
            sys.path[:] = self._outer_path
            self.loaded = {
                name: sys.modules.pop(name) for name in self.files if name in sys.modules
            }
            sys.modules.update(self._hidden)
            if self._working_folder:  # The code may have moved to another, and expect to stay.
                self._working_folder = _working_folder()
            if self._outer_folder:
                os.chdir(self._outer_folder)

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: Any = None
    ) -> ModuleSpec | None:
        if name not in self.files:
            others = (finder for finder in sys.meta_path if finder is not self)
            specs = (each.find_spec(name, path) for each in others if hasattr(each, "find_spec"))
            spec = next(filter(None, specs), None)
            if spec is None or (file := users_source(spec)) is None:
                return spec
            self.files[name] = file
            if file.suffix != ".py":
                return spec
        file = self.files[name]
        if file.suffix == ".py":
            return spec_from_file_location(name, file, loader=_Loader(name, file, self._read))
        spec = ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(file)]
        return spec


def _working_folder() -> Path | None:
    try:
        return Path.cwd()
    except FileNotFoundError:
        return None


class _Loader(SourceFileLoader):
    """A loader that ignores cached bytecode, which would hide an edit in the same second."""

    def __init__(self, name: str, file: Path, read: Callable[[Path], bytes]) -> None:
        super().__init__(name, str(file))
        self._read = read

    def get_code(self, fullname: str) -> types.CodeType:
        source = self._read(Path(self.path))
        code = compile(source, self.path, "exec", dont_inherit=True)
        lines = decode_source(source).splitlines(keepends=True)
        lines_of_files.pop(self.path, None)
        if not _holds(Path(self.path), source):  # Tracebacks must show the code that ran.
            lines_of_files[self.path] = (len(source), None, lines, self.path)
        return code


def _holds(file: Path, source: bytes) -> bool:
    return file.is_file() and file.read_bytes() == source


def users_source(spec: ModuleSpec) -> Path | None:
    """The file or folder of a module that can travel as source; None for a library's."""
    if spec.has_location and spec.origin:
        if not spec.origin.endswith(".py"):
            return None
        place = spec.origin
    elif spec.origin is None and spec.submodule_search_locations:
        place = next(iter(spec.submodule_search_locations))
    else:
        return None
    if not is_users_file(place):
        return None
    path = Path(os.path.normpath(Path(place).absolute()))
    own = path.parent if path.stem == "__init__" else path
    depth = spec.name.count(".")
    top = own if depth == 0 else own.parents[min(depth, len(own.parents)) - 1]
    return None if _has_compiled_parts(top) else path


@lru_cache(maxsize=256)
def _has_compiled_parts(package: Path) -> bool:
    """Whether a package has compiled parts, and so cannot be sent and counts as a library."""
    if not (package / "__init__.py").is_file():
        return False
    tagged = tuple(suffix for suffix in EXTENSION_SUFFIXES if suffix != ".so")
    return any(name.endswith(tagged) for _, _, names in os.walk(package) for name in names)


def users_modules() -> dict[str, Path]:
    """The user's modules that this session has imported, apart from its main script."""
    found = {}
    for name, module in list(sys.modules.items()):
        spec = vars(module).get("__spec__") if isinstance(module, types.ModuleType) else None
        try:
            if spec is not None and spec.name == name and (file := users_source(spec)):
                found[name] = file
        except (KeyError, AttributeError):  # A namespace whose parent has gone.
            continue
    return found


_watchers: list[set[str]] = []
_reported: set[tuple[str, str]] = set()


@contextlib.contextmanager
def files_read() -> Iterator[set[Path]]:
    """Yield a set that, once the block ends, has the files it read that are no library's."""
    _listen()
    found: set[Path] = set()
    _watchers.append(names := set[str]())
    try:
        yield found
    finally:
        _watchers.pop()
        paths = (Path(os.path.normpath(Path(name).absolute())) for name in names)
        found.update(p for p in paths if p.suffix != ".py" and is_data(p) and os.path.isfile(p))  # noqa: PTH113


@contextlib.contextmanager
def reporting_other_files(
    function: str, is_followed: Callable[[Path], bool], folders: Callable[[], list[Path]]
) -> Iterator[None]:
    """Say, once, that the function has read a file whose edits would go unnoticed.

    It is printed, since a Python warning would be taken for one about the replicate.
    """
    with files_read() as files:
        yield
    for file in files:
        if (function, str(file)) not in _reported:
            _reported.add((function, str(file)))
            if not is_followed(file) and is_near(file, folders()):
                print(
                    f"Warning: {function} reads {file}, which its code does not name, so edits "
                    "to that file go unnoticed. Write the file's name in a string or an option.",
                    file=sys.stderr,
                )


def is_near(file: Path, folders: list[Path]) -> bool:
    """Whether a file is in the folders and not hidden, unlike a library's settings or cache."""
    if any(part.startswith(".") or part.endswith("-info") for part in file.parts[-3:]):
        return False
    tables = (".csv", ".tsv", ".txt", ".npy", ".npz", ".pkl", ".parquet", ".xlsx", ".dta")
    return file.suffix in tables or any(file.is_relative_to(folder) for folder in folders)


@cache
def _listen() -> None:
    def hear(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watchers:
            name, _, flags = arguments
            if not isinstance(name, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                _watchers[-1].add(os.fsdecode(name))

    sys.addaudithook(hear)
