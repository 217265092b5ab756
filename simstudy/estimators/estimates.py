"""What an estimator returns for a batch of data sets."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache, reduce

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats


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
