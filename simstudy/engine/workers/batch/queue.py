"""Talking to the batch system: submitting, listing and cancelling jobs, and reading their logs."""

import contextlib
import re
import shlex
import shutil
import subprocess
from collections.abc import Collection, Mapping
from pathlib import Path

from simstudy.arguments import named
from simstudy.engine.workers.batch.job import BatchJob
from simstudy.errors import InputError

_COMMAND_SECONDS = 120
_LOG_BYTES, _LOG_LINES = 4000, 20


class RefusedError(Exception):
    """What the batch system said of a job that it did not take."""


def check_commands(job: BatchJob) -> None:
    submit = shlex.split(job.job_class.submit_command)[0]
    if not shutil.which(submit):
        raise InputError(f"{named('cluster', job.kind)} needs {submit}, which is not on the PATH")


class Queue:
    """``folder`` is the run's own, and the compute nodes see it."""

    def __init__(
        self, job: BatchJob, address: str, credentials: Mapping[str, Path], folder: Path
    ) -> None:
        self.kind, self._job = job.kind, job
        self._address, self._credentials, self._folder = address, credentials, folder

    def submit(self, name: str) -> str:
        """The job's number."""
        job = self._job
        script = job.script(name, self._address, self._credentials, self._marker(name))
        command = shlex.split(job.job_class.submit_command)
        if not job.section.use_stdin:
            (file := self._folder / f"{name}.sh").write_text(script, encoding="utf-8")
            command.append(str(file))
        done = _run(command, script if job.section.use_stdin else "")
        # A site's wrapper may print other numbers first.
        number = re.search(r"(?im)(?:job <?|^)([0-9]+)\b", done.stdout) or re.search(
            "([0-9]+)", done.stdout
        )
        if done.returncode or not number:
            raise RefusedError(f"{done.stderr}\n{done.stdout}".strip())
        return number[1]

    def cancel(self, numbers: Collection[str]) -> None:
        if numbers:  # It is no error that some have ended already.
            _run([*shlex.split(self._job.job_class.cancel_command), *numbers])

    def listing(self) -> dict[str, str] | None:
        """The state of each of the user's jobs; None if the system does not say."""
        done = _run(self._job.system.listing_command())
        is_empty = "No unfinished job found" in done.stderr  # To LSF, that is an error.
        return (
            None if done.returncode and not is_empty else self._job.system.read_listing(done.stdout)
        )

    def has_ended(self, name: str) -> bool:
        """Whether the job's script said so itself, which costs the batch system nothing."""
        return self._marker(name).exists()

    def log(self, number: str) -> str:
        """The end of what the job wrote, under the names of the files."""
        is_its = re.compile(rf"(^|-|\.[oe]){number}(\.|$)").search
        parts = []
        with contextlib.suppress(OSError):
            for path in sorted(path for path in self._job.logs.iterdir() if is_its(path.name)):
                with path.open("rb") as file:
                    file.seek(max(path.stat().st_size - _LOG_BYTES, 0))
                    lines = file.read().decode(errors="replace").strip().splitlines()
                parts += (
                    [f"{path} ends:", *(f"  {x}" for x in lines[-_LOG_LINES:])] if lines else []
                )
        return "\n".join(parts)

    @property
    def logs(self) -> Path:
        return self._job.logs

    def _marker(self, name: str) -> Path:
        return self._folder / f"{name}.ended"


def _run(command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command,
            input=text,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            timeout=_COMMAND_SECONDS,
            start_new_session=True,  # Ctrl-C must not lose the number of a job.
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
