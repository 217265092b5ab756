"""Committing outcomes in order, and noticing an estimator that never works."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from simstudy.engine.tasks.planner import Need
from simstudy.errors import RunError
from simstudy.jobs.jobs import Outcome, Piece
from simstudy.store.replicates import Replicates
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

    def accept(self, piece: Piece, outcome: Outcome) -> int:
        """Store what follows on from the store; the count of results that must wait is returned."""
        for (cell, label), replicates in outcome.replicates.items():
            self._waiting[key := (cell, label, piece.first)] = replicates
            while key in self._next and (ready := self._waiting.pop(key, None)):
                self._writer.append(cell, label, ready)
                self._next.remove(key)
                self._next.add(key := (cell, label, ready.first + len(ready)))
                self._advance(len(ready))
        for (cell, label), replicates in outcome.replicates.items():
            if label in self._trials:
                self._judge(cell, label, replicates, outcome.tracebacks.get(label))
        return len(self._waiting) // max(len(outcome.replicates), 1)

    def record_versions(self, versions: dict[str, str]) -> None:
        self._writer.record_versions(versions)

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
