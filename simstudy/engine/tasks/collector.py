"""Committing outcomes in order, and noticing an estimator that never works."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from simstudy.engine.tasks.planner import Need
from simstudy.errors import RunError
from simstudy.jobs.jobs import Outcome, Piece
from simstudy.store.replicates import Replicates, concatenate
from simstudy.store.writer import StoreWriter

FAILURES_BEFORE_STOPPING = 50
_FEWEST_FAILURES_A_CELL = 2
_FEWEST_FAILURES_TO_JUDGE = 5


@dataclass
class _Trial:
    """An estimator that has yet to succeed: how many more failures each cell is allowed."""

    allowed: dict[int, int] = field(default_factory=dict)
    failures: int = 0
    traceback: str | None = None


class Collector:
    """``has_worked`` says whether the store already holds a success of an estimator."""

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

    def accept(self, finished: Sequence[tuple[Piece, Outcome]]) -> int:
        """Store what follows on from the store; the count of results that must wait is returned.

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
