"""The job that ``dask_config.yaml`` describes: checking it, and writing its script."""

import math
import shlex
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask.config

from simstudy.arguments import named
from simstudy.engine.workers.batch.section import FORMER_NAMES, Section
from simstudy.engine.workers.batch.systems import SYSTEMS
from simstudy.engine.workers.clients import LOOPBACK, NO_WEB_PAGES
from simstudy.engine.workers.settings import FILE_NAME, Configuration, hyphenated
from simstudy.errors import InputError, suggest

_LEAST_MEMORY, _AMPLE_MEMORY = 300_000_000, 500_000_000
"""For each process."""
_LONGEST_MARGIN = 300
_NOT_FOR_WORKERS = ("distributed.scheduler.", "distributed.comm.tls.")


class BatchJob:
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
        """Its workers' names start with ``name``. It leaves the file ``marker`` when it ends.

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
        """The user's own come after these, and so override them."""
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
        """One for each core if the memory allows, since threads share the interpreter lock."""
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
