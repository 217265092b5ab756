"""Per-replicate series. Every measure is a function of their means or their quantiles."""

from collections.abc import Mapping

import numpy as np

from simstudy.analysis.measures.sample import TRIMMED, Sample, resized
from simstudy.analysis.statistics.moments import Moments, Series
from simstudy.numerics import confidence_sets
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.store.replicates import FAILED, WARNED

DIAGNOSTIC = "diagnostic:"
SPREAD = "spread:"
"""The prefix of a series' squared deviations, divided by their mean."""


def plain_series(sample: Sample, level: float) -> Series:
    """The series that need nothing but the replicate itself."""
    return {
        **_outcome_series(sample.outcomes()),
        **_estimate_series(sample),
        **_interval_series(sample, level),
        **{DIAGNOSTIC + name: values for name, values in sample.diagnostics.items()},
    }


def centred_series(sample: Sample, plain: Series, moments: Mapping[str, Moments]) -> Series:
    """The series that also need the ``moments`` of the whole sample's plain series."""

    def spread(name: str) -> Floats:
        deviation = np.subtract(plain[name], moments[name].mean)
        deviation *= deviation
        deviation *= moments[name].size / moments[name].squares
        return deviation

    def share(values: Floats | Booleans, mean: float, name: str) -> Floats:
        """Each replicate's part in the relative error of a mean; none where it is absent."""
        part = np.subtract(values, mean)
        part /= mean * moments[name].size
        part[np.isnan(values)] = 0
        return part

    varying = {name for name in plain if name in moments and moments[name].varies}
    spreads = {
        SPREAD + name: spread(name)
        for name in plain
        if name in varying and (name == "error" or name.startswith(DIAGNOSTIC))
    }
    series: dict[str, Floats | Booleans] = dict(spreads)
    if {"paired_error", "paired_reference"} <= varying:
        series["log_precision"] = spread("paired_reference") - spread("paired_error")
    if "error" in varying and "variance" in plain and "variance" in moments:
        own = share(spreads[SPREAD + "error"], 1.0, "error")
        model = share(plain["variance"], moments["variance"].mean, "variance")
        series["log_variance_ratio"] = model - own
    if "error" in moments and sample.lower is not None and sample.upper is not None:
        centre = sample.origin + moments["error"].mean
        covered = confidence_sets.covers(sample.lower, sample.upper, centre)
        series["covers_mean"] = _unless(np.isnan(plain["length"]) | np.isnan(centre), covered)
    return series


def _outcome_series(status: Floats) -> Series:
    pending = np.isnan(status)
    return {
        "failed": _unless(pending, status == FAILED),
        "warned": _unless(pending, status == WARNED),
        "trimmed": status == TRIMMED,
    }


def _estimate_series(sample: Sample) -> Series:
    series: dict[str, Floats] = {}
    if isinstance(sample.truth, np.ndarray):
        series["truth"] = sample.truth
    if sample.se is not None:
        series["se"], series["variance"] = sample.se, np.square(sample.se)
    if sample.estimate is None:
        return series
    series["error"] = error = sample.estimate - sample.origin
    if sample.has_truth:
        series["squared_error"] = np.square(error)
    if isinstance(sample.truth, np.ndarray):
        series["estimate"] = sample.estimate
        if sample.truth.all():
            series["relative_error"] = error / sample.truth
    if sample.reference is not None and sample.reference.estimate is not None:
        reference = resized(sample.reference.estimate, len(error)) - sample.origin
        unpaired = np.isnan(error + reference)
        if unpaired.any():
            error, reference = (np.where(unpaired, np.nan, each) for each in (error, reference))
        series["paired_error"], series["paired_reference"] = error, reference
    return series


def _interval_series(sample: Sample, level: float) -> Series:
    series: dict[str, Floats | Booleans] = {}
    if (rejected := rejections(sample, level)) is not None:
        series["rejected"] = rejected
    lower, upper = sample.lower, sample.upper
    if lower is None or upper is None:
        return series
    series["length"] = length = confidence_sets.length(lower, upper)
    absent = np.isnan(length)
    series["unbounded"] = _unless(absent, length == np.inf)
    series["empty"] = _unless(absent, (length == 0) & (lower > upper))
    if sample.has_truth:
        covered = confidence_sets.covers(lower, upper, sample.truth)
        series["covered"] = _unless(absent | np.isnan(sample.truth), covered)
    return series


def rejections(sample: Sample, level: float) -> Floats | Booleans | None:
    """By each replicate's p-value; without one, by whether its confidence set excludes zero."""
    p_value, lower, upper = sample.p_value, sample.lower, sample.upper
    by_test = None
    if p_value is not None:
        # Rounded, or p = 0.05 would be below 1 - 0.95.
        by_test = _unless(np.isnan(p_value), p_value < round(1 - level, 12))
        if by_test.itemsize == 1:
            return by_test
    if lower is None or upper is None:
        return by_test
    absent = np.isnan(confidence_sets.length(lower, upper))
    by_set = _unless(absent, ~confidence_sets.covers(lower, upper, 0.0))
    return by_set if by_test is None else np.where(np.isnan(by_test), by_set, by_test)


def _unless(absent: Booleans, events: Booleans) -> Floats | Booleans:
    """Events, as NaN where absent. Booleans are kept if possible: they count far faster."""
    return np.where(absent, np.nan, events) if absent.any() else events
