"""Hodges and Lehmann's estimate of a shift, and the interval that inverts Wilcoxon's test.

Both are order statistics of the differences between the groups. For one sample they are those of
the means of all pairs, each of which is a difference between a half and minus a half.
"""

import math

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import batch_kernel, helper_kernel


def ordered_differences(
    values: Floats, is_first: Booleans | None, is_second: Booleans, ranks: Integers
) -> Floats:
    """The differences of these ranks, from 1, each row for one replicate. ±inf beyond their range.

    ``is_first`` is None for one sample.
    """
    second = np.sort(np.where(is_second, values, np.inf), axis=1)
    sizes = np.column_stack(
        [(is_second if is_first is None else is_first).sum(1), is_second.sum(1)]
    )
    if is_first is None:
        first, second = np.sort(np.where(is_second, -values / 2, np.inf), axis=1), second / 2
    else:
        first = np.sort(np.where(is_first, values, np.inf), axis=1)
    out = np.empty(ranks.shape)
    _select_each(first, second, sizes, is_first is None, ranks, out)
    return out


@batch_kernel
def _select_each(
    first: Floats, second: Floats, sizes: Integers, is_paired: bool, ranks: Integers, out: Floats
) -> None:
    for r in range(len(ranks)):
        a, b = first[r, : sizes[r, 0]], second[r, : sizes[r, 1]]
        count = len(b) * (len(b) + 1) // 2 if is_paired else len(a) * len(b)
        for at in range(ranks.shape[1]):
            rank = ranks[r, at]
            if 1 <= rank <= count:
                out[r, at] = _select(a, b, is_paired, rank)
            else:
                out[r, at] = math.inf if rank > count else -math.inf


@helper_kernel
def _select(first: Floats, second: Floats, is_paired: bool, rank: int) -> float:
    """By bisection, with each count made in one pass, so that the differences are never listed."""
    low, high = second[0] - first[-1], second[-1] - first[0]
    while low < high < math.inf:
        middle = low / 2 + high / 2
        middle = middle if low <= middle < high else low
        count, j, below, above = 0, 0, low, high
        for i in range(len(first)):
            while j < len(second) and second[j] - first[i] <= middle:
                j += 1
            # For one sample, row i starts at its own subject, so that each pair counts once.
            count += max(j - (len(first) - 1 - i), 0) if is_paired else j
            below = max(below, second[j - 1] - first[i]) if j else below
            above = min(above, second[j] - first[i]) if j < len(second) else above
        low, high = (low, below) if count >= rank else (above, high)
    return low
