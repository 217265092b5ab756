"""Calling a user's estimator. Whatever goes wrong marks that replicate, and nothing is redrawn."""

import traceback
import warnings
import weakref
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from simstudy.estimators.estimates import Estimates
from simstudy.fitting.results import python_objects, r_objects
from simstudy.fitting.results.answers import MalformedError, Reader, problem_with
from simstudy.fitting.results.rows import Row, estimates_of
from simstudy.generation.batch import Batch
from simstudy.generation.own_batches import data_sets_for_r
from simstudy.generation.own_process import seed_global_generators
from simstudy.jobs.jobs import Fit
from simstudy.jobs.own_fits import TESTS_ONLY, split_options
from simstudy.numerics.arrays import Words
from simstudy.user_code.origin import describe_exception
from simstudy.user_code.python.function import PythonFunction
from simstudy.user_code.r.function import Reply, RFunction

Announce = Callable[[int, int], None]
"""Told the first replicate and the number of them before each call, and a count of 0 after."""

_replies: "weakref.WeakKeyDictionary[Batch, dict[Any, list[Reply]]]" = weakref.WeakKeyDictionary()
"""Estimators that only read different parts of one R function's result share its calls."""


class OwnEstimator:
    """``excused`` gives, by replicate, why an earlier attempt ended its process."""

    def __init__(
        self, fit: Fit, level: float, excused: Mapping[int, str], announce: Announce
    ) -> None:
        assert isinstance(fit.method, PythonFunction | RFunction)
        self._method, self._timeout = fit.method, fit.timeout
        self._level, self._excused, self._announce = level, excused, announce
        self._options, names, returns = split_options(fit.method, fit.options)
        bare = "p_value" if TESTS_ONLY in fit.options else "estimate"
        self._reader = Reader(fit.terms, names, returns, bare)
        self.traceback: str | None = None

    def __call__(self, batch: Batch, seeds: Words) -> Estimates:
        if isinstance(self._method, RFunction):
            rows = self._in_r(self._method, batch, seeds)
        else:
            rows = self._in_python(self._method, batch, seeds.tolist())
        return estimates_of(rows, self._reader.terms, self._level)

    def _in_r(self, function: RFunction, batch: Batch, seeds: Words) -> list[Row]:
        shared = _replies.setdefault(batch, {})
        key = function.key, function.name_in_r, repr(self._options), self._timeout
        if key not in shared:
            settings = {"options": self._options, "level": self._level}
            data_sets = data_sets_for_r(batch)
            shared[key] = function.call_each("estimate", seeds, data_sets, settings, self._timeout)
        return [self._row_from_r(reply) for reply in shared[key]]

    def _row_from_r(self, reply: Reply) -> Row:
        self.traceback = self.traceback or reply.traceback
        if reply.failure:
            return Row({}, reply.failure)
        try:
            answer = self._reader.read(r_objects.as_mapping(reply.value, self._reader, self._level))
        except MalformedError as error:
            return Row({}, f"malformed result: {error}")
        return Row(answer, problem_with(answer), reply.warning)

    def _in_python(self, function: PythonFunction, batch: Batch, seeds: list[int]) -> list[Row]:
        with (
            function.ready() as self._function,
            warnings.catch_warnings(record=True) as self._caught,
        ):
            warnings.simplefilter("always")
            # Notices about a library's future say nothing about this data set.
            for category in DeprecationWarning, PendingDeprecationWarning, FutureWarning:
                warnings.simplefilter("ignore", category)
            if not function.is_batched:
                attempts = enumerate(zip(batch.frames(), seeds, strict=True), batch.first)
                return [self._call(frame, [at], [seed])[0] for at, (frame, seed) in attempts]
            rows: dict[int, Row] = {}
            for positions, part in batch.of_equal_size():
                numbers, own_seeds = (
                    (batch.first + positions).tolist(),
                    [seeds[p] for p in positions],
                )
                found = self._batched(part.columns(), numbers, own_seeds)
                rows.update(zip(numbers, found, strict=True))
            return [rows[number] for number in sorted(rows)]

    def _batched(
        self, columns: Mapping[str, Any], numbers: list[int], seeds: list[int]
    ) -> list[Row]:
        """Halve a batch that raises, warns or was fatal, until each note has its own replicate."""
        count = len(seeds)
        if count == 1 or self._excused.keys().isdisjoint(numbers):
            rows = self._call({name: data.copy() for name, data in columns.items()}, numbers, seeds)
            if len(rows) == count and (count == 1 or not rows[0].warning):
                return rows
        return [
            row
            for part in (slice(0, count // 2), slice(count // 2, count))
            for row in self._batched(
                {name: data[part] for name, data in columns.items()}, numbers[part], seeds[part]
            )
        ]

    def _call(self, data: Any, numbers: list[int], seeds: list[int]) -> list[Row]:
        """A row for each seed, or a single one if the call as a whole failed."""
        if reason := self._excused.get(numbers[0]):
            return [Row({}, reason)]
        options, is_batched = dict(self._options), self._method.is_batched
        if "rng" in self._method.defaults:
            generators = [np.random.default_rng(seed) for seed in seeds]
            options["rng"] = generators if is_batched else generators[0]
        seed_global_generators(seeds[0])
        self._caught.clear()
        self._announce(numbers[0], numbers[-1] - numbers[0] + 1)
        try:
            result = self._function(data, **options)
            if not isinstance(result, dict) and isinstance(result, Real):
                result = {self._reader.bare: result}
            mapping = python_objects.as_mapping(result, self._level)
            answer = self._reader.read(mapping, len(seeds) if is_batched else None)
        except MalformedError as error:
            return [Row({}, f"malformed result: {error}")]
        except (Exception, SystemExit) as error:
            self.traceback = self.traceback or _users_traceback(error)
            return [Row({}, describe_exception(error))]
        finally:
            self._announce(numbers[0], 0)
        warning = next((f"{w.category.__name__}: {w.message}" for w in self._caught), None)
        answers = [answer]
        if is_batched:
            columns = (values.tolist() for values in answer.values())
            answers = [dict(zip(answer, row, strict=True)) for row in zip(*columns, strict=True)]
        return [Row(answer, problem_with(answer), warning) for answer in answers]


def _users_traceback(error: BaseException) -> str:
    below_our_call = error.__traceback__.tb_next if error.__traceback__ else None
    return "".join(traceback.format_exception(type(error), error, below_our_call))
