"""Differences between measures of samples that share their data sets.

To first order a measure's Monte Carlo error is a sum of one term a replicate, its influence.
The error of a difference is then the sum of the differences of those terms, which is small
where two estimators move together.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from simstudy.analysis.summary import measures
from simstudy.analysis.summary.moments import Moments, Series, accumulate
from simstudy.analysis.summary.sample import Sample, resized
from simstudy.analysis.summary.series import DIAGNOSTIC, SPREAD, centred_series, plain_series
from simstudy.numerics.arrays import Floats

_SERIES = {
    **measures.MEANS,
    **measures.ROOT_MEANS,
    **measures.PROPORTIONS,
    "bias": "error",
    "sd": SPREAD + "error",
    "relative_precision": "log_precision",
    "se_relative_error": "log_variance_ratio",
}
"""The series whose mean each measure rises with."""


@dataclass(frozen=True, eq=False)
class Influence:
    """A measure's value, and each replicate's term in its error.

    Subtraction pairs the terms by position. Each value uses all of its own sample, so the two may
    differ in length and in failures.
    """

    value: float
    terms: Floats

    @property
    def mcse(self) -> float:
        return _norm(self.terms)

    def __sub__(self, other: "Influence") -> "Influence":
        length = max(len(self.terms), len(other.terms))
        gaps = resized(self.terms, length, 0.0) - resized(other.terms, length, 0.0)
        return Influence(self.value - other.value, gaps)

    def __neg__(self) -> "Influence":
        return Influence(-self.value, -self.terms)

    def __abs__(self) -> "Influence":
        return -self if self.value < 0 else self


class Influences:
    """A sample's `Influence` on any measure, by name. A measure that does not apply is NaN."""

    def __init__(self, sample: Sample, *, level: float = 0.95) -> None:
        self.measures = measures.measure(sample, level=level)
        self._sample = sample
        with np.errstate(all="ignore"):
            plain = plain_series(sample, level)
            self._moments: Mapping[str, Moments] = accumulate([plain])
            centred = centred_series(sample, plain, self._moments)
        self._series: Series = {**measures.with_abs_error(plain), **centred}

    def __getitem__(self, name: str) -> Influence:
        value = self.measures.get(name, math.nan)
        mcse = self.measures.get(name + "_mcse", math.nan)
        if not 0 < mcse < math.inf:
            return Influence(value, np.full(max(len(self._sample), 1), 0 if mcse == 0 else np.nan))
        with np.errstate(all="ignore"):
            shape = self._shape(name)
            terms = np.nan_to_num(shape - np.nanmean(shape))
        norm = _norm(terms)
        if not norm:
            # Ties at a quantile leave no shape; an even one is uncorrelated with any other.
            return Influence(value, np.full(len(terms), mcse / math.sqrt(len(terms))))
        return Influence(value, terms * (mcse / norm))

    def count(self, name: str) -> int:
        """How many replicates the measure rests on."""
        if math.isnan(self.measures.get(name, math.nan)):
            return 0
        if name == "sd" or name.endswith("_sd"):
            name = name.removesuffix("sd") + "mean"
        with np.errstate(all="ignore"):
            return int(np.count_nonzero(~np.isnan(self._shape(name))))

    def _shape(self, name: str) -> Floats:
        """The influence, up to a constant and a positive factor."""
        if name in measures.MEDIANS:
            return self._above(measures.MEDIANS[name], self.measures[name])
        if name == "interdecile_range":
            found = measures.sample_quantiles(lambda: [(self._sample, self._series)], self._moments)
            low, high = (found["error", p] for p in measures.DECILES)
            upper = high.mcse * self._above("error", high.value)
            return upper - low.mcse * self._above("error", low.value)
        if name == "se_relative_error":
            return np.where(np.isnan(self._series["error"]), np.nan, self._series[_SERIES[name]])
        if name == "relative_bias" and "truth" not in self._series:
            return self._series["error"] / self._sample.truth
        if name == "mean" and "truth" not in self._series:
            name = "bias"
        diagnostic, _, statistic = name.rpartition("_")
        own = (SPREAD if statistic == "sd" else "") + DIAGNOSTIC + diagnostic
        return np.asarray(self._series[_SERIES.get(name, own)], dtype=np.float64)

    def _above(self, series: str, quantile: float) -> Floats:
        """The sign of each value about a quantile."""
        values = self._series[series]
        return np.where(values == quantile, 0.0, np.sign(values - quantile))


def _norm(terms: Floats) -> float:
    return math.sqrt(np.square(terms).sum())
