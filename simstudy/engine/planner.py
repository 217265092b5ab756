"""Cutting the missing work into tasks of about equal time, a turn of every cell at a time."""

from collections import deque
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace

from simstudy.jobs.jobs import Fit, Job, Piece
from simstudy.store.layout import BLOCK

_MOST_CELLS_SHARING_DRAWS = 32
_MOST_PIECES = 200
_MOST_FITS = 400_000
"""In one task, which bounds the size of its answer."""
_FIRST_TURN_SHARE = 0.1
_MOST_GROWTH = 30


@dataclass(slots=True)
class Need:
    """An estimator in a cell must go on from replicate ``next`` up to ``target``."""

    cell: int
    job: Job
    fit: Fit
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
    """For one replicate."""
    count: int
    subjects: int


class Planner:
    """``needs`` pairs each with a key; cells with equal keys draw the same random numbers."""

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

    def next_pieces(self, workers: int, seconds: float | None = None) -> tuple[Piece, ...]:
        """One task's worth. Tasks shrink near the end, so that the workers finish together."""
        budget = seconds or self._task_seconds
        if workers > 1 and (left := self.seconds_left()):
            budget = min(budget, max(left / (2 * workers), budget / 10))
        pieces: list[Piece] = []
        spent, fits = 0.0, 0
        for _ in range(min(len(self._lanes), 1 if self._most else _MOST_PIECES)):
            if spent >= budget / 2 or fits >= _MOST_FITS // 2:
                break
            lane = self._lanes.popleft()
            piece, expected = self._cut(lane, budget)
            if lane.needs:
                self._lanes.append(lane)
            pieces.append(piece)
            spent, fits = spent + expected, fits + fit_count(piece)
        self.unplanned -= fits
        return tuple(pieces)

    def observe(self, piece: Piece, seconds: float) -> None:
        subjects = sum(job.subjects for job in piece.jobs.values())
        timing = _Timing(seconds / piece.count, piece.count, subjects)
        labels = _labels(fit for job in piece.jobs.values() for fit in job.fits)
        self._timings[labels] = self._timings[labels, next(iter(piece.jobs))] = timing
        self._seconds_a_fit = seconds / fit_count(piece)

    def seconds_left(self) -> float | None:
        """Of one core, for the work not yet handed out, at the latest pace."""
        return self._seconds_a_fit and self._seconds_a_fit * self.unplanned

    def _cut(self, lane: _Lane, budget: float) -> tuple[Piece, float]:
        """The lane's next piece, and how long it should take."""
        first = min(need.next for need in lane.needs)
        due = [need for need in lane.needs if need.next == first]
        limit = min(need.target if need.next == first else need.next for need in lane.needs)
        subjects = sum({need.cell: need.job.subjects for need in due}.values())
        labels = _labels(need.fit for need in due)
        timing = self._timings.get((labels, due[0].cell)) or self._timings.get(labels)
        count, each = 1, budget
        if timing:
            each = timing.seconds * max(subjects / timing.subjects, 1)
            allowed = budget if lane.is_started else self._task_seconds * _FIRST_TURN_SHARE
            count = int(min(min(allowed, budget) / each, timing.count * _MOST_GROWTH))
        stop = first + max(self._most or min(count, _MOST_FITS // len(due)), 1)
        if stop < limit and stop - stop % BLOCK > first and not self._most:
            stop -= stop % BLOCK  # A shard that is written whole is written once.
        stop = min(stop, limit)
        fits: dict[int, list[Fit]] = {}
        for need in due:
            need.next = stop
            fits.setdefault(need.cell, []).append(need.fit)
        jobs = {need.cell: replace(need.job, fits=tuple(fits[need.cell])) for need in due}
        lane.needs = [need for need in lane.needs if need.next < need.target]
        lane.is_started = True
        return Piece(first, stop - first, jobs), each * (stop - first)


def fit_count(piece: Piece) -> int:
    return piece.count * sum(len(job.fits) for job in piece.jobs.values())


def _labels(fits: Iterable[Fit]) -> frozenset[str]:
    return frozenset(fit.label for fit in fits)


def _lanes(needs: Iterable[tuple[Hashable, Need]]) -> list[_Lane]:
    lanes: dict[Hashable, _Lane] = {}
    cells_by_key: dict[Hashable, dict[int, int]] = {}
    for key, need in needs:
        cells = cells_by_key.setdefault(key, {})
        turn = cells.setdefault(need.cell, len(cells)) // _MOST_CELLS_SHARING_DRAWS
        lanes.setdefault((key, turn), _Lane()).needs.append(need)
    return list(lanes.values())
