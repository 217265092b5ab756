"""Calling a function in R or Python on each data set of a batch, or as a line of ``data``."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Batch, Tile
from simstudy.generation.own_process import data_sets_for_r
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.random import seeds as replicate_seeds
from simstudy.scenario.model import LineFunction
from simstudy.user_code.calls import Monitor, call_python
from simstudy.user_code.function import MalformedError, Reply, UserFunction
from simstudy.user_code.python.function import PythonFunction
from simstudy.user_code.r.function import RFunction

Use = Callable[[Any, Any, Sequence[int]], Sequence[Any]]
"""A function from a result, its data and their positions, to a value for each data set."""


def call_on_each(
    function: PythonFunction,
    arguments: Mapping[str, Any],
    batch: Batch,
    use: Use,
    numbers: Sequence[int],
    seeds: Words,
    monitor: Monitor,
) -> list[Reply]:
    """A reply for each data set. A batched function gets those of one size together."""
    batches: list[Sequence[int]]
    if function.is_batched:
        columns, sizes = batch.columns(), batch.rows.sizes
        batches = [positions.tolist() for positions, _ in batch.of_equal_size()]

        def data_at(positions: Sequence[int]) -> Any:
            size = None if sizes is None else sizes[positions[0]]
            return {name: values[positions, :size] for name, values in columns.items()}

    else:
        frames, batches = batch.frames(), [[at] for at in range(batch.count)]

        def data_at(positions: Sequence[int]) -> Any:
            return frames[positions[0]]

    def work(loaded: Callable[..., Any], positions: Sequence[int], options: Any) -> Sequence[Any]:
        return use(loaded(data := data_at(positions), **options), data, positions)

    return call_python(function, arguments, work, batches, numbers, seeds.tolist(), monitor)


def row_values(
    function: UserFunction,
    arguments: Mapping[str, Any],
    batch: Batch,
    numbers: Sequence[int],
    seeds: Words,
    monitor: Monitor,
) -> tuple[Floats, list[Reply]]:
    """The value that it gives each row, as (replicate, row), and what it said of each call.

    One number stands for all the rows. The values are missing where the call failed.
    """
    if isinstance(function, RFunction):
        settings = {"options": arguments, "wanted": "column"}
        data_sets = data_sets_for_r(batch)
        replies = function.call_each("estimate", seeds, data_sets, settings, monitor.timeout)
    else:
        assert isinstance(function, PythonFunction)

        def use(result: Any, data: Any, positions: Sequence[int]) -> Sequence[Any]:
            values = _numbers(result, data)
            if function.is_batched and values.shape[:1] != (len(positions),):
                raise MalformedError("it must have a row for each replicate")
            return list(values) if function.is_batched else [values]

        replies = call_on_each(function, arguments, batch, use, numbers, seeds, monitor)
    values = np.zeros((batch.count, batch.rows.length))
    sizes = [batch.rows.length] * batch.count if batch.sizes is None else batch.sizes.tolist()
    for at, (reply, size) in enumerate(zip(replies, sizes, strict=True)):
        if not reply.failure and np.size(reply.value) not in (1, size):
            given = f"it has {np.size(reply.value):,} values for {size:,} rows"
            replies[at] = reply = Reply(None, f"malformed result: {given}")
        values[at, :size] = np.nan if reply.failure else np.ravel(reply.value)
    values[np.isnan(values)] = np.nan  # R's NA is a NaN that signals.
    monitor.note(replies)
    return values, replies


ISOLATED: ContextVar[Callable[[Callable[[], Any]], Any] | None] = ContextVar("run", default=None)
"""A function that makes a call in a subprocess, while a study is checked outside its workers."""


def line_values(
    line: LineFunction,
    arguments: Mapping[str, Any],
    categories: Mapping[str, tuple[Any, ...]],
    key: Words,
    tile: Tile,
) -> Floats:
    """The (replicate, row) values of a line ``{function: ...}``, whose stream is ``key``."""
    function, first, shape = line.loaded, tile.streams.first, (tile.count, tile.length)
    assert function is not None
    variables = {name: tile.variables[name] for name in line.inputs}
    variables = variables or {"subject": np.broadcast_to(np.arange(1.0, tile.length + 1), shape)}
    labels = {name: categories[name] for name in variables if name in categories}
    batch = Batch(first, tile.count, variables, labels, sizes=tile.sizes)
    numbers, seeds = range(first, first + tile.count), replicate_seeds(key, first, tile.count)
    call = partial(row_values, function, arguments, batch, numbers, seeds, Monitor())
    isolated = isinstance(function, PythonFunction) and ISOLATED.get()  # R has its own process.
    values, replies = isolated(call) if isolated else call()
    for number, reply in zip(numbers, replies, strict=True):
        if reply.failure:
            raise InputError(f"replicate {number}: {function.name} failed: {reply.failure}")
        if reply.warning:
            warnings.warn(f"{function.name}: {reply.warning}", stacklevel=2)
    return values


def _numbers(result: Any, data: Any) -> Floats:
    """A result as numbers. A Series goes by its index, as pandas would assign it to a column."""
    if hasattr(result, "reindex") and hasattr(data, "index") and result.index.is_unique:
        is_of_rows = result.index.isin(data.index).all()
        result = result.reindex(data.index.sort_values()) if is_of_rows else result
    try:
        if result is None or isinstance(result, str):
            raise TypeError
        return np.asarray(result, dtype=float)
    except (TypeError, ValueError):
        raise MalformedError(f"it is not numbers but {type(result).__name__}") from None
