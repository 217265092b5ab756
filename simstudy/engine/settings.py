"""``dask_config.yaml``: the packaged defaults, under Dask's own configuration, under the user's."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import dask.config
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.files.text import decode
from simstudy.scenario.document import read_document

FILE_NAME = "dask_config.yaml"

Count = Annotated[int, Field(ge=1)]


class Settings(BaseModel):
    """The file's ``simstudy`` section."""

    model_config = ConfigDict(extra="forbid", alias_generator=lambda name: name.replace("_", "-"))

    workers: Count | None
    task_seconds: Annotated[float, Field(gt=0, le=3600)]
    task_replicates: Count | None
    solo_seconds: Annotated[float, Field(ge=0)]
    minimum_jobs: Annotated[int, Field(ge=0)]
    maximum_jobs: Count


class Configuration:
    """A file in the current folder overrides one beside the scenario."""

    def __init__(self, scenario_folder: Path) -> None:
        packaged = bundled_path(FILE_NAME)
        self._defaults = _entries(packaged)
        self._chosen: dict[str, Any] = {}
        source = "Dask's configuration"
        for path in scenario_folder / FILE_NAME, Path.cwd() / FILE_NAME:
            if path.is_file() and not path.samefile(packaged):
                self._chosen |= _entries(path)
                source = str(path)
        with self.in_force():
            self.settings = _validated(dask.config.get("simstudy"), source)

    def in_force(self) -> contextlib.AbstractContextManager[Any]:
        """Import Dask's packages first: defaults that they add inside are lost on leaving."""
        unset = {key: value for key, value in self._defaults.items() if _is_unset(key)}
        return dask.config.set(unset | self._chosen)


def available_cores() -> int:
    """Those that this process may use, within any container's or batch job's limits."""
    from dask.system import CPU_COUNT

    return CPU_COUNT or 1


def _entries(path: Path) -> dict[str, Any]:
    try:
        content, problems = read_document(decode(path.read_bytes(), str(path)), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    sections = {} if content is None else content
    if not isinstance(sections, dict) or not all(
        isinstance(s, dict | None) for s in sections.values()
    ):
        problems.add((), "it should hold sections, such as 'simstudy:' and 'jobqueue:'")
    problems.raise_if_any()
    return dict(_flattened({name: section or {} for name, section in sections.items()}))


def _flattened(content: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _is_unset(key: str) -> bool:
    """Whether nobody has chosen a value, in Dask's own files, the environment or code."""
    absent = object()
    defaults = (dask.config.get(key, absent, config=dict(layer)) for layer in dask.config.defaults)
    return dask.config.get(key, absent) in (absent, *defaults)


def _validated(section: Mapping[str, Any], source: str) -> Settings:
    try:
        return Settings.model_validate({k.replace("_", "-"): v for k, v in section.items()})
    except ValidationError as error:
        detail = error.errors()[0]
        key, cause = str(detail["loc"][0]), detail["msg"].removeprefix("Input ")
        if detail["type"] == "extra_forbidden":
            names = (name.replace("_", "-") for name in Settings.model_fields)
            cause = f"is unknown{suggest(key, names)}"
        raise InputError(f"{source}: simstudy.{key} {cause}") from None
