"""A job of SLURM, PBS, SGE or LSF: its settings, their checks and its script."""

import getpass
import math
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import dask.config
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from simstudy.arguments import named
from simstudy.engine.workers.settings import (
    FILE_NAME,
    LOOPBACK,
    NO_WEB_PAGES,
    Bytes,
    Configuration,
    Count,
    hyphenated,
)
from simstudy.errors import InputError, suggest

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
"""Text that is safe in a job script without quotes."""
Line = Annotated[str, AfterValidator(_line)]


class Section(BaseModel):
    """The keys of a ``jobqueue`` section that simstudy uses. dask-jobqueue reads the rest."""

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


_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_MEBIBYTE = 2**20


@dataclass(frozen=True)
class System:
    """What differs between batch systems: keys, time limits, job listings and directives."""

    cluster_class: str
    """Its name in dask-jobqueue, which writes the job script."""
    own_keys: tuple[str, ...]
    """The keys that simstudy takes besides dask-jobqueue's."""
    time_forms: tuple[str, ...]
    """How a time limit may be written, besides h:m:s and d-h:m:s."""
    list_command: str
    state_column: int
    final_states: str
    """A pattern for the states of a listed job that will not run."""
    requests: Callable[[Section, int | None], tuple[dict[str, Any], list[str]]]
    """Arguments for dask-jobqueue and further directives, from the section and the time limit."""

    def seconds(self, walltime: str | None) -> int | None:
        """A time limit in seconds; None if there is no limit."""
        if walltime is None or walltime.upper() in ("UNLIMITED", "INFINITE"):
            return None
        for form in ("h:m:s", "d-h:m:s", *self.time_forms):
            pattern = re.sub("[dhms]", r"(?P<\g<0>>[0-9]{1,9})", form)
            if match := re.fullmatch(pattern, walltime):
                return sum(int(n) * _UNITS[unit] for unit, n in match.groupdict().items()) or None
        raise ValueError('should be hours, minutes and seconds, as in "02:00:00"')

    def listing_command(self) -> list[str]:
        return [word.replace("USER", getpass.getuser()) for word in shlex.split(self.list_command)]

    def read_listing(self, text: str) -> dict[str, str]:
        """The state of each listed job, except those that have ended or will never start."""
        rows = (line.split() for line in text.splitlines())
        return {
            job[0]: row[self.state_column]
            for row in rows
            if len(row) > max(self.state_column, 1) and (job := re.match("[0-9]+", row[0]))
            if not re.fullmatch(self.final_states, row[self.state_column])
        }


def _clock(seconds: int | None) -> str | None:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}" if seconds else None


def _plain(section: Section, seconds: int | None) -> tuple[dict[str, Any], list[str]]:
    return {"walltime": _clock(seconds)}, []


def _sge(section: Section, seconds: int | None) -> tuple[dict[str, Any], list[str]]:
    """SGE's requests: cores as slots of a parallel environment, and memory for each slot."""
    own = " ".join([section.resource_spec or "", *section.job_extra_directives])
    directives = [] if re.search(r"(^| )-S ", own) else ["-S /bin/bash"]  # The default is csh.
    slots = section.cores
    if chosen := re.search(r"(?:^| )-pe +\S+ +([0-9]*)", own):
        slots = int(chosen[1] or slots)
    elif slots > 1:
        directives.append(f"-pe {section.parallel_environment} {slots}")
    if not re.search(r"(mem\w*|rss|h_data) *=", own):
        directives.append(f"-l h_vmem={math.ceil(section.memory / slots / _MEBIBYTE)}M")
    if section.account:
        directives.append(f"-A {section.account}")
    return {"walltime": _clock(seconds)}, directives


def _lsf(section: Section, seconds: int | None) -> tuple[dict[str, Any], list[str]]:
    """LSF's requests. A run limit has no seconds; ``-M`` limits memory, ``rusage`` reserves it."""
    minutes = math.ceil((seconds or 0) / 60)
    arguments = {"walltime": f"{minutes // 60}:{minutes % 60:02}" if minutes else None}
    own, memory = " ".join(section.job_extra_directives), section.mem or section.memory
    if section.lsf_units:  # For an LSF that is too old to read a unit.
        unit = 1024 ** ("kmgt".index(section.lsf_units[0].lower()) + 1)
        limit = reserved = str(math.ceil(memory / unit))
    else:
        limit = f"{math.ceil(memory / _MEBIBYTE)}MB"
        reserved = f"{limit}/host"
    directives = [] if re.search(r"(^| )-M ", own) else [f"-M {limit}"]
    if "rusage" not in own:
        directives.append(f'-R "rusage[mem={reserved}]"')
    skipped = [*section.job_directives_skip, "#BSUB -M "]
    others = {"project": section.project or section.account, "job_directives_skip": skipped}
    return arguments | others, directives


SYSTEMS = {
    "slurm": System(
        "SLURMCluster",
        own_keys=("project",),
        time_forms=("m", "m:s", "d-h", "d-h:m"),
        list_command="squeue --noheader --all --user=USER --format='%i %T/%r'",
        state_column=1,
        final_states="COMPLETING.*",
        requests=_plain,
    ),
    "pbs": System(
        "PBSCluster",
        own_keys=("project",),
        time_forms=("s", "m:s"),
        list_command="qstat -u USER",
        state_column=-2,
        final_states="[CF]",
        requests=_plain,
    ),
    "sge": System(
        "SGECluster",
        own_keys=("account", "parallel-environment"),
        time_forms=("s",),
        list_command="qstat -u USER",
        state_column=4,
        final_states=".*E.*",
        requests=_sge,
    ),
    "lsf": System(
        "LSFCluster",
        own_keys=("account",),
        time_forms=("m", "h:m"),
        list_command="bjobs -w -u USER",
        state_column=2,
        final_states="DONE|EXIT|ZOMBI",
        requests=_lsf,
    ),
}


_LEAST_MEMORY, _AMPLE_MEMORY = 300_000_000, 500_000_000
"""The least and an ample number of bytes for each process."""
_LONGEST_MARGIN = 300
_NOT_FOR_WORKERS = ("distributed.scheduler.", "distributed.comm.tls.")


class BatchJob:
    """The checked settings of a batch job, from which its script is written."""

    def __init__(self, kind: str, configuration: Configuration) -> None:
        if kind not in SYSTEMS:
            raise InputError(f"unknown kind of cluster '{kind}'{suggest(kind, SYSTEMS)}")
        try:
            import dask_jobqueue
        except ImportError:
            raise InputError(
                f"{named('cluster', kind)} needs dask-jobqueue: install simstudy[cluster]"
            ) from None
        self.kind, self.system, self._configuration = kind, SYSTEMS[kind], configuration
        self.job_class = getattr(dask_jobqueue, self.system.cluster_class).job_cls
        configuration.check_dask_keys()
        with configuration.in_force():
            self.section = self._read_section()
            try:
                self._walltime = self.system.seconds(self.section.walltime)
            except ValueError as error:
                raise self.error("walltime", str(error)) from None
            self._processes = self._count_processes()
        self.threads = self.section.cores // self._processes * self._processes
        self.memory_a_process = self.section.memory // self._processes
        self.logs = Path(self.section.log_directory).expanduser()
        self._environment = _as_environment(configuration.entries() | NO_WEB_PAGES)
        # A worker's clock starts some time after the job's, and it needs a moment to leave.
        limit = self._walltime or math.inf
        self.lifetime = limit - min(limit / 4, _LONGEST_MARGIN)

    def error(self, key: str, cause: str) -> InputError:
        return self._configuration.error(f"jobqueue.{self.kind}.{key}", cause)

    def script(self, name: str, address: str, credentials: Mapping[str, Path], marker: Path) -> str:
        """The script of a job whose workers' names start with ``name``.

        It writes the file ``marker`` when it ends.

        The configuration must be in force.
        """
        section = self.section
        requests, directives = self.system.requests(section, self._walltime)
        skipped = section.job_directives_skip
        ours = [line for line in directives if not any(skip in line for skip in skipped)]
        leave_marker = f"trap {shlex.quote(f'touch {shlex.quote(str(marker))}')} EXIT"
        arguments = {
            "name": name,
            "processes": self._processes,
            "python": f"env {self._environment} {section.python or shlex.quote(sys.executable)}",
            "protocol": "tls" if credentials else None,
            "worker_extra_args": [*self._worker_options(credentials), *section.worker_extra_args],
            "job_extra_directives": [*ours, *section.job_extra_directives],
            "job_script_prologue": [leave_marker, *section.job_script_prologue],
            "log_directory": str(self.logs),
        }
        try:
            self.logs.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self.error(
                "log-directory", f"cannot make {self.logs}: {error.strerror}"
            ) from None
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # Of former names.
            return self.job_class(address, **arguments | requests).job_script()

    def _worker_options(self, credentials: Mapping[str, Path]) -> list[str]:
        """A worker's command-line options. The user's own come later, and override them."""
        options = ["--no-dashboard", "--dashboard-address", LOOPBACK]
        if self.lifetime < math.inf:
            options += ["--lifetime", f"{self.lifetime:.0f}s"]
        for option, path in credentials.items():
            options += [option, shlex.quote(str(path))]
        return options

    def _read_section(self) -> Section:
        configuration, key = self._configuration, f"jobqueue.{self.kind}"
        known = dask.config.merge(*dask.config.defaults)["jobqueue"]
        chosen = (
            own.split(".")[1] for own in configuration.entries() if own.startswith("jobqueue.")
        )
        configuration.refuse_unknown("jobqueue.", chosen, known)
        section = dask.config.get(key)
        if not isinstance(section, dict):
            raise configuration.error(key, "should hold keys, such as cores and memory")
        given = [hyphenated(name) for name, value in section.items() if value is not None]
        names = [*known[self.kind], *self.system.own_keys, *FORMER_NAMES, "security"]
        configuration.refuse_unknown(f"{key}.", given, names)
        for name in "cores", "memory":
            if name not in given:
                raise InputError(f"{named('cluster', self.kind)} needs {key}.{name} in {FILE_NAME}")
        read = configuration.read(key, Section)
        if self.kind != "sge" and read.account and read.project not in (None, read.account):
            raise self.error("project", f"is another name for account on {self.kind}; give one")
        return read

    def _count_processes(self) -> int:
        """The processes in a job: one a core if memory allows, since threads share the GIL."""
        cores, memory = self.section.cores, self.section.memory
        fitting = [n for n in range(1, cores + 1) if cores % n == 0 and memory / n >= _AMPLE_MEMORY]
        count = self.section.processes or max(fitting, default=1)
        if count > cores:
            raise self.error("processes", f"should be at most the {cores} cores")
        if memory / count < _LEAST_MEMORY:
            cause = (
                f"is for the whole job, and each of its {count} process(es) needs at least 300MB"
            )
            raise self.error("memory", cause)
        return count


def _as_environment(entries: Mapping[str, Any]) -> str:
    """Dask's settings for a worker, which reads no ``dask_config.yaml``."""
    return shlex.join(
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}={value!r}"
        for key, value in entries.items()
        if key.startswith("distributed.") and not key.startswith(_NOT_FOR_WORKERS)
    )
