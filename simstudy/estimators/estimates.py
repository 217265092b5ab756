"""What an estimator returns for a batch of data sets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers

_BY_TERM = ("estimate", "se", "lower", "upper", "p_value")


@dataclass(frozen=True, eq=False)
class Estimates:
    """Results by replicate. Whatever stands in the rows of a failed replicate is ignored.

    Attributes
    ----------
    estimate, se, lower, upper, p_value
        (replicate, term), or None where the method has none. ``lower`` and ``upper`` follow
        `simstudy.numerics.confidence_sets`. ``p_value`` tests zero, and is needed only where
        that test is not the same as zero lying outside the set.
    diagnostics
        Name: one number a replicate. The summary holds each one's mean and SD.
    failures
        Reason: the replicates that failed for it. Where several apply, the first is recorded.
    warnings
        Message: the replicates that it concerns. They are kept in the summary, and counted.
    draws
        Parameter: its posterior draws, (chain, draw). Kept only for a batch of one data set.
    """

    terms: tuple[str, ...]
    estimate: Floats | None
    se: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    p_value: Floats | None = None
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)
    failures: Mapping[str, Booleans] = field(default_factory=dict)
    warnings: Mapping[str, Booleans] = field(default_factory=dict)
    draws: Mapping[str, Floats] = field(default_factory=dict)


def wald_limits(
    estimate: Floats, se: Floats, level: float, df: float | None = None
) -> tuple[Floats, Floats]:
    """Estimate ± quantile × SE, from Student's t if ``df`` is given and else from the normal."""
    half_width = critical_value(level, df) * se
    return estimate - half_width, estimate + half_width


@lru_cache(maxsize=1024)
def critical_value(level: float, df: float | None = None) -> float:
    """The two-sided quantile for ``level``."""
    from scipy.special import ndtri, stdtrit

    probability = (1 + level) / 2
    return float(ndtri(probability) if df is None else stdtrit(df, probability))


def any_of(masks: Mapping[str, Booleans], replicates: int) -> Booleans:
    """The replicates that at least one failure or warning concerns."""
    return reduce(np.logical_or, masks.values(), np.zeros(replicates, dtype=bool))


def usable_estimate(fit: Estimates) -> Floats:
    """The point estimates, with NaN throughout a replicate that failed or is not finite."""
    assert fit.estimate is not None
    failed = any_of(fit.failures, len(fit.estimate)) | ~np.isfinite(fit.estimate).all(axis=1)
    return np.where(failed[:, None], np.nan, fit.estimate)


def failed_fit(terms: tuple[str, ...], reason: str, replicates: int) -> Estimates:
    """A batch of which every replicate failed."""
    nothing = np.full((replicates, len(terms)), np.nan)
    return Estimates(terms, nothing, failures={reason: np.ones(replicates, dtype=bool)})


def gather(parts: Sequence[tuple[Integers, Estimates]], replicates: int) -> Estimates:
    """One batch from fits of its parts, each given with the positions of its replicates."""
    if len(parts) == 1:
        return parts[0][1]
    terms = parts[0][1].terms
    by_term: dict[str, Any] = dict.fromkeys(_BY_TERM)
    named: dict[str, Any] = {"diagnostics": {}, "failures": {}, "warnings": {}}
    for positions, part in parts:
        for name in _BY_TERM:
            if (values := getattr(part, name)) is not None:
                if by_term[name] is None:
                    by_term[name] = np.full((replicates, len(terms)), np.nan)
                by_term[name][positions] = values
        for group, blank in (("diagnostics", np.nan), ("failures", False), ("warnings", False)):
            unexplained = np.ones(len(positions), dtype=bool)
            for name, values in getattr(part, group).items():
                # Parts order their reasons differently, so each replicate keeps only its first.
                if group == "failures":
                    values, unexplained = values & unexplained, unexplained & ~values
                named[group].setdefault(name, np.full(replicates, blank))[positions] = values
    return Estimates(terms, **by_term, **named)
