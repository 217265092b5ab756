"""Two samples of one estimator, measure by measure."""

import math
from typing import NamedTuple

import numpy as np

from simstudy.analysis.significance import (
    degrees_of_freedom,
    fisher_test,
    sign_test,
    standardised,
    t_test,
)
from simstudy.analysis.summary.measures import MEDIANS, PROPORTIONS
from simstudy.analysis.summary.paired import Influences
from simstudy.analysis.summary.sample import Sample, resized
from simstudy.analysis.summary.series import plain_series
from simstudy.numerics.arrays import Floats

# Another BLAS or compiler moves results by far less than this share of their size.
_ROUNDING = 1e-9
_QUANTILE_MEASURES = (*MEDIANS, "interdecile_range")
_LENGTHS = ("ci_length", "median_ci_length")
_SURE = 5
"""Standard errors beyond which a rank correlation is no accident."""


class Gap(NamedTuple):
    """New against old. ``p_value`` is None if they are identical."""

    old: float
    new: float
    mcse: float
    p_value: float | None


class Contrast:
    """``paired`` means that position i of both samples is the same data set."""

    def __init__(self, old: Sample, new: Sample, levels: tuple[float, float], paired: bool) -> None:
        self.paired = paired
        self._samples = list(zip((old, new), levels, strict=True))
        self._old, self._new = (Influences(each, level=level) for each, level in self._samples)
        self.diagnostics = [name for name in old.diagnostics if name in new.diagnostics]

    def gap(self, name: str) -> Gap | None:
        """None if neither sample has this measure."""
        old, new = self._old[name], self._new[name]
        values = float(old.value), float(new.value)
        counts = self._old.count(name), self._new.count(name)
        if not any(counts):
            return None
        if not all(map(math.isfinite, values)):
            return Gap(*values, math.nan, self._not_finite_test(name, *values))
        if self.paired:
            length = max(len(old.terms), len(new.terms))
            terms = resized(new.terms, length, 0.0) - resized(old.terms, length, 0.0)
        else:
            terms = np.concatenate([new.terms, old.terms])
        change, mcse = values[1] - values[0], float(np.linalg.norm(terms))
        own = float(np.linalg.norm(old.terms))
        rounding = _ROUNDING * max(abs(values[0]), own * math.sqrt(counts[0]))
        if abs(change) <= rounding:
            return Gap(*values, mcse, 1.0 if mcse > rounding else None)
        if self.paired and name in _QUANTILE_MEASURES:
            # A quantile also moves, by a few gaps between neighbours, when no value crosses it.
            mcse = math.hypot(mcse, 6 * own / math.sqrt(counts[0]))
        if (p_value := self._exact_test(name)) is None:
            degrees = min(degrees_of_freedom(terms, len(terms)), min(counts) - 1)
            p_value = t_test(standardised(change, mcse), degrees)
        return Gap(*values, mcse, 1.0 if math.isnan(p_value) else p_value)

    def _not_finite_test(self, name: str, old: float, new: float) -> float | None:
        if old == new:
            return None
        if name in _LENGTHS and not math.isnan(old + new):
            # One unbounded set makes a mean length infinite, and may well be chance.
            return self._exact_test("unbounded_rate") or 0.0
        return 0.0

    def _exact_test(self, name: str) -> float | None:
        """For a proportion, whose MCSE misleads where events are few."""
        if name not in PROPORTIONS:
            return None
        with np.errstate(all="ignore"):
            events = [plain_series(*sample).get(PROPORTIONS[name]) for sample in self._samples]
        if events[0] is None or events[1] is None:
            return None
        old, new = (np.asarray(each, dtype=np.float64) for each in events)
        if self.paired and len(old) == len(new):
            return sign_test(int((new > old).sum()), int((new < old).sum()))
        return fisher_test(*_tally(old), *_tally(new))


def _tally(events: Floats) -> tuple[int, int]:
    return int((events == 1).sum()), int((events >= 0).sum())


def move_together(old: Sample, new: Sample) -> bool:
    """Whether the estimates show, replicate by replicate, that they share their data sets.

    Files sorted by their results also line up, so the order must look random too.
    """
    if old.estimate is None or new.estimate is None:
        return False
    count = min(len(old), len(new))
    first, second = old.estimate[:count], new.estimate[:count]
    if np.array_equal(first, second, equal_nan=True):
        return True
    both = np.isfinite(first) & np.isfinite(second)
    first, second = first[both], second[both]
    return _rank_z(first, second) > _SURE and _rank_z(first[1:], first[:-1]) < _SURE


def _rank_z(first: Floats, second: Floats) -> float:
    if len(first) < 3 or np.ptp(first) == 0 or np.ptp(second) == 0:
        return 0.0
    ranks = [np.searchsorted(np.sort(values), values) for values in (first, second)]
    return float(np.corrcoef(ranks[0], ranks[1])[0, 1] * math.sqrt(len(first) - 1))
