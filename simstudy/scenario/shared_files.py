"""``extends``: several files as one document, whose values remember where they were written."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.scenario.documents import read_document, read_text
from simstudy.scenario.problems import KeyPath, Places
from simstudy.scenario.sections.expressions import declared_names

MOST_FILES = 50

WORD = re.compile(r"[^\W\d]\w*")
_CODE = re.compile(r"(.+?)(\.py|\.[rR])?(\s*:\s*[\w.]+)")
_RESAMPLED = re.compile(r"""(\bresample\(\s*(?:file\s*=\s*)?["'“‘])([^"'”’]+)""")


@dataclass(frozen=True)
class Placed:
    """A value with its place. The items of a mapping or a list are `Placed` too."""

    value: Any
    file: str
    line: int
    path: KeyPath
    origins: Mapping[str, str] = field(default_factory=dict)
    """Where each word was written that a function or an option brought into its text."""

    @classmethod
    def of(cls, value: Any, places: Places, path: KeyPath = ()) -> "Placed":
        if isinstance(value, Mapping):
            value = {str(k): cls.of(item, places, (*path, str(k))) for k, item in value.items()}
        elif isinstance(value, list):
            value = [cls.of(item, places, (*path, at)) for at, item in enumerate(value)]
        return cls(value, places.file_of(path), places.line(path), path)

    @property
    def mapping(self) -> dict[str, "Placed"]:
        """Empty if it is no mapping."""
        return self.value if isinstance(self.value, dict) else {}

    @property
    def place(self) -> str:
        return Places(self.file, {(): self.line}).describe(self.path, "")

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message}" if self.place else message)

    def get(self, key: str) -> "Placed | None":
        """The item with this key in any letter case, unless it is null."""
        found = (item for name, item in self.mapping.items() if name.lower() == key)
        return next((item for item in found if item.value is not None), None)

    def holding(self, value: Any) -> "Placed":
        return replace(self, value=value)

    def walk(self, path: KeyPath = ()) -> Iterator[tuple[KeyPath, "Placed"]]:
        yield path, self
        items = enumerate(self.value) if isinstance(self.value, list) else self.mapping.items()
        for key, item in items:
            yield from item.walk((*path, key))

    def words(self) -> set[str]:
        """Those in its texts, keys apart."""
        texts = (item.value for _, item in self.walk() if isinstance(item.value, str))
        return {word for text in texts for word in WORD.findall(text)}

    def with_texts(self, change: Callable[["Placed"], "Placed"]) -> "Placed":
        if isinstance(self.value, dict):
            return self.holding({key: x.with_texts(change) for key, x in self.value.items()})
        if isinstance(self.value, list):
            return self.holding([item.with_texts(change) for item in self.value])
        return change(self) if isinstance(self.value, str) else self

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: item.plain() for key, item in self.value.items()}
        return [x.plain() for x in self.value] if isinstance(self.value, list) else self.value

    def record(self, places: Places) -> None:
        """Make these the places of this document."""
        places.lines.clear()
        for path, item in self.walk():
            places.lines[path], places.files[path] = item.line, item.file
            if item.origins:
                places.origins[path] = item.origins


def with_shared_files(document: Placed, folder: Path, file: Path | None = None) -> Placed:
    """The document, which is in ``file``, on top of all that it extends.

    A file that several others extend is read once, before the first of them.
    """
    merged, seen = document.holding({}), set()

    def add(own: Placed, start: Path, chain: dict[Path, str]) -> None:
        nonlocal merged
        given = own.get("extends") or own.holding([])
        for item in given.value if isinstance(given.value, list) else [given]:
            path = _find(item, start)
            if (real := path.resolve()) in chain:
                circle = [*list(chain.values())[list(chain).index(real) :], chain[real]]
                raise item.error(f"the files extend each other in a circle: {' -> '.join(circle)}")
            if real not in seen:
                seen.add(real)
                if len(seen) > MOST_FILES:
                    raise item.error(f"a scenario may extend {MOST_FILES} files at most")
                shared = read_shared(path, _shown(path))
                add(shared, path.parent, chain | {real: shared.file})
        sections = {key: x for key, x in own.mapping.items() if key.lower() != "extends"}
        if start != folder:
            sections = {key: _moved(key.lower(), x, start, folder) for key, x in sections.items()}
        merged = _merged(merged, own.holding(sections))

    add(document, folder, {file.resolve(): document.file} if file else {})
    return merged


def _shown(path: Path) -> str:
    is_inside = path.is_absolute() and path.is_relative_to(Path.cwd())
    return str(path.relative_to(Path.cwd()) if is_inside else path)


def read_shared(path: Path, file: str) -> Placed:
    """A shared file as an `Entry`. ``file`` is what messages call it."""
    content, problems = read_document(read_text(path, file), file)
    problems.raise_if_any()
    if not isinstance(content, Mapping):
        raise InputError(f"{problems.places.file} has no 'key: value' lines")
    return Placed.of(content, problems.places)


def _find(item: Placed, folder: Path) -> Path:
    if not isinstance(name := item.value, str):
        raise item.error("write the name of a file, or a list of them")
    path = folder / os.path.expanduser(name)  # noqa: PTH111, as Path raises for an unknown user
    for each in (path, f"{path}.yaml", bundled_path("scenarios") / f"{name.lower()}.yaml"):
        if os.path.isfile(each):  # noqa: PTH113, as Path raises for too long a name
            return Path(os.path.normpath(each))
    hint = suggest(path.name, (other.name for other in folder.glob("*.y*ml")))
    raise item.error(f"there is no file {os.path.normpath(path)}{hint if 'mean' in hint else ''}")


def _merged(old: Placed, new: Placed, path: tuple[str, ...] = ()) -> Placed:
    """``new`` on top of ``old``: mappings merge by key, null removes, and others replace."""
    if not (isinstance(old.value, dict) and isinstance(new.value, dict)):
        return new
    items = {_identity(path, key): (key, item) for key, item in old.value.items()}
    added: list[object] = []
    given = set()
    for key, item in new.value.items():
        if (name := _identity(path, key)) in given:
            raise item.error("this key is repeated")
        given.add(name)
        if name not in items:
            if item.value is None and len(path) == 1:
                raise item.error(f"there is no such entry to remove{suggest(key, old.value)}")
            items[name] = key, item
            added.append(name)
        elif item.value is None and path[-1:] != ("options",):
            del items[name]
        else:
            items[name] = key, _merged(items[name][1], item, (*path, key.lower()))
            if path in (("data",), ("parameters",), ("rows",)) or path[-1:] == ("steps",):
                items = _with_needed_above(items, name, added)
    return new.holding(dict(items.values()))


def _identity(path: tuple[str, ...], key: str) -> object:
    """What two keys share if they are the same entry, as ``Z[3]`` and ``Z[k]`` are."""
    if path == ("data",):
        return declared_names(key)[0]
    if path == ("functions",):
        return key.partition("(")[0].strip()
    is_ours = path[:1] in (("estimators",), ("methods",)) and len(path) == 2
    return key.lower() if not path or (is_ours and key.istitle() and len(key) > 3) else key


def _with_needed_above(
    items: dict[object, tuple[str, Placed]], changed: object, added: list[object]
) -> dict[object, tuple[str, Placed]]:
    """The lines in order: new ones last, or just above a changed line that uses them."""
    order, words = list(items), items[changed][1].words()
    at, needed = order.index(changed), list[object]()
    for name in reversed([name for name in order[at:] if name in added]):
        words |= {word.rstrip("0123456789") for word in words}
        if not words.isdisjoint(declared_names(items[name][0])[0]):
            needed.insert(0, name)
            words |= items[name][1].words()
    return {name: items[name] for name in [*order[:at], *needed, *order[at:]]}


def _moved(section: str, entry: Placed, start: Path, folder: Path) -> Placed:
    """The entry with its paths, which are relative to ``start``, made relative to ``folder``."""

    def moved(name: str) -> str:
        if name.startswith("~") or Path(name).is_absolute():
            return name
        is_one_drive = start.absolute().drive == folder.absolute().drive
        path = start / name
        return Path(os.path.relpath(path, folder) if is_one_drive else path.absolute()).as_posix()

    def is_beside(name: str) -> bool:
        return "." in name and os.path.isfile(start / name)  # noqa: PTH113

    def change(item: Placed) -> Placed:
        text = item.value
        if section == "published":
            keys = [key for key in item.path[1:] if isinstance(key, str)]
            is_table = keys in ([], ["tables"], ["file"], ["tables", "file"])
            return item.holding(moved(text)) if is_table else item
        if (code := _CODE.fullmatch(text)) and (code[2] or is_beside(f"{code[1]}.py")):
            return item.holding(moved(code[1] + (code[2] or ".py")) + code[3])
        if section != "functions" and is_beside(text):
            return item.holding(moved(text))
        return item.holding(_RESAMPLED.sub(lambda found: found[1] + moved(found[2]), text))

    has_paths = section in ("data", "functions", "methods", "estimators", "published")
    return entry.with_texts(change) if has_paths else entry
