"""Where a scenario comes from: a file, a bundled name, a mapping or a store's text."""

import io
import os
from collections.abc import Iterator, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from ruamel.yaml import YAML

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.files.text import decode
from simstudy.scenario.build import build_scenario
from simstudy.scenario.document import MOST_BYTES, MOST_DEPTH, MOST_VALUES, read_document
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Places, Problems

ScenarioSource = str | os.PathLike[str] | Mapping[str, Any] | Scenario
_WIDEST_CHARACTER_BYTES = 4


def bundled_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(bundled_path("scenarios").glob("*.yaml"))}


def from_file(source: str | os.PathLike[str]) -> tuple[Scenario, Problems]:
    """A file of the user's comes before a bundled scenario of the same name."""
    origin, bundled = os.fspath(source), bundled_scenarios()
    if "\n" in origin:
        raise InputError("a scenario is a path, a bundled name or a mapping, not YAML text")
    candidates = [Path(origin).expanduser(), bundled.get(origin.lower()), Path(f"{origin}.yaml")]
    try:
        path = next((path for path in candidates if path and path.is_file()), None)
        if path is None:
            hint = suggest(origin, [*bundled, *map(str, Path().glob("*.y*ml"))])
            raise InputError(f"there is no scenario file or bundled scenario '{origin}'{hint}")
        if path.stat().st_size > MOST_BYTES * _WIDEST_CHARACTER_BYTES:
            raise InputError(f"{origin}: a scenario may have {MOST_BYTES:,} characters at most")
        file = path.name if path in bundled.values() else str(path)
        text = decode(path.read_bytes(), file)
    except OSError as error:
        raise InputError(f"cannot read {origin}: {error.strerror}") from None
    return from_text(text, file, name=path.stem, origin=origin, folder=path.absolute().parent)


def from_text(
    text: str, file: str, *, name: str, origin: str | None, folder: Path
) -> tuple[Scenario, Problems]:
    content, problems = read_document(text, file)
    scenario = build_scenario(content, problems, name=name, origin=origin, folder=folder, text=text)
    return scenario, problems


def from_mapping(mapping: Mapping[str, Any], folder: Path) -> tuple[Scenario, Problems]:
    content = _plain(mapping, count(), 0)
    yaml, text = YAML(pure=True), io.StringIO()
    yaml.default_flow_style, yaml.width = None, 10_000
    yaml.dump(_printable(content), text)
    problems = Problems(Places("scenario"))
    scenario = build_scenario(
        content, problems, name="study", origin=None, folder=folder, text=text.getvalue()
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
