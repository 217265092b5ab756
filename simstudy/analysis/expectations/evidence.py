"""Confidence limits for a measure, or for the gap between two, at any error rate.

A file's false-alarm rate is shared among its comparisons, so limits lie far out in the tails,
where a normal approximation is poor. Proportions get exact limits. Other measures get Student's,
with the degrees of freedom of their MCSE, and widened on the side of their skew.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import product

import numpy as np

from simstudy.analysis.measures.paired import Influence, Influences
from simstudy.analysis.measures.sample import Sample, resized
from simstudy.analysis.significance import degrees_of_freedom
from simstudy.analysis.statistics.moments import Series
from simstudy.analysis.statistics.order_statistics import order_statistics
from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.scenario.measure_names import Measure

Limits = Callable[[float], tuple[float, float]]
"""From the chance that either limit may be wrong, to the lower and the upper limit."""

_RISE_WITH_OUTLIERS = ("sd", "mse", "rmse")
_LEAST = {"positive": 0.0, "percent": -100.0}
_LARGEST_EXPONENT = 700


class Measured:
    """One estimator's measures in one cell."""

    def __init__(self, influences: Influences) -> None:
        self.influences, self.values = influences, influences.measures

    def describe(self, name: str) -> Measure:
        return describe_measure(name, self.influences.expressions.definitions)

    def is_unstable(self, name: str) -> bool:
        return any(self.values[flag] for flag in self.describe(name).flags)

    def floor(self, name: str) -> Influence:
        """A measure that is no larger, and that a few replicates do not dominate.

        One wild estimate makes an RMSE twice its MCSE however large it is, which would hide that
        it is large. Clipping the largest errors can only lower it.
        """
        tamed = name in _RISE_WITH_OUTLIERS and self.is_unstable(name)
        return (self._clipped if tamed else self.influences)[name]

    @cached_property
    def _clipped(self) -> Influences:
        chunks, count = self.influences.chunks, self.influences.count("mean")

        def sizes() -> Iterator[Series]:
            return ({"size": np.abs(e)} for each in chunks() if (e := each.errors()) is not None)

        rank = math.floor((1 - 1 / math.sqrt(count)) * (count - 1))
        cap = order_statistics(sizes, {"size": count}, {"size": [rank]})["size"][rank]

        def clipped(sample: Sample) -> Sample:
            errors = sample.errors()
            estimate = None if errors is None else sample.origin + np.clip(errors, -cap, cap)
            return Sample(estimate, truth=sample.truth, status=sample.status)

        return Influences(lambda: map(clipped, chunks()), wanted=_RISE_WITH_OUTLIERS)


def own_limits(measured: Measured, name: str, *, absolute: bool = False) -> Limits:
    """For one measure, or for its size."""
    count = measured.influences.count(name)
    kind, value = measured.describe(name).kind, measured.values.get(name, math.nan)
    if kind == "proportion" and count:
        return partial(exact_limits, round(value * count), count)
    if name == "median_ci_length" and value == math.inf:
        unbounded = own_limits(measured, "unbounded_rate")
        return lambda tail: (math.inf if unbounded(tail)[0] > 0.5 else 0.0, math.inf)
    influence, tamed = measured.influences[name], measured.floor(name)
    plain = _student(influence, count)
    floor = plain if tamed is influence else _student(tamed, count)

    def limits(tail: float) -> tuple[float, float]:
        low, high = floor(tail)[0], plain(tail)[1]
        if kind in _LEAST and 0 < (size := value - _LEAST[kind]) < math.inf:
            # A spread or a ratio that came out low has too low an MCSE; its logarithm does not.
            high = value + size * math.expm1(min((high - value) / size, _LARGEST_EXPONENT))
        return max(low, _LEAST.get(kind, -math.inf)), high

    def folded(tail: float) -> tuple[float, float]:
        low, high = limits(tail / 2)
        return max(low, -high, 0), max(-low, high)

    return folded if absolute else limits


def gap_limits(first: Measured, second: Measured, name: str, *, absolute: bool = False) -> Limits:
    """For the first's measure minus the second's, paired by replicate."""
    count = min(first.influences.count(name), second.influences.count(name))
    one, other = first.influences[name], second.influences[name]
    kind = first.describe(name).kind
    if kind == "proportion" and count:
        return _newcombe(own_limits(first, name), own_limits(second, name), one, other, count)
    if math.inf in (one.value, other.value):
        return _unpaired(own_limits(first, name), own_limits(second, name))
    if absolute and kind != "positive":
        return _sizes_gap(one, other, count)
    lower = _student(first.floor(name) - other, count)
    upper = _student(one - second.floor(name), count)
    return lambda tail: (lower(tail)[0], upper(tail)[1])


def exact_limits(successes: float, trials: float, tail: float) -> tuple[float, float]:
    """Clopper and Pearson's limits: each is wrong with a chance of at most ``tail``."""
    from scipy.special import betaincinv

    failures = trials - successes
    low = betaincinv(successes, failures + 1, tail) if successes > 0 else 0.0
    high = 1 - betaincinv(failures, successes + 1, tail) if failures > 0 else 1.0
    return float(low), float(high)


def _student(influence: Influence, count: int) -> Limits:
    from scipy.special import stdtrit

    value, mcse = influence.value, influence.mcse
    if math.isinf(value):
        return lambda tail: (value, value)
    if count < 2 or not math.isfinite(value + mcse):
        return lambda tail: (-math.inf, math.inf)
    degrees = min(degrees_of_freedom(influence.terms, count), influence.degrees)
    shares = influence.terms / (mcse or 1.0)
    skew = float(np.square(shares) @ shares)

    def limits(tail: float) -> tuple[float, float]:
        reach = -stdtrit(degrees, tail)
        lean = skew * (2 * reach**2 + 1) / 6  # Cornish and Fisher's term, for a studentised mean.
        return value - mcse * (reach + max(-lean, 0)), value + mcse * (reach + max(lean, 0))

    return limits


def _unpaired(first: Limits, second: Limits) -> Limits:
    """For an infinite length, which has no error to pair. NaN if both may be infinite."""

    def limits(tail: float) -> tuple[float, float]:
        (low, high), (other_low, other_high) = first(tail / 2), second(tail / 2)
        return float(low) - float(other_high), float(high) - float(other_low)

    return limits


def _sizes_gap(one: Influence, other: Influence, count: int) -> Limits:
    """|a| − |b| is the most over ± of the least over ± of ±a ± b, and also the reverse."""
    pairs = product((one, -one), (other, -other))
    gaps = [_student(own - rival, count) for own, rival in pairs]

    def limits(tail: float) -> tuple[float, float]:
        low, high = np.reshape([gap(tail / 2) for gap in gaps], (2, 2, 2)).transpose(2, 0, 1)
        return float(low.min(axis=1).max()), float(high.max(axis=0).min())

    return limits


def _newcombe(
    first: Limits, second: Limits, one: Influence, other: Influence, count: int
) -> Limits:
    """Newcombe's (1998) limits for paired proportions, from each one's own limits."""
    p, q, scale = one.value, other.value, one.mcse * other.mcse
    # One replicate's worth is taken off, so that full agreement is not taken as certain.
    shared = float(np.sum(one.terms * resized(other.terms, len(one.terms), 0.0)))
    shared = min(shared, max(shared - 1 / count**2, 0))
    correlation = shared / scale if scale else 0.0

    def reach(own: float, rival: float) -> float:
        return math.sqrt(max(own * own + rival * rival - 2 * correlation * own * rival, 0))

    def limits(tail: float) -> tuple[float, float]:
        (p_low, p_high), (q_low, q_high) = first(tail), second(tail)
        return p - q - reach(p - p_low, q_high - q), p - q + reach(p_high - p, q - q_low)

    return limits
