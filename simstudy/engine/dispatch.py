"""Handing tasks out, on this thread or through Dask, and committing their outcomes in order."""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from simstudy.engine.planner import Need, Pacing, Planner, fit_count
from simstudy.engine.workers.calls import Calls
from simstudy.engine.workers.workforce import Workforce
from simstudy.errors import RunError
from simstudy.jobs.jobs import Piece, PieceOutcome, Task
from simstudy.store.replicates import Replicates, concatenate
from simstudy.store.writer import StoreWriter
from simstudy.worker.worker import run_task

FAILURES_BEFORE_STOPPING = 50
_FEWEST_FAILURES_A_CELL = 2
_FEWEST_FAILURES_TO_JUDGE = 5


@dataclass
class _Trial:
    """The failures of an estimator that has yet to succeed, and those allowed in each cell."""

    allowed: dict[int, int] = field(default_factory=dict)
    failures: int = 0
    traceback: str | None = None


class Collector:
    """Commits outcomes in order. ``has_worked`` says if an estimator has a stored success."""

    def __init__(
        self,
        writer: StoreWriter,
        needs: Iterable[Need],
        has_worked: Callable[[str], bool],
        advance: Callable[[int], None],
    ) -> None:
        self._writer, self._advance = writer, advance
        # A part may have so few replicates that a sound estimator fails on them all by chance.
        self._fewest = (
            FAILURES_BEFORE_STOPPING if writer.manifest.part else _FEWEST_FAILURES_TO_JUDGE
        )
        self._next: set[tuple[int, str, int]] = set()
        self._waiting: dict[tuple[int, str, int], Replicates] = {}
        trials: dict[str, _Trial] = {}
        for need in needs:
            self._next.add((need.cell, need.fit.label, need.next))
            allowed = trials.setdefault(need.fit.label, _Trial()).allowed
            allowed[need.cell] = allowed.get(need.cell, 0) + need.target - need.next
        self._trials = {label: trial for label, trial in trials.items() if not has_worked(label)}
        for trial in self._trials.values():
            share = max(-(-FAILURES_BEFORE_STOPPING // len(trial.allowed)), _FEWEST_FAILURES_A_CELL)
            trial.allowed = {cell: min(count, share) for cell, count in trial.allowed.items()}

    def accept(self, finished: Sequence[tuple[Piece, PieceOutcome]]) -> int:
        """Store the results that are next in order, and return how many others must wait.

        Consecutive pieces are written together, so a driver that falls behind catches up.
        """
        arrived = {
            (cell, label, piece.first): replicates
            for piece, outcome in finished
            for (cell, label), replicates in outcome.replicates.items()
        }
        self._waiting |= arrived
        for key in [key for key in arrived if key in self._next]:
            self._commit(*key)
        for _, outcome in finished:
            for (cell, label), replicates in outcome.replicates.items():
                if label in self._trials:
                    self._judge(cell, label, replicates, outcome.tracebacks.get(label))
        return len(self._waiting) * len(finished) // max(len(arrived), 1)

    def record_versions(self, versions: dict[str, str]) -> None:
        self._writer.record_versions(versions)

    def _commit(self, cell: int, label: str, first: int) -> None:
        pieces, stop = [], first
        while ready := self._waiting.pop((cell, label, stop), None):
            pieces.append(ready)
            stop += len(ready)
        if pieces:
            self._writer.append(cell, label, concatenate(pieces))
            self._next.remove((cell, label, first))
            self._next.add((cell, label, stop))
            self._advance(stop - first)

    def _judge(self, cell: int, label: str, replicates: Replicates, traceback: str | None) -> None:
        trial = self._trials[label]
        if replicates.ok.any():
            del self._trials[label]
            return
        trial.failures += len(replicates)
        trial.traceback = trial.traceback or traceback
        left = trial.allowed.pop(cell, 0) - len(replicates)
        if left > 0:
            trial.allowed[cell] = left
        if not trial.allowed and trial.failures >= self._fewest:
            reason = trial.traceback or "; ".join(list(replicates.texts.values())[:3])
            raise RunError(
                f"the run stopped because {label} failed in every cell, on all of its first "
                f"{trial.failures:,} replicates:\n{reason.rstrip()}"
            )


_TASKS_A_THREAD = 2
_MANY_THREADS = 20
_MOST_SUBMITTED_AT_ONCE = 100
_FIRST_TRIALS = 32
_PROBE_SECONDS = 0.25
_LULL_SECONDS, _POLL_SECONDS = 0.1, 0.5
_MOST_UNSTORED_FITS = 2_000_000


class Dispatcher:
    """Hands out the planner's tasks, here or to workers, and passes on their outcomes."""

    def __init__(
        self,
        planner: Planner,
        make_task: Callable[[tuple[Piece, ...]], Task],
        collector: Collector,
        workforce: Workforce,
    ) -> None:
        self._planner, self._make_task, self._collector = planner, make_task, collector
        self._workforce = workforce
        self._pacing = Pacing(workforce.settings.task_seconds, workforce.lifetime)
        self._held_back = self._submitted = self._unstored_fits = 0
        self._unstored: dict[Task, tuple[float, list[PieceOutcome]]] = {}
        """The finished tasks not yet stored: when each came back, and its outcomes."""
        self._trials: dict[Task, float] = {}
        """The trial tasks in flight, oldest first: when each was submitted."""

    def run(self) -> None:
        workforce, solo_seconds = self._workforce, self._workforce.settings.solo_seconds
        if not workforce.is_parallel:
            self._run_here(math.inf)
        elif workforce.is_local and solo_seconds:
            self._run_here(
                workforce.settings.task_seconds if workforce.is_started else solo_seconds
            )
        if not self._planner.unplanned:
            return
        if workforce.is_local:  # As many as have a second's work each import while Dask does.
            seconds = int(self._planner.seconds_left() or 0)
            workforce.pool.prepare(min(workforce.processes, self._planner.unplanned, seconds))
        with workforce.calls() as calls:
            self._run_on_workers(calls)

    def _run_here(self, until_seconds_left: float) -> None:
        """Run tasks on this thread until none is left, or clearly more than so many seconds.

        The first tasks are small and compile the kernels, so their pace says little.
        """
        from threadpoolctl import threadpool_limits

        seconds = _PROBE_SECONDS if until_seconds_left < math.inf else self._pacing.usual(1)
        pool, spent = self._workforce.pool, None
        with threadpool_limits(1):
            while pieces := self._planner.plan(seconds).pieces:
                task = self._make_task(pieces)
                outcomes = pool.run(task) if task.runs_user_code else run_task(task)
                self._receive(task, outcomes)
                self._store()
                spent = 0.0 if spent is None else spent + sum(o.seconds for o in outcomes)
                is_measured = spent > _PROBE_SECONDS / 2
                if is_measured and (self._planner.seconds_left() or 0) > until_seconds_left:
                    return

    def _run_on_workers(self, calls: Calls) -> None:
        """Run tasks on the workers, which get their next tasks before results are stored."""
        workforce = self._workforce
        while self._planner.unplanned or len(calls):
            workforce.ask_for(len(calls) + self._tasks_left())
            threads = max(workforce.threads(), 1)
            start = time.perf_counter()
            calls.submit(tasks := self._next_tasks(len(calls), threads))
            self._pacing.sending.note(time.perf_counter() - start, len(tasks))
            if self._must_store(threads):
                self._store()
            has_more = len(tasks) == _MOST_SUBMITTED_AT_ONCE
            wait = 0 if has_more else _LULL_SECONDS if self._unstored else _POLL_SECONDS
            replies = list(calls.replies(wait))
            for task, reply in replies:
                if isinstance(reply.answer, Exception):
                    self._store()
                    raise reply.answer
                if workforce.account_for(reply.versions):
                    self._collector.record_versions(reply.versions)
                self._receive(task, reply.answer)
            if not replies and not has_more:
                self._store()
            if not workforce.is_local:
                workforce.say_if_waiting()
        self._store()
        workforce.ask_for(None)

    def _tasks_left(self) -> int:
        """The number of tasks left. Until the pace is known, each fit counts as one."""
        seconds, fits = self._planner.seconds_left(), self._planner.unplanned
        return min(fits, math.ceil(seconds / self._pacing.usual(1))) if seconds else fits

    def _next_tasks(self, in_flight: int, threads: int) -> list[Task]:
        limit = threads * (_TASKS_A_THREAD if self._may_queue(threads) else 1)
        tasks: list[Task] = []
        while len(tasks) < min(limit - in_flight, _MOST_SUBMITTED_AT_ONCE) and self._has_room(
            limit
        ):
            plan = self._planner.plan(self._task_seconds(threads))
            if not plan.pieces:
                break
            tasks.append(self._make_task(plan.pieces))
            if plan.is_trial:
                self._trials[tasks[-1]] = time.monotonic()
        self._submitted += len(tasks)
        return tasks

    def _may_queue(self, threads: int) -> bool:
        """Whether a thread should have its next task waiting, so that it never waits for us.

        Among many workers, Dask places waiting tasks evenly only after it has seen two for each
        thread. And the last tasks should go to whichever workers are free first.
        """
        is_ending = (self._planner.seconds_left() or 0) < threads * self._pacing.usual(threads)
        is_under_way = self._submitted > _TASKS_A_THREAD * threads and not is_ending
        return threads < _MANY_THREADS or self._workforce.is_local or is_under_way

    def _task_seconds(self, threads: int) -> float:
        """The length of the next task, which shrinks near the end so workers finish together."""
        usual, left = self._pacing.usual(threads), self._planner.seconds_left()
        if threads == 1 or not left:
            return usual
        return min(usual, max(left / (_TASKS_A_THREAD * threads), self._pacing.shortest(threads)))

    def _has_room(self, limit: int) -> bool:
        """Whether to submit more, given the outcomes that wait in memory behind a slow task.

        A trial for each of many workers would only flood this process, unless trials prove slow.
        """
        waited = time.monotonic() - next(iter(self._trials.values()), math.inf)
        most_trials = _FIRST_TRIALS + max(waited, 0) / self._pacing.handling / 2
        return self._held_back < 16 * limit and len(self._trials) < most_trials

    def _receive(self, task: Task, outcomes: list[PieceOutcome]) -> None:
        self._trials.pop(task, None)
        self._unstored[task] = time.monotonic(), outcomes
        for piece, outcome in zip(task.pieces, outcomes, strict=True):
            self._planner.observe(piece, outcome.seconds)
            self._unstored_fits += fit_count(piece)

    def _must_store(self, threads: int) -> bool:
        since, _ = next(iter(self._unstored.values()), (math.inf, []))
        is_overdue = time.monotonic() - since > self._pacing.usual(threads) / 2
        is_full = len(self._unstored) >= threads or self._unstored_fits > _MOST_UNSTORED_FITS
        return is_overdue or is_full

    def _store(self) -> None:
        tasks, self._unstored, self._unstored_fits = self._unstored, {}, 0
        start = time.perf_counter()
        finished = [
            pair for task, (_, own) in tasks.items() for pair in zip(task.pieces, own, strict=True)
        ]
        if finished:
            self._held_back = self._collector.accept(finished)
            self._pacing.storing.note(time.perf_counter() - start, len(tasks))
