"""Each group's size, mean and sum of squares."""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import column
from simstudy.estimators.design import Design
from simstudy.estimators.groups import grouped
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import row_of, summing_kernel

# Up to this many groups, a vectorised pass for each beats one pass that scatters.
_FEW_GROUPS = 6


class Moments(NamedTuple):
    """Each is (group, replicate), and zero for a group that a replicate does not have."""

    size: Floats
    mean: Floats
    squares: Floats


def outcome_moments(design: Design) -> Moments:
    """Call it through ``design.shared``."""
    return moments(design, column(design, -1))


def moments(design: Design, values: Floats) -> Moments:
    groups = design.shared(grouped)
    out = np.zeros((3, max(groups.counts.max(), 2), design.replicates))
    _fill(values, groups.codes, groups.counts, design.counts, out)
    return Moments(*out)


def over_groups(values: Floats) -> Floats:
    """The sum in order, so that the empty groups of a batch do not change its rounding."""
    return values.cumsum(axis=0)[-1]


@summing_kernel
def _fill(values: Floats, codes: Integers, counts: Integers, sizes: Integers, out: Floats) -> None:
    for replicate in range(len(sizes)):
        y, code, n = row_of(values, replicate), row_of(codes, replicate), sizes[replicate]
        if counts[replicate] <= _FEW_GROUPS:
            for group in range(counts[replicate]):
                size = total = squares = 0.0
                for subject in range(n):
                    value, is_member = y[subject], code[subject] == group
                    size += 1.0 if is_member else 0.0
                    total += value if is_member else 0.0
                mean = total / size
                for subject in range(n):
                    deviation = y[subject] - mean
                    squares += deviation * deviation if code[subject] == group else 0.0
                out[0, group, replicate], out[1, group, replicate] = size, mean
                out[2, group, replicate] = squares
            continue
        for subject in range(n):
            out[0, code[subject], replicate] += 1
            out[1, code[subject], replicate] += y[subject]
        for group in range(counts[replicate]):
            out[1, group, replicate] /= out[0, group, replicate]
        for subject in range(n):
            deviation = y[subject] - out[1, code[subject], replicate]
            out[2, code[subject], replicate] += deviation * deviation
