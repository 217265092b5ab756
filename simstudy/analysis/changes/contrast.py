"""Two samples of one estimator, measure by measure."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from simstudy.analysis.measures.paired import Influence, Influences
from simstudy.analysis.measures.sample import Sample
from simstudy.analysis.significance import (
    degrees_of_freedom,
    fisher_test,
    sign_test,
    standardised,
    t_test,
)
from simstudy.numerics.arrays import Floats
from simstudy.scenario.measure_names import MEASURES, Measure

# Another BLAS or compiler moves results by far less than this share of their size.
_ROUNDING = 1e-9
_LENGTHS = ("ci_length", "median_ci_length")
_SURE = 5
"""Standard errors beyond which a rank correlation is no accident."""
_MOST_RANKED = 8192


class Gap(NamedTuple):
    """New against old. ``p_value`` is None if they are identical."""

    old: float
    new: float
    mcse: float
    p_value: float | None


class Contrast:
    """``paired`` means that position i of both samples is the same data set."""

    def __init__(self, old: Influences, new: Influences, paired: bool) -> None:
        self.old, self.new, self.paired = old, new, paired
        self.size = (
            max(old.replicates, new.replicates) if paired else old.replicates + new.replicates
        )

    def gaps(self, measures: Sequence[Measure]) -> Iterator[tuple[str, Gap]]:
        """For those measures that either sample has."""
        names = [measure.name for measure in measures]
        old, new = self.old.of(names), self.new.of(names)
        for measure, name in zip(measures, names, strict=True):
            counts = self.old.count(name), self.new.count(name)
            if any(counts):
                yield name, self._gap(measure, old[name], new[name], counts)

    def _gap(
        self, measure: Measure, old: Influence, new: Influence, counts: tuple[int, int]
    ) -> Gap:
        values = old.value, new.value
        if not all(map(math.isfinite, values)):
            return Gap(*values, math.nan, self._not_finite_test(measure.name, *values))
        if not self.paired:
            terms = np.concatenate([new.terms, old.terms])
        else:
            terms = new.terms - old.terms if len(new.terms) == len(old.terms) else (new - old).terms
        change, mcse, own = new.value - old.value, math.sqrt(terms @ terms), old.mcse
        spread = own * math.sqrt(counts[0]) if math.isfinite(own) else 0.0
        if abs(change) <= (rounding := _ROUNDING * max(abs(old.value), spread)):
            return Gap(*values, mcse, 1.0 if mcse > rounding else None)
        if measure.kind == "proportion":
            return Gap(*values, mcse, self._exact_test(values, counts, mcse))
        mcse = math.hypot(mcse, old.floor, new.floor)
        if self.paired and old.degrees < math.inf:
            # A quantile also moves, by a few gaps between neighbours, when no value crosses it.
            mcse = math.hypot(mcse, 6 * own * old.degrees**-0.75)
        degrees = min(degrees_of_freedom(terms, self.size), min(counts) - 1)
        p_value = t_test(standardised(change, mcse), degrees)
        return Gap(*values, mcse, 1.0 if math.isnan(p_value) else p_value)

    def _not_finite_test(self, name: str, old: float, new: float) -> float | None:
        if old == new:
            return None
        if name in _LENGTHS and not math.isnan(old + new):
            # One unbounded set makes a mean length infinite, and may well be chance.
            ((_, unbounded),) = self.gaps([MEASURES["unbounded_rate"]])
            return unbounded.p_value or 0.0
        return 0.0

    def _exact_test(
        self, shares: tuple[float, float], counts: tuple[int, int], mcse: float
    ) -> float:
        """For a proportion, whose MCSE misleads where events are few."""
        if not self.paired:
            old, new = (round(share * n) for share, n in zip(shares, counts, strict=True))
            return fisher_test(old, counts[0], new, counts[1])
        # The pairs that disagree follow from the change and from its paired MCSE.
        count = min(counts)
        net = abs(shares[1] - shares[0]) * count
        disagree = max(round((mcse * count) ** 2 + net * net / count), round(net))
        fewer = round((disagree - net) / 2)
        return sign_test(fewer, disagree - fewer)


def move_together(old: Sample, new: Sample) -> bool:
    """Whether the first results show, replicate by replicate, that they share their data sets.

    Files sorted by their results also line up, so the order must look random too.
    """
    first, second = old.estimate, new.estimate
    if first is None or second is None:
        first, second = old.p_value, new.p_value
    if first is None or second is None:
        return False
    count = min(len(first), len(second), _MOST_RANKED)
    first, second = first[:count], second[:count]
    if np.array_equal(first, second, equal_nan=True):
        return True
    both = np.isfinite(first) & np.isfinite(second)
    first, second = (_centred_ranks(each[both]) for each in (first, second))
    return _rank_z(first, second) > _SURE and _rank_z(first[1:], first[:-1]) < _SURE


def _centred_ranks(values: Floats) -> Floats:
    order = np.argsort(values)
    ordered, ranks = values[order], np.empty(len(values))
    ranks[order] = np.searchsorted(ordered, ordered)
    return ranks - ranks.sum() / max(len(ranks), 1)


def _rank_z(first: Floats, second: Floats) -> float:
    spread = math.sqrt((first @ first) * (second @ second))
    return float(first @ second / spread * math.sqrt(len(first) - 1)) if spread else 0.0
