"""Following the imports of a user's files, without running them."""

import importlib.metadata
import importlib.util
import sys
from collections.abc import Iterable
from functools import cache, partial
from pathlib import Path

from simstudy.user_code.bundle import file_digest, read_file
from simstudy.user_code.function import digest_of
from simstudy.user_code.origin import is_users_file
from simstudy.user_code.python.importing import Modules, users_source
from simstudy.user_code.python.statements import statements_of
from simstudy.user_code.reach import Statement


class Survey:
    """Each file is read once, so that what is run, digested and sent is the same text."""

    def __init__(self, roots: Iterable[Path]) -> None:
        self.sources: dict[Path, bytes] = {}
        self.modules = Modules({}, dict.fromkeys(roots), self.source)
        self._statements: dict[Path, list[Statement]] = {}

    def source(self, file: Path) -> bytes:
        if file not in self.sources:
            self.sources[file] = read_file(file)
        return self.sources[file]

    def statements(self, file: Path) -> list[Statement]:
        """Call it inside ``with self.modules``."""
        if file not in self._statements:
            self._statements[file] = statements_of(self.source(file), partial(self.resolve, file))
        return self._statements[file]

    def resolve(self, importer: Path, name: str, level: int) -> tuple[list[Path], str | None]:
        """The user's files that an import loads, or else its library. A star matches any name."""
        if level:
            own = next((key for key, file in self.modules.files.items() if file == importer), "")
            parts = [*own.split("."), *(["__init__"] if importer.stem == "__init__" else [])]
            name = ".".join([*parts[:-level], name]).strip(".")
        top, *rest = name.split(".")
        if "*" in top:
            found = self._inside(importer.parent, "", top)
        elif file := self._top_level(top):
            found = {top: file}
        else:
            return [], None if not top or top in (*sys.stdlib_module_names, "simstudy") else top
        layer = found
        for part in rest:
            folders = {key: _package_folder(file) for key, file in layer.items()}
            inner = (self._inside(f, f"{key}.", part) for key, f in folders.items() if f)
            layer = {key: file for each in inner for key, file in each.items()}
            found = found | layer
        for key, file in found.items():
            self.modules.files.setdefault(key, file)
        return [file for file in found.values() if file.suffix == ".py"], None

    def _top_level(self, name: str) -> Path | None:
        if name in self.modules.files or not name:
            return self.modules.files.get(name)
        try:
            spec = importlib.util.find_spec(name)
        except (ImportError, ValueError):
            return None
        return None if spec is None or name == "__main__" else users_source(spec)

    def _inside(self, folder: Path, prefix: str, pattern: str) -> dict[str, Path]:
        pattern = "*".join(filter(None, f" {pattern} ".split("*"))).strip()
        if not pattern.replace("*", "_").isidentifier():
            return {}
        bare = (
            {} if "*" in pattern or not (folder / pattern).is_dir() else {pattern: folder / pattern}
        )
        plain = {file.stem: file for file in folder.glob(f"{pattern}.py")}
        packages = {file.parent.name: file for file in folder.glob(f"{pattern}/__init__.py")}
        return {
            f"{prefix}{name}": file
            for name, file in (bare | plain | packages).items()
            if name.isidentifier()
            and (prefix or name not in sys.modules.keys() - self.modules.files)
        }


def _package_folder(file: Path) -> Path | None:
    return file.parent if file.name == "__init__.py" else None if file.suffix == ".py" else file


def library_versions(names: Iterable[str]) -> dict[str, str]:
    """By the name that it is imported under, for each library that is installed."""
    return {name: version for name in sorted(names) if (version := _version(name))}


def _version(name: str) -> str | None:
    """The version of a library that is worked on in place says little, so its files count too."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    try:
        versions = [importlib.metadata.version(name)]
    except importlib.metadata.PackageNotFoundError:
        owners = _owners().get(name, ())
        versions = sorted({importlib.metadata.version(owner) for owner in owners if owner})
    if spec.has_location and spec.origin and (not versions or is_users_file(spec.origin)):
        file = Path(spec.origin)
        files = sorted(file.parent.rglob("*")) if file.stem == "__init__" else [file]
        code = (each for each in files if each.suffix in (".py", ".so", ".pyd"))
        versions.append(f"with files {digest_of(' '.join(map(file_digest, code)))[:8]}")
    return " ".join(versions) or None


_owners = cache(importlib.metadata.packages_distributions)
