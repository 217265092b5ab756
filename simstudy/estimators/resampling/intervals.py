"""Bootstrap intervals, each with the p-value of the test that rejects where it excludes zero.

``ordered`` is (replicate, term, resample), sorted, with any NaN last; ``counts`` says how many
are not NaN. The quantile at p is the (B + 1)p-th of B values, interpolated between neighbours.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from simstudy.numerics.arrays import Floats, Integers


class Interval(NamedTuple):
    lower: Floats
    upper: Floats
    p_value: Floats


def percentile(ordered: Floats, counts: Integers, level: float, null: Floats) -> Interval:
    below, above = _tails(ordered, counts, null)
    return Interval(
        _quantile(ordered, counts, (1 - level) / 2),
        _quantile(ordered, counts, (1 + level) / 2),
        _two_sided(below, above),
    )


def pivotal(
    ordered: Floats, counts: Integers, level: float, estimate: Floats, scale: Floats | float
) -> Interval:
    """The basic and studentised intervals, from draws of (resampled − estimate) / scale."""
    observed = np.where(estimate == 0, 0.0, estimate / scale)
    low, high, p_value = percentile(ordered, counts, level, observed)
    return Interval(estimate - high * scale, estimate - low * scale, p_value)


def bca(
    ordered: Floats, counts: Integers, level: float, estimate: Floats, acceleration: Floats
) -> Interval:
    """Efron's (1987) bias-corrected and accelerated interval. Ties with the estimate count half."""
    less = (ordered < estimate[..., None]).sum(axis=2) + (ordered <= estimate[..., None]).sum(
        axis=2
    )
    bias = ndtri(less / (2 * counts))
    bias = np.where(np.isfinite(bias), bias, np.nan)

    def limit(probability: float) -> Floats:
        z = bias + ndtri(probability)
        moved = ndtr(bias + z / np.maximum(1 - acceleration * z, 0))
        return _quantile(ordered, counts, np.nan_to_num(moved)) + 0 * moved

    def nominal(share: Floats) -> Floats:
        """The normal deviate whose limit is the quantile at ``share``."""
        z = ndtri(share) - bias
        return np.where(np.isinf(z), z, z / np.maximum(1 + acceleration * z, 0)) - bias

    below, above = _tails(ordered, counts, 0 * estimate)
    p_value = _two_sided(ndtr(nominal(below)), ndtr(-nominal(1 - above)))
    return Interval(limit((1 - level) / 2), limit((1 + level) / 2), p_value)


def acceleration(jackknife: Floats, bounds: Integers) -> Floats:
    """From the estimates without each unit, which come in blocks with these ``bounds``."""
    is_known = np.isfinite(jackknife)
    jackknife = np.where(is_known, jackknife - np.fmin.reduce(jackknife, 2, keepdims=True), 0.0)
    units = np.arange(jackknife.shape[2])
    blocks = np.array([own[1:-1].searchsorted(units, side="right") for own in bounds])[:, None]

    def by_block(values: Floats) -> Floats:
        running = np.pad(values.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        totals = np.diff(np.take_along_axis(running, bounds[:, None], axis=2), axis=2)
        return np.take_along_axis(totals, blocks, axis=2)

    sizes = by_block(is_known * 1.0)
    influence = np.where(is_known, (by_block(jackknife) / sizes - jackknife) * (1 - 1 / sizes), 0)
    squares, cubes = ((influence**power).cumsum(axis=2)[..., -1] for power in (2, 3))
    return np.where(squares > 0, cubes / (6 * squares**1.5), 0.0)


def _quantile(ordered: Floats, counts: Integers, probability: Floats | float) -> Floats:
    last = np.maximum(counts - 1, 0)
    rank = np.clip((counts + 1) * probability - 1, 0, last)
    below = rank.astype(np.int64)
    low, high = _at(ordered, below), _at(ordered, np.minimum(below + 1, last))
    return low + (rank - below) * (high - low)


def _tails(ordered: Floats, counts: Integers, value: Floats) -> tuple[Floats, Floats]:
    """The greatest p whose quantile is not above ``value``, and 1 − the least that is not below.

    Neither is less than 1/(B + 1), which is as far as B resamples can tell.
    """

    def share(rank: Integers) -> Floats:
        low, high = (_at(ordered, np.clip(at, 0, ordered.shape[2] - 1)) for at in (rank - 1, rank))
        between = (rank + (value - low) / (high - low)) / (counts + 1)
        return np.where(rank == 0, 0.0, np.where(rank >= counts, 1.0, between))

    at_most, less = ((test(ordered, value[..., None])).sum(2) for test in (np.less_equal, np.less))
    least = 1 / (counts + 1)
    return np.maximum(share(at_most), least), np.maximum(1 - share(less), least)


def _at(ordered: Floats, index: Integers) -> Floats:
    return np.take_along_axis(ordered, index[:, :, None], axis=2)[:, :, 0]


def _two_sided(below: Floats, above: Floats) -> Floats:
    return np.minimum(2 * np.minimum(below, above), 1)
