"""``dask_config.yaml``: the packaged defaults, under Dask's own files, under the user's."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.files.text import decode
from simstudy.scenario.document import read_document

FILE_NAME = "dask_config.yaml"

Count = Annotated[int, Field(ge=1)]


class Settings(BaseModel):
    """The file's ``simstudy`` section. Its other sections are Dask's and dask-jobqueue's."""

    model_config = ConfigDict(extra="forbid", alias_generator=lambda name: name.replace("_", "-"))

    workers: Count | None
    task_seconds: Annotated[float, Field(gt=0, le=3600)]
    task_replicates: Count | None
    solo_seconds: Annotated[float, Field(ge=0)]
    minimum_jobs: Annotated[int, Field(ge=0)]
    maximum_jobs: Count


@contextlib.contextmanager
def configured(scenario_folder: Path) -> Iterator[Settings]:
    """Put the configuration in force. The file is sought here, and then beside the scenario."""
    import dask.config

    packaged = bundled_path(FILE_NAME)
    candidates = (folder / FILE_NAME for folder in (Path.cwd(), scenario_folder))
    own = next((path for path in candidates if path.is_file()), packaged)
    unset = {key: value for key, value in _entries(packaged).items() if _is_unset(key, dask.config)}
    chosen = {} if own.samefile(packaged) else _entries(own)
    with dask.config.set(unset), dask.config.set(chosen):
        yield _validated(dask.config.get("simstudy"), own)


def available_cores() -> int:
    """Those that this process may use, within any container's or batch job's limits."""
    from dask.system import CPU_COUNT

    return CPU_COUNT or os.cpu_count() or 1


def _entries(path: Path) -> dict[str, Any]:
    content, problems = read_document(decode(path.read_bytes(), str(path)), str(path))
    problems.raise_if_any()
    if not isinstance(content or {}, dict):
        raise InputError(f"{path} should hold sections, such as 'simstudy:' and 'jobqueue:'")
    return dict(_flattened(content or {}))


def _flattened(content: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in content.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None or prefix:
            yield prefix + key, value


def _is_unset(key: str, config: Any) -> bool:
    """Whether nobody has chosen a value, in Dask's own files, the environment or code."""
    absent = object()
    defaults = (config.get(key, absent, config=layer) for layer in config.defaults)
    return config.get(key, absent) in (absent, *defaults)


def _validated(section: dict[str, Any], path: Path) -> Settings:
    try:
        return Settings.model_validate({k.replace("_", "-"): v for k, v in section.items()})
    except ValidationError as error:
        detail = error.errors()[0]
        key, cause = str(detail["loc"][0]), detail["msg"].removeprefix("Input ")
        if detail["type"] == "extra_forbidden":
            cause = "is unknown" + suggest(
                key, (n.replace("_", "-") for n in Settings.model_fields)
            )
        raise InputError(f"{path}: simstudy.{key} {cause}") from None
