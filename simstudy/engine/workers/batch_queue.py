"""Submitting, listing and cancelling batch jobs, to keep as many as the work needs."""

import contextlib
import itertools
import math
import re
import shlex
import shutil
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from simstudy.arguments import named
from simstudy.engine.workers.batch_job import BatchJob
from simstudy.engine.workers.calls import WorkersError
from simstudy.errors import InputError, SimstudyError

_COMMAND_SECONDS = 120
_LOG_BYTES, _LOG_LINES = 4000, 20


class RefusedError(Exception):
    """The batch system refused a job. The message is what it said."""


def check_commands(job: BatchJob) -> None:
    submit = shlex.split(job.job_class.submit_command)[0]
    if not shutil.which(submit):
        raise InputError(f"{named('cluster', job.kind)} needs {submit}, which is not on the PATH")


class Queue:
    """A batch system's queue. ``folder`` is the run's own, and the compute nodes see it."""

    def __init__(
        self, job: BatchJob, address: str, credentials: Mapping[str, Path], folder: Path
    ) -> None:
        self.kind, self._job = job.kind, job
        self._address, self._credentials, self._folder = address, credentials, folder

    def submit(self, name: str) -> str:
        """Submit a job, and return its number."""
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
        """Whether the job's script has written its end marker. The batch system is not asked."""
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


# Keeping as many jobs as the work needs.
#
# Dask's adaptive scaling is not used. It sizes a cluster by the tasks that are queued, where the
# planner knows all the work that is left, and it does not notice the end of a job of several
# processes, or of one that never started.

_TENDING_SECONDS = 0.5
_LISTING_SECONDS = (3, 30)
"""The shortest and the longest interval between listings of the queue, which grows."""
_LISTING_LAG = 10
_SILENCE_SECONDS = 90
"""How long a job may have no workers before it counts as lost, and not as restarting."""
_SPARE_SECONDS = 120
_LOG_SECONDS = 15
"""How long to wait for a log, which PBS delivers only some time after its job has ended."""
_LONGEST_PAUSE = 300
_MOST_SUBMITTED_AT_ONCE = 20
_MISHAPS_AT_FIRST, _MISHAPS_LATER = 3, 8

Census = Callable[[], Mapping[str, bool]]
"""A function that says, for each job with a connected worker, whether it has a task."""


@dataclass
class _Job:
    number: str
    submitted: float
    tasks_done_before: int
    last_busy: float
    last_seen: float | None = None
    state: str = "submitted"


class Fleet:
    """The run's batch jobs. `tend` runs on its own thread, as a batch system may be slow."""

    def __init__(self, queue: Queue, census: Census, threads_a_job: int, limits: range) -> None:
        self._queue, self._census = queue, census
        self._threads_a_job, self._limits = threads_a_job, limits
        self._jobs: dict[str, _Job] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._wanted: int | None = None
        self._tasks_done = 0
        self._mishaps = 0
        """Jobs in a row that were refused, or ended before a worker of theirs connected."""
        self._fruitless = 0
        """Jobs in a row during whose whole life no task was finished anywhere."""
        self._has_submitted = self._has_connected = False
        self._next_submission = self._next_listing = -math.inf
        self._failure: SimstudyError | None = None
        self._closed = threading.Event()

    def ask_for(self, threads: int | None) -> None:
        """Ask for so many threads, or None for no change. Raise if progress is impossible."""
        if self._failure:
            raise self._failure
        self._wanted = None if threads is None else math.ceil(threads / self._threads_a_job)

    def note_progress(self) -> None:
        self._tasks_done += 1
        self._fruitless = 0

    def __str__(self) -> str:
        states = Counter(job.state for job in list(self._jobs.values()))
        listed = ", ".join(f"{count} {state}" for state, count in states.items())
        return f"jobs: {listed or 'none yet'}"

    @contextlib.contextmanager
    def tended(self) -> Iterator[None]:
        (thread := threading.Thread(target=self._keep_tending, daemon=True)).start()
        try:
            yield
        finally:
            self._closed.set()
            try:
                thread.join()
            finally:
                self._queue.cancel([job.number for job in list(self._jobs.values())])

    def tend(self, now: float) -> None:
        """Bring the jobs' states up to date, and submit or cancel jobs to match the work."""
        present = self._census()
        for name, job in self._jobs.items():
            if name in present:
                self._mishaps = 0 if job.last_seen is None else self._mishaps
                job.last_seen, job.state, self._has_connected = now, "working", True
                job.last_busy = now if present[name] or self._wanted is None else job.last_busy
        for name in self._ended([name for name in self._jobs if name not in present], now):
            self._account_for(self._jobs.pop(name), now, is_alone=not present)
        wanted = len(self._jobs) if self._wanted is None else self._wanted
        wanted = min(max(wanted, self._limits.start), self._limits[-1])
        spare = [name for name, job in self._jobs.items() if now - job.last_busy > _SPARE_SECONDS]
        surplus = sorted(spare, key=present.__contains__)[: max(len(self._jobs) - wanted, 0)]
        self._queue.cancel([self._jobs.pop(name).number for name in surplus])
        for _ in range(min(wanted - len(self._jobs), _MOST_SUBMITTED_AT_ONCE)):
            if now >= self._next_submission and not self._closed.is_set():
                self._submit(now)

    def _keep_tending(self) -> None:
        try:
            while not self._closed.wait(_TENDING_SECONDS):
                self.tend(time.monotonic())
        except SimstudyError as error:
            self._failure = error
        except Exception as error:
            self._failure = WorkersError(f"cannot manage the {self._queue.kind} jobs: {error!r}")

    def _submit(self, now: float) -> None:
        name = next(self._names)
        try:
            number = self._queue.submit(name)
        except RefusedError as refusal:
            # While there are other jobs, it is likely a limit on their number.
            self._pause(now)
            if not self._jobs and (not self._has_submitted or self._mishaps >= _MISHAPS_LATER):
                raise WorkersError(f"{self._queue.kind} refused a job: {refusal}") from None
        else:
            self._jobs[name] = _Job(number, now, self._tasks_done, last_busy=now)
            self._has_submitted, self._next_listing = True, now + _LISTING_SECONDS[0]

    def _pause(self, now: float) -> None:
        self._mishaps += 1
        self._next_submission = now + min(2.0 ** min(self._mishaps - 1, 20), _LONGEST_PAUSE)

    def _ended(self, absent: list[str], now: float) -> list[str]:
        """Which of the jobs without a worker will have none again."""
        ended = [name for name in absent if self._queue.has_ended(name)]
        unclear = {name: self._jobs[name] for name in absent if name not in ended}
        listing = None
        if unclear and now >= self._next_listing:
            listing, age = self._queue.listing(), now - max(j.submitted for j in unclear.values())
            self._next_listing = now + min(max(age / 2, _LISTING_SECONDS[0]), _LISTING_SECONDS[1])
        for name, job in unclear.items():
            job.state = (listing or {}).get(job.number, job.state).removesuffix("/None")
            is_unlisted = listing is not None and job.number not in listing
            is_silent = job.last_seen is not None and now - job.last_seen > _SILENCE_SECONDS
            if is_silent or (is_unlisted and now - job.submitted > _LISTING_LAG):
                self._queue.cancel([job.number])
                ended.append(name)
        return ended

    def _account_for(self, job: _Job, now: float, *, is_alone: bool) -> None:
        if job.last_seen is None:
            self._pause(now)
            most = _MISHAPS_LATER if self._has_connected else _MISHAPS_AT_FIRST
            if is_alone and self._mishaps >= most:
                raise self._stuck(job, "jobs keep ending before their workers connect")
        elif job.tasks_done_before == self._tasks_done:
            self._fruitless += 1
            if self._fruitless > 2 * self._limits[-1]:
                cause = "one fit may need more than a job's walltime or memory"
                raise self._stuck(job, f"jobs keep ending before any task is done; {cause}")

    def _stuck(self, job: _Job, cause: str) -> WorkersError:
        deadline = time.monotonic() + _LOG_SECONDS
        while not (log := self._queue.log(job.number)) and time.monotonic() < deadline:
            if self._closed.wait(1):
                break
        log = log or f"It left no log in {self._queue.logs}."
        return WorkersError(f"{self._queue.kind} {cause}. The latest was job {job.number}.\n{log}")
