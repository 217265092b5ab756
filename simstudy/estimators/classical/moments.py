"""Each group's size, mean and sum of squares."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import Failures, column
from simstudy.estimators.design import INTERCEPT, Design
from simstudy.estimators.groups import group_columns, group_failures, grouped
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import kernel, row_of, summing_kernel


class Moments(NamedTuple):
    """Each is (group, replicate), and zero for a group that a replicate does not have.

    A mean is held as ``origin + shift``, so that the values' leading digits cost it none.
    """

    size: Floats
    origin: Floats
    squares: Floats
    shift: Floats

    @property
    def mean(self) -> Floats:
        return self.origin + self.shift

    @property
    def difference(self) -> Floats:
        """Each mean minus the first group's."""
        return (self.origin - self.origin[0]) + (self.shift - self.shift[0])


def outcome_moments(design: Design) -> Moments:
    """Call it through ``design.shared``."""
    return moments(design, column(design, -1))


def two_samples(design: Design) -> tuple[Moments, Failures]:
    """`outcome_moments` of one or two groups, in one pass. Call it through ``design.shared``."""
    names, out = group_columns(design.model), np.empty((4, 2, design.replicates))
    labels = column(design, design.model.columns.index(names[0] if names else INTERCEPT))
    counts = np.empty(design.replicates, np.int64)
    _fill_two(column(design, -1), labels, design.counts, counts, out)
    failures = group_failures(design, counts) if names else {}
    failures["there are more than two groups, which anova compares"] = counts > 2
    return Moments(*out), failures


def moments(design: Design, values: Floats) -> Moments:
    groups = design.shared(grouped)
    out = np.zeros((4, max(groups.counts.max(), 2), design.replicates))
    _fill(values, groups.codes, groups.counts, design.counts, out)
    return Moments(*out)


def over_groups(values: Floats) -> Floats:
    """The sum in order, so that the empty groups of a batch do not change its rounding."""
    return values.cumsum(axis=0)[-1]


@kernel
def _fill(values: Floats, codes: Integers, counts: Integers, sizes: Integers, out: Floats) -> None:
    for replicate in range(len(sizes)):
        y, code, n = row_of(values, replicate), row_of(codes, replicate), sizes[replicate]
        for subject in range(n):
            out[0, code[subject], replicate] += 1
            out[1, code[subject], replicate] += y[subject]
        for group in range(counts[replicate]):
            out[1, group, replicate] /= out[0, group, replicate]
        for subject in range(n):
            deviation = y[subject] - out[1, code[subject], replicate]
            out[2, code[subject], replicate] += deviation * deviation
            out[3, code[subject], replicate] += deviation
        for group in range(counts[replicate]):
            total = out[3, group, replicate]
            out[3, group, replicate] = total / out[0, group, replicate]
            out[2, group, replicate] -= total * out[3, group, replicate]


@summing_kernel
def _fill_two(
    values: Floats, labels: Floats, sizes: Integers, counts: Integers, out: Floats
) -> None:
    """Deviations are from each group's first value, which keeps their squares from cancelling."""
    for replicate in range(len(sizes)):
        y, label, n = row_of(values, replicate), row_of(labels, replicate), sizes[replicate]
        other = 0
        while other < n - 1 and label[other] == label[0]:
            other += 1
        first, second = (other, 0) if label[other] < label[0] else (0, other)
        low, high, low_y, high_y = label[first], label[second], y[first], y[second]
        size = total = squares = low_total = low_squares = strays = 0.0
        for subject in range(n):
            is_high = label[subject] != low
            deviation = y[subject] - (high_y if is_high else low_y)
            above, below = (deviation if is_high else 0.0), (0.0 if is_high else deviation)
            size += 1.0 if is_high else 0.0
            total, squares = total + above, squares + above * above
            low_total, low_squares = low_total + below, low_squares + below * below
            strays += abs(label[subject] - high) if is_high else 0.0
        counts[replicate] = 1 + (size > 0) + (strays > 0) if math.isfinite(low + strays) else 0
        out[0, 0, replicate], out[0, 1, replicate] = n - size, size
        out[1, 0, replicate], out[3, 0, replicate] = low_y, low_total / (n - size)
        out[1, 1, replicate], out[3, 1, replicate] = high_y, total / max(size, 1.0)
        out[2, 0, replicate] = low_squares - low_total * low_total / (n - size)
        out[2, 1, replicate] = squares - total * total / max(size, 1.0)
