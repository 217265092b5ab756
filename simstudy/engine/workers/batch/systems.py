"""What differs between batch systems, after their manuals: time limits, requests and queues."""

import getpass
import math
import re
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from simstudy.engine.workers.batch.section import Section

_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_MEBIBYTE = 2**20


@dataclass(frozen=True)
class System:
    cluster_class: str
    """Its name in dask-jobqueue, which writes the job script."""
    own_keys: tuple[str, ...]
    """Those that simstudy takes besides dask-jobqueue's."""
    time_forms: tuple[str, ...]
    """How a time limit may be written, besides h:m:s and d-h:m:s."""
    list_command: str
    state_column: int
    final_states: str
    """A pattern for the states of a listed job that will not run."""
    requests: Callable[[Section, int | None], tuple[dict[str, Any], list[str]]]
    """Arguments for dask-jobqueue and further directives, from the section and the time limit."""

    def seconds(self, walltime: str | None) -> int | None:
        """None is no limit."""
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
        """By job, its state; without the jobs that have ended or never will start."""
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
    """Cores are slots of a parallel environment, and memory is counted for each slot."""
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
    """A run limit has no seconds, and ``-M`` only limits memory: ``rusage`` reserves it."""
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
