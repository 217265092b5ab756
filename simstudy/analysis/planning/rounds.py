"""Rounds of replicates, until each cell's Monte Carlo standard errors meet their targets."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from simstudy.analysis.choices import split_names
from simstudy.analysis.planning.precision import FIRST_ROUND, Achieved, achieved, next_round
from simstudy.analysis.summary.catalogue import find_measure
from simstudy.analysis.summary.frames import counted, span
from simstudy.errors import InputError
from simstudy.jobs.jobs import Job
from simstudy.language.conditions import describe
from simstudy.store.reader import Store

DEFAULT_CAP = 100_000
_MOST_LISTED = 10

Targets = Mapping[str, float] | Sequence[str]
"""From measures to MCSEs, or texts such as ``coverage=0.002``."""


class Rounds:
    """The sizes of the rounds, each of which follows from the earlier rounds' replicates alone.

    So workers, interruptions and what the store already holds do not change it.
    """

    def __init__(
        self, jobs: Iterable[Job], targets: Targets, cap: int, own: Mapping[str, str] | None = None
    ) -> None:
        """``own`` holds the study's own measures."""
        self._targets, self._cap = _read_targets(targets, own), cap
        self._sizes = dict.fromkeys(jobs, min(FIRST_ROUND, cap))
        self._growing = list(self._sizes)
        self._latest: dict[Job, list[Achieved]] = {}
        self._store_has_more = False

    def size(self, job: Job) -> int:
        return self._sizes.get(job, 0)

    def grow(self, store: Store) -> bool:
        """Size the next round from the one that is in the store; False if none is needed."""
        records = store.manifest.cells
        cells = {frozenset(cell.levels.items()): at for at, cell in enumerate(records)}
        measured, self._growing = self._growing, []
        for job in measured:
            cell, done = cells[frozenset(job.levels.items())], self._sizes[job]
            self._latest[job] = list(achieved(store, cell, self._targets, done))
            self._sizes[job] = _next_size(self._latest[job], done, self._cap)
            if self._sizes[job] > done:
                self._growing.append(job)
            elif max(records[cell].requested.values(), default=0) > done:
                self._store_has_more = True
        found = {each.measure for cell in self._latest.values() for each in cell}
        for name in self._targets:
            if name not in found:
                raise InputError(f"mcse: no estimator gives the measure '{name}'")
        return bool(self._growing)

    @property
    def met(self) -> bool:
        return not self._short()

    def notes(self) -> list[str]:
        """The replicates used, then each cell that the cap left short of a target."""
        short, cells = self._short(), len(self._sizes)
        aim = ", ".join(f"{name} {target:g}" for name, target in self._targets.items())
        notes = [
            f"MCSE target ({aim}) met in {cells - len(short):,} of {counted(cells, 'cell')}, "
            f"with {span(list(self._sizes.values()))} replicates a cell."
        ]
        notes += [_shortfall(job, misses) for job, misses in list(short.items())[:_MOST_LISTED]]
        if (unlisted := len(short) - _MOST_LISTED) > 0:
            notes.append(f"And {counted(unlisted, 'more cell')} short of the target.")
        if self._store_has_more:
            notes.append(
                "The store already held more replicates than that, and its summary uses all."
            )
        return notes

    def _short(self) -> dict[Job, list[Achieved]]:
        return {
            job: misses
            for job, cell in self._latest.items()
            if (misses := [each for each in cell if not each.mcse <= each.target])
        }


def _read_targets(targets: Targets, own: Mapping[str, str] | None) -> dict[str, float]:
    pairs: Iterable[tuple[str, Any]]
    if isinstance(targets, Mapping):
        pairs = targets.items()
    else:
        pairs = (text.partition("=")[::2] for text in split_names(targets))
    wanted = {}
    for given, value in pairs:
        try:
            target = float(value)
        except (TypeError, ValueError):
            target = math.nan
        if not 0 < target < math.inf:
            raise InputError(f"mcse: give '{given}' a positive target, as in coverage=0.002")
        measure = find_measure(given.strip(), [given.strip()], own)
        if not measure.has_mcse:
            raise InputError(f"mcse: '{measure.name}' has no Monte Carlo standard error")
        wanted[measure.name] = target
    if not wanted:
        raise InputError("mcse: name a measure and its target, as in coverage=0.002")
    return wanted


def _next_size(cell: Iterable[Achieved], done: int, cap: int) -> int:
    """A cell's next size, ignoring infinite measures and estimators at their own limit."""
    needs = [
        each.needed
        for each in cell
        if each.target < each.mcse < math.inf and each.replicates == done
    ]
    return next_round(done, max(needs), cap) if needs else done


def _shortfall(job: Job, misses: list[Achieved]) -> str:
    worst = max(misses, key=lambda each: each.needed if math.isfinite(each.mcse) else 0)
    cell = f" where {describe(job.levels)}" if job.levels else ""
    subject = f"{worst.estimator}'s {worst.measure}"
    if worst.always_fails:
        return f"Every fit of {worst.estimator} failed{cell}."
    if not math.isfinite(worst.mcse):
        return f"No finite MCSE for {subject}{cell}."
    return (
        f"Hit the cap of {worst.replicates:,}{cell}: {subject} has MCSE {worst.mcse:.2g}, "
        f"and needs about {float(f'{worst.needed:.2g}'):,.10g} replicates."
    )
