"""Performance measures and their Monte Carlo standard errors (MCSEs).

The definitions are those of Morris, White and Crowther (2019). No MCSE assumes that the
estimates are normal: each is the delta method's, from the sample's own moments. Each measure
uses every replicate that has what it needs.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache

import numpy as np

from simstudy.analysis.measures.sample import Chunks, Sample
from simstudy.analysis.measures.series import DIAGNOSTIC, SPREAD, centred_series, plain_series
from simstudy.analysis.statistics.moments import Moments, Series, accumulate, share_mcse
from simstudy.analysis.statistics.quantiles import Quantile, quantiles
from simstudy.numerics.arrays import Booleans
from simstudy.scenario.measure_names import MCSE, USED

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
Pieces = Callable[[], Iterable[tuple[Sample, Series]]]


def measure(
    sample: Sample, *, level: float = 0.95, keep: Booleans | None = None
) -> dict[str, float]:
    """Every measure, MCSE, count and flag that applies to a sample, by its name in the summary.

    Replicates outside ``keep`` are left out, and counted as trimmed.
    """
    return measure_pieces(pieces_of(sample if keep is None else sample.keeping(keep), level))


def pieces_of(sample: Sample | Chunks, level: float) -> Pieces:
    """A sample with its series. One in chunks is read anew each time."""

    def piece(chunk: Sample) -> tuple[Sample, Series]:
        with np.errstate(all="ignore"):
            return chunk, plain_series(chunk, level)

    if isinstance(sample, Sample):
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
