"""What a study would cost, from a short trial."""

import contextlib
from dataclasses import dataclass, replace

from simstudy.jobs.jobs import Job, Piece, PieceOutcome, Task
from simstudy.jobs.study import Study
from simstudy.worker.isolation import SubprocessPool
from simstudy.worker.worker import run_task

_CELLS_TRIED = 5
_TRIAL_SECONDS = 0.04
_MOST_TRIED = 2000
_BYTES_A_VALUE = 8


@dataclass(frozen=True)
class Cost:
    """The size of a valid study. The time and the store's size are rough."""

    name: str
    cells: int
    replicates: int
    fits: int
    cpu_seconds: float
    store_bytes: float
    failures: dict[str, str]
    """The reason, by label, for each estimator that failed throughout the trial."""

    def __str__(self) -> str:
        lines = [
            f"{self.name} is valid: {self.cells:,} cell(s) × {self.replicates:,} replicates, "
            f"{self.fits:,} fits.",
            f"It needs {_duration(self.cpu_seconds)} of one core, "
            f"and {max(self.store_bytes / 1e6, 0.1):,.1f} MB.",
        ]
        lines += [f"{label} failed in every trial: {why}" for label, why in self.failures.items()]
        return "\n".join(lines)


def estimate_cost(study: Study, replicates: int) -> Cost:
    """The study's size, with its time and its store's size estimated from a few cells."""
    estimators = study.scenario.estimators

    def fits(job: Job) -> int:
        return sum(estimators[f.label].replicates_of(replicates) for f in job.fits)

    jobs = sorted((job for job in study.jobs if job.fits), key=lambda job: job.subjects)
    tried = {jobs[(2 * at + 1) * len(jobs) // (2 * _CELLS_TRIED)] for at in range(_CELLS_TRIED)}
    seconds = values = 0.0
    worked, reasons = set(), {}
    with contextlib.closing(SubprocessPool()) as pool:
        for job in tried:
            for group in _by_replicate_limit(study, job):
                count, outcome = _trial(study, group, pool)
                scale = fits(group) / len(group.fits) / count
                seconds += outcome.seconds * scale
                for (_, label), result in outcome.replicates.items():
                    values += (len(result.values) + len(result.diagnostics)) * count * scale
                    reasons[label] = next(iter(result.texts.values()), "")
                    worked.update([label] if result.ok.any() else [])
    scale = len(jobs) / len(tried)
    return Cost(
        study.scenario.name,
        len(study.jobs),
        replicates,
        sum(map(fits, jobs)),
        seconds * scale,
        values * scale * _BYTES_A_VALUE,
        {label: reason for label, reason in reasons.items() if label not in worked},
    )


def _by_replicate_limit(study: Study, job: Job) -> list[Job]:
    limits = [study.scenario.estimators[fit.label].replicates for fit in job.fits]
    return [
        replace(job, fits=tuple(f for f, own in zip(job.fits, limits, strict=True) if own == limit))
        for limit in dict.fromkeys(limits)
    ]


def _trial(study: Study, job: Job, pool: SubprocessPool) -> tuple[int, PieceOutcome]:
    """Run ever more replicates until they take long enough to time; the first may compile."""

    def run(count: int) -> PieceOutcome:
        task = Task(study.generator, study.scenario.level, (Piece(0, count, {0: job}),))
        return (pool.run(task) if task.runs_user_code else run_task(task))[0]

    run(count := 1)
    while (outcome := run(count)).seconds < _TRIAL_SECONDS and count < _MOST_TRIED:
        count *= 5
    return count, outcome


def _duration(seconds: float) -> str:
    if seconds < 1:
        return "less than a second"
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"about {float(f'{seconds / length:.2g}'):,g} {name}"
