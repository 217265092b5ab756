"""Cutting the missing work into tasks of about equal time, and a study into parts."""

import math
from collections import Counter, deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from simstudy.jobs.jobs import CellEstimator, Job, Piece
from simstudy.store.layout import BLOCK

_MOST_CELLS_SHARING_DRAWS = 32
_MOST_PIECES = 200
_MOST_FITS = 400_000
"""The most fits in one task, which bounds the size of its answer."""
_FIRST_TURN_SHARE = 0.1
_MOST_GROWTH = 30


@dataclass(slots=True)
class Need:
    """The replicates from ``next`` up to ``target`` that an estimator must run in a cell."""

    cell: int
    job: Job
    fit: CellEstimator
    next: int
    target: int


@dataclass(slots=True, eq=False)
class _Lane:
    """The needs of cells that share their draws, which advance together."""

    needs: list[Need] = field(default_factory=list)
    is_started: bool = False


@dataclass(frozen=True, slots=True)
class _Timing:
    seconds: float
    """The time that one replicate takes."""
    count: int
    subjects: int


class TaskPlan(NamedTuple):
    """The pieces of the next task."""

    pieces: tuple[Piece, ...]
    is_trial: bool
    """Whether it is short because too little is known of the pace."""


class Planner:
    """Cuts needs into tasks. Each need has a key; cells with equal keys share their draws."""

    def __init__(
        self,
        needs: Iterable[tuple[Hashable, Need]],
        *,
        task_seconds: float,
        most: int | None = None,
    ) -> None:
        self._task_seconds, self._most = task_seconds, most
        self._lanes = deque(_lanes(needs))
        self.unplanned = sum(n.target - n.next for lane in self._lanes for n in lane.needs)
        self._timings: dict[Hashable, _Timing] = {}
        self._seconds_a_fit: float | None = None

    def plan(self, budget: float) -> TaskPlan:
        """The next task, of about so many seconds. It has no pieces if nothing is left."""
        pieces: list[Piece] = []
        spent, fits, is_trial = 0.0, 0, False
        for _ in range(min(len(self._lanes), 1 if self._most else _MOST_PIECES)):
            if spent >= budget / 2 or fits >= _MOST_FITS // 2:
                break
            lane = self._lanes.popleft()
            piece, expected, is_tentative = self._cut(lane, budget)
            is_trial |= is_tentative
            if lane.needs:
                self._lanes.append(lane)
            pieces.append(piece)
            spent, fits = spent + (expected or 0), fits + fit_count(piece)
            if expected is None:
                break
        self.unplanned -= fits
        return TaskPlan(tuple(pieces), is_trial and spent < budget / 4 and not self._most)

    def observe(self, piece: Piece, seconds: float) -> None:
        subjects = sum(job.subjects for job in piece.jobs.values())
        timing = _Timing(seconds / piece.count, piece.count, subjects)
        labels = _labels(fit for job in piece.jobs.values() for fit in job.fits)
        known = self._timings.get(key := (labels, next(iter(piece.jobs))))
        if known and 4 * piece.count < known.count and seconds < known.seconds * known.count:
            return  # A trial that comes in late says less than the tasks that overtook it.
        self._timings[labels] = self._timings[key] = timing
        self._seconds_a_fit = seconds / fit_count(piece)

    def seconds_left(self) -> float | None:
        """The core-seconds of the work not yet handed out, at the latest pace."""
        return self._seconds_a_fit and self._seconds_a_fit * self.unplanned

    def _cut(self, lane: _Lane, budget: float) -> tuple[Piece, float | None, bool]:
        """The lane's next piece, how long it should take, and whether caution kept it short."""
        first = min(need.next for need in lane.needs)
        due = [need for need in lane.needs if need.next == first]
        limit = min(need.target if need.next == first else need.next for need in lane.needs)
        subjects = sum({need.cell: need.job.subjects for need in due}.values())
        labels = _labels(need.fit for need in due)
        timing = self._timings.get((labels, due[0].cell)) or self._timings.get(labels)
        count, is_tentative = 1, True
        if timing:
            each = timing.seconds * max(subjects / timing.subjects, 1)
            allowed = budget if lane.is_started else self._task_seconds * _FIRST_TURN_SHARE
            fitting, trusted = min(allowed, budget) / each, timing.count * _MOST_GROWTH
            count, is_tentative = int(min(fitting, trusted)), trusted < fitting
        stop = first + max(self._most or min(count, _MOST_FITS // len(due)), 1)
        if stop < limit and stop - stop % BLOCK > first and not self._most:
            stop -= stop % BLOCK  # A shard that is written whole is written once.
        stop = min(stop, limit)
        fits: dict[int, list[CellEstimator]] = {}
        for need in due:
            need.next = stop
            fits.setdefault(need.cell, []).append(need.fit)
        jobs = {need.cell: replace(need.job, fits=tuple(fits[need.cell])) for need in due}
        lane.needs = [need for need in lane.needs if need.next < need.target]
        lane.is_started = True
        return (
            Piece(first, stop - first, jobs),
            each * (stop - first) if timing else None,
            is_tentative,
        )


def fit_count(piece: Piece) -> int:
    return piece.count * sum(len(job.fits) for job in piece.jobs.values())


def _labels(fits: Iterable[CellEstimator]) -> frozenset[str]:
    return frozenset(fit.label for fit in fits)


def _lanes(needs: Iterable[tuple[Hashable, Need]]) -> list[_Lane]:
    lanes: dict[Hashable, _Lane] = {}
    cells_by_key: dict[Hashable, dict[int, int]] = {}
    for key, need in needs:
        cells = cells_by_key.setdefault(key, {})
        turn = cells.setdefault(need.cell, len(cells)) // _MOST_CELLS_SHARING_DRAWS
        lanes.setdefault((key, turn), _Lane()).needs.append(need)
    return list(lanes.values())


# Which replicates one of N parts of a study runs. It follows from the scenario alone.
#
# What a cell costs is not known, and parts cannot communicate. So a part takes an equal slice of
# every cell. That would give each part of a very large grid thousands of tiny files, so there the
# cells are first split into groups of a few hundred, each shared among some of the parts.

_CELLS_A_GROUP = 250
_GOLDEN = (math.sqrt(5) - 1) / 2
"""The golden ratio's fraction, whose multiples spread evenly over any period of a grid."""


def share_of(needs: Sequence[Need], index: int, count: int) -> list[Need]:
    """The part of each need that falls to part ``index``, from 1, of ``count``."""
    needs = sorted(
        needs, key=lambda need: (need.job.subjects, repr(sorted(need.job.levels.items())))
    )
    by_size = list(dict.fromkeys(need.cell for need in needs))
    groups = max(min(len(by_size) // _CELLS_A_GROUP, count), 1)
    group = (index - 1) * groups // count
    parts = range(math.ceil(group * count / groups), math.ceil((group + 1) * count / groups))
    cells = {cell for rank, cell in enumerate(by_size) if int(rank * _GOLDEN % 1 * count) in parts}
    own = (need for need in needs if need.cell in cells)
    return list(_slices(own, parts.index(index - 1), len(parts)))


def _slices(needs: Iterable[Need], place: int, count: int) -> Iterator[Need]:
    """One part's slice of each need. The remainders go to the parts in turn, by estimator."""
    dealt: Counter[str] = Counter()
    for need in needs:
        turn = dealt[need.fit.label] % count
        dealt[need.fit.label] += need.target
        start, stop = ((edge * need.target + turn) // count for edge in (place, place + 1))
        if start < stop:
            yield replace(need, next=start, target=stop)


_DASK_SECONDS = 0.004
"""The seconds that Dask's scheduler and client spend on a task, on other threads."""
_SLACK, _FINAL_SLACK = 3, 2
_MEMORY = 50
"""The number of tasks over which the cost is averaged."""
_LONGEST = 300
_TASKS_A_LIFETIME = 10


class _Cost:
    """The recent mean time that this process has spent on a task."""

    seconds = 0.0

    def note(self, seconds: float, tasks: int) -> None:
        if tasks:
            self.seconds += (seconds / tasks - self.seconds) * min(tasks / _MEMORY, 1)


class Pacing:
    """Chooses the length T of tasks, so that with W workers T / W is enough to handle each."""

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
        """The shortest length in seconds, which is that of the last tasks of a run."""
        return min(max(self._least / 10, _FINAL_SLACK * threads * self.handling), self._most)
