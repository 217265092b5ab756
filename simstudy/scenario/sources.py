"""Reading a scenario from YAML, a bundled name, a mapping or a store, and starting a new one."""

import io
import json
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.scenario.build import build_scenario
from simstudy.scenario.documents import (
    MOST_BYTES,
    MOST_DEPTH,
    MOST_VALUES,
    read_document,
    read_text,
)
from simstudy.scenario.json_schema import json_schema
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Places, Problems
from simstudy.scenario.shared_files import Placed, with_shared_files

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario


def bundled_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_path("scenarios").glob("*.yaml"))}


def from_file(source: str | os.PathLike[str]) -> tuple[Scenario, Problems]:
    """Read a scenario by its path or bundled name. A file of the user's comes first."""
    origin, bundled = os.fspath(source), bundled_scenarios()
    if "\n" in origin:
        raise InputError("a scenario is a path, a bundled name or a mapping, not YAML text")
    candidates = [Path(origin).expanduser(), bundled.get(origin.lower()), Path(f"{origin}.yaml")]
    try:
        path = next((path for path in candidates if path and path.is_file()), None)
        if path is None:
            hint = suggest(origin, [*bundled, *map(str, Path().glob("*.y*ml"))])
            raise InputError(f"there is no scenario file or bundled scenario '{origin}'{hint}")
    except OSError as error:
        raise InputError(f"cannot read {origin}: {error.strerror}") from None
    file, folder = path.name if path in bundled.values() else str(path), path.absolute().parent
    content, problems = read_document(text := read_text(path, file), file)
    if _extends(content):
        content, text = _as_one_file(content, problems, folder, path)
    scenario = build_scenario(
        content, problems, name=path.stem, origin=origin, folder=folder, text=text
    )
    return scenario, problems


def _extends(content: Any) -> bool:
    return isinstance(content, Mapping) and "extends" in map(str.lower, content)


def _as_one_file(
    content: Any, problems: Problems, folder: Path, file: Path | None = None
) -> tuple[Any, str]:
    """The content with all that it extends, and its text, which a store can read alone."""
    document = with_shared_files(Placed.of(content, problems.places), folder, file)
    content = _plain(document.plain(), count(), 0)
    if len(text := as_text(content)) > MOST_BYTES:
        cause = f"with all that it extends, it may have {MOST_BYTES:,} characters at most"
        raise InputError(f"{problems.places.file}: {cause}")
    document.record(problems.places)
    return content, text


def as_text(content: Any) -> str:
    yaml, text = YAML(pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width = None, 10_000
    yaml.dump(_printable(content), text)
    return text.getvalue()


def from_text(
    text: str, file: str, *, name: str, origin: str | None, folder: Path
) -> tuple[Scenario, Problems]:
    content, problems = read_document(text, file)
    scenario = build_scenario(content, problems, name=name, origin=origin, folder=folder, text=text)
    return scenario, problems


def from_mapping(mapping: Mapping[str, Any], folder: Path) -> tuple[Scenario, Problems]:
    content, problems = _plain(mapping, count(), 0), Problems(Places("scenario"))
    if _extends(content):
        content, text = _as_one_file(content, problems, folder)
    else:
        text = as_text(content)
    scenario = build_scenario(
        content, problems, name="study", origin=None, folder=folder, text=text
    )
    return scenario, problems


def _plain(value: Any, counter: Iterator[int], depth: int) -> Any:
    """What YAML would give, from the containers and numbers that Python users hold."""
    if next(counter) > MOST_VALUES or depth > MOST_DEPTH:
        raise InputError(f"a scenario has {MOST_VALUES:,} values and {MOST_DEPTH} levels at most")
    if isinstance(value, Mapping):
        return {str(key): _plain(item, counter, depth + 1) for key, item in value.items()}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item, counter, depth + 1) for item in value]
    if isinstance(value, str | os.PathLike):
        return str(os.fspath(value))
    if value is None or isinstance(value, bool) or callable(value):
        return value
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else float(value)
    raise InputError(f"a scenario holds numbers, text, lists and functions, not {value!r:.60}")


def _printable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _printable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_printable(item) for item in value]
    return f"<function {getattr(value, '__name__', 'object')}>" if callable(value) else value


SCHEMA_FILE = "simstudy.schema.json"


def write_template(path: Path, like: str) -> None:
    """Copy the scenario with the printed tables that it names, replacing no file of the user's."""
    bundled = bundled_scenarios()
    if like not in bundled:
        raise InputError(f"there is no bundled scenario '{like}'{suggest(like, bundled)}")
    text = bundled[like].read_text(encoding="utf-8")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            raise InputError(f"{path} exists already, and is left as it is")
        path.write_text(f"# yaml-language-server: $schema={SCHEMA_FILE}\n{text}", encoding="utf-8")
        path.with_name(SCHEMA_FILE).write_text(json.dumps(json_schema(), indent=1))
        for table in re.findall(r"published/[\w-]+\.csv", text):
            if not (copy := path.parent / table).exists():
                copy.parent.mkdir(exist_ok=True)
                shutil.copyfile(bundled[like].parent / table, copy)
    except OSError as error:
        raise InputError(f"cannot write {error.filename or path}: {error.strerror}") from None
