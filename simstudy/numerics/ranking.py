"""Numbering the distinct values of each data set: its groups, its tied ranks or its times."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats, Integers, for_kernels
from simstudy.numerics.jit import batch_kernel

_UNRANKED = -1
_SPARSEST = 4


class Ranks(NamedTuple):
    """Dense ranks. ``codes`` is (replicate, row): 0 for the least value, 1 for the next, and so on.

    ``counts`` is each replicate's number of distinct values, and 0 if one is not finite. Its
    codes are then 0, as are those of the padding.
    """

    codes: Integers
    counts: Integers


def dense_ranks(values: Floats, sizes: Integers | None = None) -> Ranks:
    """Rank the first ``sizes`` values of each row. Small whole numbers need no sorting."""
    values = for_kernels(values)
    if sizes is None:
        sizes = np.full(len(values), values.shape[1])
    codes, counts = np.zeros(values.shape, np.int64), np.empty(len(values), np.int64)
    _rank_whole_numbers(values, sizes, np.empty(_SPARSEST * values.shape[1], int), codes, counts)
    if (counts == _UNRANKED).any():
        _rank_in_order(values, sizes, np.argsort(values, axis=1), codes, counts)
    return Ranks(codes, counts)


@batch_kernel
def _rank_whole_numbers(
    values: Floats, sizes: Integers, table: Integers, codes: Integers, counts: Integers
) -> None:
    for replicate in range(len(values)):
        row, n = values[replicate], sizes[replicate]
        low, high, is_whole = math.inf, -math.inf, True
        for subject in range(n):
            value = row[subject]
            if value != np.floor(value):
                is_whole = False
                break
            low, high = value if value < low else low, value if value > high else high
        counts[replicate] = _UNRANKED
        if not (is_whole and 0 <= high - low < len(table)):
            continue
        span, count = int(high - low) + 1, 0
        for place in range(span):
            table[place] = 0
        for subject in range(n):
            table[np.uint64(int(row[subject] - low))] = 1
        for place in range(span):
            table[place], count = count, count + table[place]
        for subject in range(n):
            codes[replicate, subject] = table[np.uint64(int(row[subject] - low))]
        counts[replicate] = count


@batch_kernel
def _rank_in_order(
    values: Floats, sizes: Integers, order: Integers, codes: Integers, counts: Integers
) -> None:
    for replicate in range(len(values)):
        if counts[replicate] != _UNRANKED:
            continue
        count, last, is_finite = 0, math.nan, True
        for subject in order[replicate]:
            if subject < sizes[replicate]:
                value = values[replicate, subject]
                count, last = count + (value != last), value
                is_finite &= math.isfinite(value)
                codes[replicate, subject] = count - 1
        counts[replicate] = count if is_finite else 0
        if not is_finite:
            for subject in range(sizes[replicate]):
                codes[replicate, subject] = 0
