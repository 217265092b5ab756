"""The part of ``dask_config.yaml`` that describes one job."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from simstudy.engine.workers.settings import Bytes, Count, hyphenated

FORMER_NAMES = {
    "extra": "worker-extra-args",
    "env-extra": "job-script-prologue",
    "job-extra": "job-extra-directives",
    "header-skip": "job-directives-skip",
}


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w@%+=:,./~-]*", text):
        raise ValueError("it has a space or a character that a shell reads")
    return text


def _line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("should be a single line")
    return text


Word = Annotated[str, AfterValidator(_word)]
"""It goes into the job script without quotes."""
Line = Annotated[str, AfterValidator(_line)]


class Section(BaseModel):
    """The keys that simstudy checks or uses. dask-jobqueue reads the others itself."""

    model_config = ConfigDict(alias_generator=hyphenated, coerce_numbers_to_str=True)

    cores: Count
    memory: Bytes
    processes: Count | None = None
    walltime: Word | None = None
    name: Word | None = None
    queue: Word | None = None
    account: Word | None = None
    project: Word | None = None
    interface: Word | None = None
    python: Line | None = None
    log_directory: Word = "simstudy-logs"
    local_directory: Line | None = None
    shared_temp_directory: Line = "."
    resource_spec: Line | None = None
    parallel_environment: Line = "smp"
    job_cpu: Count | None = None
    job_mem: Word | None = None
    mem: Count | None = None
    lsf_units: Annotated[str, Field(pattern="^[kmgtKMGT][bB]?$")] | None = None
    use_stdin: bool = False
    security: bool = True
    scheduler_options: dict[str, Any] = {}
    worker_extra_args: list[Line] = []
    job_extra_directives: list[Line] = []
    job_directives_skip: list[Line] = []
    job_script_prologue: list[str] = []

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, given: dict[str, Any]) -> dict[str, Any]:
        former = {name: given[old] for old, name in FORMER_NAMES.items() if given.get(old)}
        return former | {key: value for key, value in given.items() if value not in (None, [])}
