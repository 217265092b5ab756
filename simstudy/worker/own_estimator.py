"""Calling a user's estimator. Whatever goes wrong marks that replicate, and nothing is redrawn."""

import traceback
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.estimators.estimates import Estimates
from simstudy.generation.batch import Batch
from simstudy.generation.own_process import seed_global_generators
from simstudy.jobs.jobs import Fit
from simstudy.numerics.arrays import Booleans, Words
from simstudy.user_code.function import UserFunction
from simstudy.user_code.origin import describe_exception
from simstudy.worker.own_results import Answer, MalformedError, problem_with, read_answer
from simstudy.worker.recording import REPORTED

Announce = Callable[[int, int], None]
"""Told the first replicate and the number of them before each call, and a count of 0 after."""


@dataclass
class _Row:
    answer: Answer
    failure: str | None = None
    warning: str | None = None


class OwnEstimator:
    """``excused`` gives, by replicate, why an earlier attempt ended its process."""

    def __init__(
        self, fit: Fit, level: float, excused: Mapping[int, str], announce: Announce
    ) -> None:
        assert isinstance(fit.method, UserFunction)
        self._fit, self._level, self._excused, self._announce = fit, level, excused, announce
        self._function, self._is_batched = fit.method.function, fit.method.is_batched
        self._wants_rng = "rng" in fit.method.arguments
        self.traceback: str | None = None

    def __call__(self, batch: Batch, seeds: Words) -> Estimates:
        with warnings.catch_warnings(record=True) as self._caught:
            warnings.simplefilter("always")
            # Notices about a library's future say nothing about this data set.
            for category in DeprecationWarning, PendingDeprecationWarning, FutureWarning:
                warnings.simplefilter("ignore", category)
            if self._is_batched:
                rows = self._batched(batch.columns(), batch.first, seeds.tolist())
            else:
                attempts = enumerate(zip(batch.frames(), seeds.tolist(), strict=True), batch.first)
                rows = [self._call(frame, at, [seed])[0] for at, (frame, seed) in attempts]
        return _estimates(rows, self._fit.terms)

    def _batched(self, columns: Mapping[str, Any], first: int, seeds: list[int]) -> list[_Row]:
        """Halve a batch that raises, warns or was fatal, until each note has its own replicate."""
        count = len(seeds)
        if count == 1 or not any(first <= at < first + count for at in self._excused):
            rows = self._call({name: data.copy() for name, data in columns.items()}, first, seeds)
            if len(rows) == count and (count == 1 or not rows[0].warning):
                return rows
        return [
            row
            for part in (slice(0, count // 2), slice(count // 2, count))
            for row in self._batched(
                {name: data[part] for name, data in columns.items()},
                first + part.start,
                seeds[part],
            )
        ]

    def _call(self, data: Any, first: int, seeds: list[int]) -> list[_Row]:
        """A row for each seed, or a single one if the call as a whole failed."""
        if reason := self._excused.get(first):
            return [_Row({}, reason)]
        options = dict(self._fit.options)
        if self._wants_rng:
            generators = [np.random.default_rng(seed) for seed in seeds]
            options["rng"] = generators if self._is_batched else generators[0]
        seed_global_generators(seeds[0])
        self._caught.clear()
        self._announce(first, len(seeds))
        try:
            count = len(seeds) if self._is_batched else None
            answer = read_answer(
                self._function(data, **options), self._fit.terms, self._level, count
            )
        except MalformedError as error:
            return [_Row({}, f"malformed result: {error}")]
        except (Exception, SystemExit) as error:
            self.traceback = self.traceback or _users_traceback(error)
            return [_Row({}, describe_exception(error))]
        finally:
            self._announce(first, 0)
        warning = next((f"{w.category.__name__}: {w.message}" for w in self._caught), None)
        answers = [answer]
        if self._is_batched:
            columns = (values.tolist() for values in answer.values())
            answers = [dict(zip(answer, row, strict=True)) for row in zip(*columns, strict=True)]
        return [_Row(answer, problem_with(answer), warning) for answer in answers]


def _users_traceback(error: BaseException) -> str:
    below_our_call = error.__traceback__.tb_next if error.__traceback__ else None
    return "".join(traceback.format_exception(type(error), error, below_our_call))


def _estimates(rows: list[_Row], terms: tuple[str, ...]) -> Estimates:
    keys = dict.fromkeys(key for row in rows if not row.failure for key in row.answer)

    def column(key: tuple[str, str] | str) -> list[float]:
        return [row.answer.get(key, np.nan) for row in rows]

    quantities: dict[str, Any] = {
        quantity: np.array([column((quantity, term)) for term in terms]).T
        if any((quantity, term) in keys for term in terms)
        else None
        for quantity in REPORTED
    }
    return Estimates(
        terms,
        **quantities,
        diagnostics={key: np.array(column(key)) for key in keys if isinstance(key, str)},
        failures=_masks([row.failure for row in rows]),
        warnings=_masks([row.warning for row in rows]),
    )


def _masks(texts: list[str | None]) -> dict[str, Booleans]:
    distinct = filter(None, dict.fromkeys(texts))
    return {text: np.array([other == text for other in texts]) for text in distinct}
