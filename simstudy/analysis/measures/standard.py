"""Performance measures and their Monte Carlo standard errors, from per-replicate series."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache

import numpy as np

from simstudy.analysis.measures.sample import TRIMMED, Chunks, ReplicateSample, resized
from simstudy.analysis.statistics.moments import Moments, Series, accumulate, share_mcse
from simstudy.analysis.statistics.quantiles import Quantile, quantiles
from simstudy.numerics import arrays
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.scenario.measure_names import MCSE, USED
from simstudy.store.replicates import FAILED, WARNED

DIAGNOSTIC = "diagnostic:"
SPREAD = "spread:"
"""The prefix of a series' squared deviations, divided by their mean."""


def plain_series(sample: ReplicateSample, level: float) -> Series:
    """The series that need nothing but the replicate itself."""
    return {
        **_outcome_series(sample.outcomes()),
        **_estimate_series(sample),
        **_interval_series(sample, level),
        **{DIAGNOSTIC + name: values for name, values in sample.diagnostics.items()},
    }


def centred_series(
    sample: ReplicateSample, plain: Series, moments: Mapping[str, Moments]
) -> Series:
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
        covered = arrays.covers(sample.lower, sample.upper, centre)
        series["covers_mean"] = _unless(np.isnan(plain["length"]) | np.isnan(centre), covered)
    return series


def _outcome_series(status: Floats) -> Series:
    pending = np.isnan(status)
    return {
        "failed": _unless(pending, status == FAILED),
        "warned": _unless(pending, status == WARNED),
        "trimmed": status == TRIMMED,
    }


def _estimate_series(sample: ReplicateSample) -> Series:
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


def _interval_series(sample: ReplicateSample, level: float) -> Series:
    series: dict[str, Floats | Booleans] = {}
    if (rejected := rejections(sample, level)) is not None:
        series["rejected"] = rejected
    lower, upper = sample.lower, sample.upper
    if lower is None or upper is None:
        return series
    series["length"] = length = arrays.length(lower, upper)
    absent = np.isnan(length)
    series["unbounded"] = _unless(absent, length == np.inf)
    series["empty"] = _unless(absent, (length == 0) & (lower > upper))
    if sample.has_truth:
        covered = arrays.covers(lower, upper, sample.truth)
        series["covered"] = _unless(absent | np.isnan(sample.truth), covered)
    return series


def rejections(sample: ReplicateSample, level: float) -> Floats | Booleans | None:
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
    absent = np.isnan(arrays.length(lower, upper))
    by_set = _unless(absent, ~arrays.covers(lower, upper, 0.0))
    return by_set if by_test is None else np.where(np.isnan(by_test), by_set, by_test)


def _unless(absent: Booleans, events: Booleans) -> Floats | Booleans:
    """Events, as NaN where absent. Booleans are kept if possible: they count far faster."""
    return np.where(absent, np.nan, events) if absent.any() else events


# Performance measures and their Monte Carlo standard errors (MCSEs).
#
# The definitions are those of Morris, White and Crowther (2019). No MCSE assumes that the estimates
# are normal: each is the delta method's, from the sample's own moments. Each measure uses every
# replicate that has what it needs.

MEANS = {
    "mean": "estimate",
    "relative_bias": "relative_error",
    "mse": "squared_error",
    "mean_se": "se",
    "ci_length": "length",
}
ROOT_MEANS = {"rmse": "squared_error", "model_se": "variance"}
PROPORTIONS = {
    "coverage": "covered",
    "bias_eliminated_coverage": "covers_mean",
    "unbounded_rate": "unbounded",
    "empty_rate": "empty",
    "rejection_rate": "rejected",
    "failure_rate": "failed",
    "warning_rate": "warned",
}
MEDIANS = {"median_bias": "error", "median_abs_error": "abs_error", "median_ci_length": "length"}
"""These four give the series behind each measure of their kind."""
DECILES = (0.1, 0.9)
OF_QUANTILES = (*MEDIANS, "interdecile_range")

Entries = Iterator[tuple[str, float, float, int]]
"""Each measure's name, value and MCSE, and the number of replicates that it rests on."""
Pieces = Callable[[], Iterable[tuple[ReplicateSample, Series]]]


def measure(
    sample: ReplicateSample, *, level: float = 0.95, keep: Booleans | None = None
) -> dict[str, float]:
    """Every measure, MCSE, count and flag that applies to a sample, by its name in the summary.

    Replicates outside ``keep`` are left out, and counted as trimmed.
    """
    return measure_pieces(pieces_of(sample if keep is None else sample.keeping(keep), level))


def pieces_of(sample: ReplicateSample | Chunks, level: float) -> Pieces:
    """A sample with its series. One in chunks is read anew each time."""

    def piece(chunk: ReplicateSample) -> tuple[ReplicateSample, Series]:
        with np.errstate(all="ignore"):
            return chunk, plain_series(chunk, level)

    if isinstance(sample, ReplicateSample):
        return cache(lambda: [piece(sample)])
    return lambda: map(piece, sample())


@np.errstate(all="ignore")
def measure_pieces(pieces: Pieces, wanted: Collection[str] | None = None) -> dict[str, float]:
    """As `measure`. The pieces are read twice, and up to four more times for quantiles."""
    truth = math.nan

    def first_pass() -> Iterator[Series]:
        nonlocal truth
        for sample, plain in pieces():
            if not isinstance(sample.truth, np.ndarray):
                truth = sample.truth
            yield plain

    moments = accumulate(first_pass())
    moments |= accumulate(centred_series(sample, plain, moments) for sample, plain in pieces())
    result = _counts(moments) | _flags(moments)
    result["truth"] = moments["truth"].mean if "truth" in moments else truth
    for entries in (
        _averages(moments),
        _location(moments, truth),
        _spreads(moments),
        _ratios(moments),
        _robust(pieces, moments) if wanted is None or set(wanted) & {*OF_QUANTILES} else (),
    ):
        for name, value, mcse, used in entries:
            result[name], result[name + MCSE] = value, mcse
            if used < result["n_ok"]:
                result[name + USED] = used
    return result


def _counts(moments: Mapping[str, Moments]) -> dict[str, float]:
    if "failed" not in moments:
        return dict.fromkeys(("n_ok", "n_failed", "n_warned", "n_trimmed"), 0)
    failed, trimmed = moments["failed"].events, moments["trimmed"].events
    return {
        "n_ok": moments["failed"].size - failed - trimmed,
        "n_failed": failed,
        "n_warned": moments["warned"].events,
        "n_trimmed": trimmed,
    }


def _averages(moments: Mapping[str, Moments]) -> Entries:
    for name, series in MEANS.items():
        if each := moments.get(series):
            yield name, each.mean, each.mcse, each.size
    for name, series in ROOT_MEANS.items():
        if each := moments.get(series):
            root = each.mean**0.5
            yield name, root, each.mcse / (2 * root) if root else each.mcse, each.size
    for name, series in PROPORTIONS.items():
        if each := moments.get(series):
            yield name, each.mean, share_mcse(each.mean, each.size), each.size


def _location(moments: Mapping[str, Moments], truth: float) -> Entries:
    """The measures that follow from the mean error. ``truth`` is NaN unless it is one number."""
    if not (error := moments.get("error")):
        return
    bias, mcse = error.mean, error.mcse
    if "squared_error" in moments:
        yield "bias", bias, mcse, error.size
    if "estimate" not in moments:
        yield "mean", bias + truth if math.isfinite(truth) else bias, mcse, error.size
    if truth and math.isfinite(truth):
        yield "relative_bias", bias / truth, mcse / abs(truth), error.size


def _spreads(moments: Mapping[str, Moments]) -> Entries:
    for series, each in moments.items():
        if series == "error":
            yield "sd", *_sd(each, moments.get(SPREAD + series)), each.size
        elif series.startswith(DIAGNOSTIC):
            name = series.removeprefix(DIAGNOSTIC)
            yield name + "_mean", each.mean, each.mcse, each.size
            yield name + "_sd", *_sd(each, moments.get(SPREAD + series)), each.size


def _sd(values: Moments, spread: Moments | None) -> tuple[float, float]:
    """S, and its MCSE from Var(S²) = σ⁴ (kurtosis − (K − 3) / (K − 1)) / K."""
    sd, count = values.variance**0.5, values.size
    if spread is None:
        return sd, 0 * sd
    return sd, sd / 2 * ((_kurtosis(spread) - (count - 3) / (count - 1)) / count) ** 0.5


def _ratios(moments: Mapping[str, Moments]) -> Entries:
    if log_ratio := moments.get("log_precision"):
        ratio = moments["paired_reference"].squares / moments["paired_error"].squares
        yield "relative_precision", 100 * (ratio - 1), 100 * ratio * log_ratio.mcse, log_ratio.size
    if parts := moments.get("log_variance_ratio"):
        ratio = math.sqrt(moments["variance"].mean / moments["error"].variance)
        mcse, used = 100 * ratio * parts.mcse * parts.size / 2, moments["variance"].size
        yield "se_relative_error", 100 * (ratio - 1), mcse, min(used, moments["error"].size)


def _robust(pieces: Pieces, moments: Mapping[str, Moments]) -> Entries:
    found = _quantiles(pieces, moments)
    for name, series in MEDIANS.items():
        if (series, 0.5) in found:
            yield name, *found[series, 0.5], moments[series.removeprefix("abs_")].size
    if "error" in moments:
        low, high = (found["error", p] for p in DECILES)
        shared = DECILES[0] / DECILES[1]  # The correlation of the two deciles' errors.
        mcse = math.hypot(high.mcse - shared * low.mcse, math.sqrt(1 - shared**2) * low.mcse)
        yield "interdecile_range", high.value - low.value, mcse, moments["error"].size


def _quantiles(pieces: Pieces, moments: Mapping[str, Moments]) -> dict[tuple[str, float], Quantile]:
    """The quantiles behind the medians and the interdecile range."""
    counts = {name: moments[name].size for name in ("error", "length") if name in moments}
    wanted: dict[str, tuple[float, ...]] = {}
    if "length" in moments:
        wanted["length"] = (0.5,)
    if "error" in moments:
        wanted["error"] = DECILES
    if "squared_error" in moments:
        wanted["error"], wanted["abs_error"] = (0.5, *DECILES), (0.5,)
        counts["abs_error"] = counts["error"]
    return quantiles(lambda: (with_abs_error(plain) for _, plain in pieces()), counts, wanted)


def with_abs_error(plain: Series) -> Series:
    return {**plain, "abs_error": np.abs(plain["error"])} if "error" in plain else plain


def _flags(moments: Mapping[str, Moments]) -> dict[str, float]:
    """Whether a few replicates hold much of the sum of squares, of the estimates or the SEs."""
    spread, variance = moments.get(SPREAD + "error"), moments.get("variance")
    overflowed = "error" in moments and not math.isfinite(moments["error"].squares)
    return {
        "unstable": overflowed or (spread is not None and _dominated(spread)),
        "unstable_se": variance is not None and _dominated(variance),
    }


def _kurtosis(squares: Moments) -> float:
    """mean(x⁴) / mean(x²)², from the moments of x²."""
    return 1 + squares.squares / squares.size / squares.mean / squares.mean if squares.mean else 1


def _dominated(squares: Moments) -> bool:
    """Whether the sample kurtosis exceeds 10 + √K / 2.

    Without a variance the kurtosis grows almost as fast as K, and with a fourth moment it
    settles, so a limit that grows as √K parts the two ever more surely.
    """
    return not _kurtosis(squares) <= 10 + math.sqrt(squares.size) / 2
