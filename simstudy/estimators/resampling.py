"""Refit a method on data sets whose subjects are drawn with replacement."""

from collections.abc import Callable, Iterator

import numpy as np

from simstudy.estimators.design import Design
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.jit import kernel
from simstudy.numerics.memory import keep_freed_memory
from simstudy.numerics.random import next_word, start_stream, stream_key, uniform

# Resamples are fitted in batches of about this many values, which stay in the processor's cache.
_BATCH_VALUES = 100_000


def over_resamples(
    design: Design, statistic: Callable[[Design], Floats], count: int, *, purpose: str
) -> Floats:
    """``statistic`` on ``count`` resamples of each replicate, as (replicate, value, resample).

    A resample depends only on its replicate's seed, its number and ``purpose``, so that all
    estimators of one data set see the same ones.
    """
    keep_freed_memory()
    values = np.concatenate([statistic(batch) for batch in _batches(design, count, purpose)])
    return np.ascontiguousarray(values.reshape(design.replicates, count, -1).swapaxes(1, 2))


def _batches(design: Design, count: int, purpose: str) -> Iterator[Design]:
    keys = design.seeds[:, None] ^ stream_key(purpose)
    shape = design.columns.shape[1:]
    total, step = design.replicates * count, max(1, _BATCH_VALUES // (shape[0] * shape[1]))
    for first in range(0, total, step):
        size = min(step, total - first)
        columns, seeds = np.empty((size, *shape)), np.empty(size, dtype=np.uint64)
        _draw(design.columns, keys, count, first, columns, seeds)
        yield Design(design.model, columns, seeds, design.level)


@kernel
def _draw(columns: Floats, keys: Words, count: int, first: int, out: Floats, seeds: Words) -> None:
    n = columns.shape[2]
    state = np.empty(4, dtype=np.uint64)
    subjects = np.empty(n, dtype=np.uint64)
    for row in range(len(out)):
        replicate, number = divmod(first + row, count)
        start_stream(state, keys[replicate], number)
        seeds[row] = next_word(state)
        for subject in range(n):
            subjects[subject] = int(uniform(state) * n)
        for column in range(columns.shape[1]):
            for subject in range(n):
                out[row, column, subject] = columns[replicate, column, subjects[subject]]
