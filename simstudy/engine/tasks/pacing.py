"""How long tasks must be, so that this one process keeps every worker fed."""

_DASK_SECONDS = 0.004
"""What the scheduler and the client spend on a task, on other threads."""
_SLACK, _FINAL_SLACK = 3, 2
_MEMORY = 50
"""Tasks over which the cost is averaged."""
_LONGEST = 300
_TASKS_A_LIFETIME = 10


class _Cost:
    """The recent mean time that this process has spent on a task."""

    seconds = 0.0

    def note(self, seconds: float, tasks: int) -> None:
        if tasks:
            self.seconds += (seconds / tasks - self.seconds) * min(tasks / _MEMORY, 1)


class Pacing:
    """With a task of T seconds on each of W workers, this process has T / W seconds for each."""

    def __init__(self, task_seconds: float, lifetime: float) -> None:
        self._least = task_seconds
        self._most = max(task_seconds, min(_LONGEST, lifetime / _TASKS_A_LIFETIME))
        self.sending, self.storing = _Cost(), _Cost()

    @property
    def handling(self) -> float:
        return _DASK_SECONDS + self.sending.seconds + self.storing.seconds

    def usual(self, threads: int) -> float:
        return min(max(self._least, _SLACK * threads * self.handling), self._most)

    def shortest(self, threads: int) -> float:
        """For the last tasks of a run."""
        return min(max(self._least / 10, _FINAL_SLACK * threads * self.handling), self._most)
