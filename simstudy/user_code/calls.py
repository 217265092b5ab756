"""Calling a user's function for many data sets. Whatever goes wrong marks that one alone."""

import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.user_code.function import (
    MalformedError,
    Reply,
    describe_exception,
    seed_global_generators,
)
from simstudy.user_code.python.function import PythonFunction

Work = Callable[[Callable[..., Any], Sequence[int], dict[str, Any]], Sequence[Any]]
"""Calls the function for the data sets at these positions, and gives a value for each."""


def _unannounced(first: int, count: int) -> None:
    """The default for `Monitor.announce`. A lambda could not be pickled."""


@dataclass(eq=False)
class Monitor:
    """The time limit, earlier crashes and progress reports of one estimator's calls.

    Attributes
    ----------
    timeout
        The seconds that a call may last.
    excused
        By replicate, why an earlier attempt ended its process.
    announce
        A callback, given the first replicate and their count before a call, and 0 after it.
    traceback
        The traceback of the first error.
    """

    timeout: float | None = None
    excused: Mapping[int, str] = field(default_factory=dict)
    announce: Callable[[int, int], None] = _unannounced
    traceback: str | None = None

    def note(self, replies: Sequence[Reply]) -> None:
        self.traceback = self.traceback or next(filter(None, (x.traceback for x in replies)), None)


def call_python(
    function: PythonFunction,
    arguments: Mapping[str, Any],
    work: Work,
    batches: Sequence[Sequence[int]],
    numbers: Sequence[int],
    seeds: Sequence[int],
    monitor: Monitor,
) -> list[Reply]:
    """A reply for each data set, from a call for each of ``batches`` of their positions.

    ``numbers`` are the replicates from which the data sets come. A batch that raises, warns or
    was fatal is halved, until each note has its own data set.
    """
    replies: dict[int, Reply] = {}

    def call(positions: Sequence[int]) -> list[Reply]:
        first, last = numbers[positions[0]], numbers[positions[-1]]
        if reason := monitor.excused.get(first):
            return [Reply(None, reason)]
        options = dict(arguments)
        if "rng" in function.defaults:
            generators = [np.random.default_rng(seeds[at]) for at in positions]
            options["rng"] = generators if function.is_batched else generators[0]
        seed_global_generators(seeds[positions[0]])
        caught.clear()
        monitor.announce(first, max(last - first + 1, len(positions)))
        try:
            values = work(loaded, positions, options)
        except MalformedError as error:
            return [Reply(None, f"malformed result: {error}")]
        except (Exception, SystemExit) as error:
            return [Reply(None, describe_exception(error), traceback=_users_traceback(error))]
        finally:
            monitor.announce(first, 0)
        warning = next((f"{w.category.__name__}: {w.message}" for w in caught), None)
        return [Reply(value, warning=warning) for value in values]

    def halving(positions: Sequence[int]) -> None:
        count = len(positions)
        if count == 1 or monitor.excused.keys().isdisjoint(numbers[at] for at in positions):
            found = call(positions)
            if len(found) == count and (count == 1 or not found[0].warning):
                replies.update(zip(positions, found, strict=True))
                return
        halving(positions[: count // 2])
        halving(positions[count // 2 :])

    with function.ready() as loaded, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # Notices about a library's future say nothing about this data set.
        for category in DeprecationWarning, PendingDeprecationWarning, FutureWarning:
            warnings.simplefilter("ignore", category)
        for positions in batches:
            halving(positions)
    return [replies[at] for at in range(len(seeds))]


def _users_traceback(error: BaseException) -> str:
    """An error's traceback, without the frames of `call_python` and its work."""
    frames = error.__traceback__
    for _ in range(2):
        frames = frames and frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))
