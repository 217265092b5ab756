"""What a worker is sent, and what it sends back. A task needs no file and no other task."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from simstudy.generation.generator import Generator
from simstudy.language.formula import Formula
from simstudy.language.syntax import Node
from simstudy.numerics.arrays import Words
from simstudy.numerics.random import seeds, stream_key
from simstudy.scenario.grid import Level
from simstudy.scenario.model import Estimator
from simstudy.store.replicates import Replicates


def estimator_seeds(generator: Generator, values: Mapping[str, Any]) -> Callable[[int, int], Words]:
    """A function from a first replicate and a count to the seeds of a cell's estimators."""
    return partial(seeds, stream_key(generator.stream_name(values), "estimators"))


@dataclass(frozen=True, eq=False)
class CellEstimator:
    """An estimator in one cell, with the values that its options take there."""

    label: str
    plan: Estimator
    """All that it does, with any functions loaded."""
    terms: tuple[str, ...]
    """The estimands that it reports."""
    estimands: tuple[str, ...] = ()
    sources: Mapping[str, str] = field(default_factory=dict)
    """The method's own term for one of ``terms``, where the two may differ."""
    definition: str | None = None
    """Its steps and results as text, with the cell's values that they use."""
    revision: str | None = None
    """A text that tells its numbers from those of earlier versions, if they ever changed."""
    no_variance: str | None = None
    """Why theory says that its estimate has no finite variance."""

    @property
    def formula(self) -> Formula | None:
        return self.plan.formula

    @property
    def options(self) -> Mapping[str, Any]:
        """The options that a store compares: a built-in method's, or those of a function."""
        if (call := self.plan.call) is None:
            return self.plan.options
        reading = {
            "terms": self.plan.terms,
            "returns": call.returns,
            "tests only": call.gives_p_value,
        }
        return {**call.arguments, **{name: each for name, each in reading.items() if each}}


@dataclass(frozen=True, eq=False)
class Job:
    """A cell with all of its values worked out."""

    levels: Mapping[str, Level]
    values: Mapping[str, Any]
    truths: Mapping[str, float | Node]
    """Each term's true value: a number, or an expression of the data if it varies."""
    fits: tuple[CellEstimator, ...]
    subjects: int
    categories: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    """The labels that a user's process is known to make; each first one is a reference level."""


@dataclass(frozen=True, eq=False)
class Piece:
    """Consecutive replicates of cells that share their random numbers; often just one cell."""

    first: int
    count: int
    jobs: Mapping[int, Job]
    """The jobs, by their cell's position in the store."""


Attempt = tuple[int, str, int]
"""A cell's position, an estimator's label and a replicate."""


@dataclass(frozen=True, eq=False)
class Task:
    """The work that a worker is sent at one time: some pieces, and how to make their data."""

    generator: Generator
    level: float
    pieces: tuple[Piece, ...]
    excused: Mapping[Attempt, str] = field(default_factory=dict)
    """Fits that crashed or timed out, with the reason. They are recorded and not tried again."""

    @property
    def fits(self) -> list[tuple[int, CellEstimator]]:
        jobs = (item for piece in self.pieces for item in piece.jobs.items())
        return [(cell, fit) for cell, job in jobs for fit in job.fits]

    @property
    def runs_user_code(self) -> bool:
        return bool(self.generator.function or self.generator.recipe.functions) or any(
            fit.plan.runs_user_code for _, fit in self.fits
        )


@dataclass(frozen=True, eq=False)
class PieceOutcome:
    """The results of one piece, by cell and label, and the time that it took."""

    replicates: Mapping[tuple[int, str], Replicates]
    seconds: float
    tracebacks: Mapping[str, str]
    """The first traceback that each of the user's estimators raised, by label."""
