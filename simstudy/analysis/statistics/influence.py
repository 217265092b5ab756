"""Statistics of series that arrive in pieces, each with its influence function.

To first order a statistic's Monte Carlo error is a sum of one term a replicate (Hampel, 1974).
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from simstudy.analysis.statistics.moments import Moments, Series, accumulate, share_mcse
from simstudy.analysis.statistics.quantiles import order_statistics, quantiles, spacings
from simstudy.language.calls.registry import FUNCTIONS
from simstudy.language.calls.statistics import of_one_sample
from simstudy.numerics.arrays import Floats
from simstudy.scenario.measures import Statistic

Operands = Callable[[], Iterable[Sequence[Floats]]]
"""A function that gives one or two series in pieces, with NaN for omitted replicates."""


class StatisticValue(NamedTuple):
    """A statistic's value, from ``used`` replicates.

    Attributes
    ----------
    scale
        Roughly its standard error.
    terms
        From a piece of its operands, each replicate's term in its error.
    floor
        Error that the terms cannot show: that of a share of 0 or 1.
    degrees
        The most degrees of freedom that its standard error can have.
    """

    value: float
    used: int
    scale: float = math.nan
    terms: Callable[..., Floats] = lambda x, *_: np.zeros(len(x))
    floor: float = 0.0
    degrees: float = math.inf


def fit(statistic: Statistic, operands: Operands) -> StatisticValue:
    """A statistic of the operands, with its influence function."""
    moments = accumulate(_named(operands))
    if "x" not in moments:
        return StatisticValue(math.nan, 0)
    function, own = statistic.function, moments["x"]
    if function == "mean":
        return _share(own) if statistic.is_share else _mean(own)
    if function in ("sum", "count"):
        total = own.mean * own.size
        total = round(total) if function == "count" else total
        return StatisticValue(
            total, own.size, math.sqrt(own.squares + own.mean * total), np.nan_to_num
        )
    if function in ("median", "quantile"):
        return _quantile(operands, own.size, *statistic.settings)
    if function in ("min", "max"):
        # The error of an extreme is no sum of small terms, so it has no standard error.
        extreme = np.fmin if function == "min" else np.fmax
        ends = [extreme.reduce(x, initial=np.nan) for (x,) in operands()]
        return StatisticValue(float(extreme.reduce(ends)), own.size)
    if function == "trimmed_mean":
        return _trimmed_mean(operands, own.size, *statistic.settings)
    if function not in ("var", "sd", "cov", "cor"):  # Its influence function is not known.
        series = [np.concatenate(pieces) for pieces in zip(*operands(), strict=True)]
        used = [x[~np.isnan(x)] for x in series]
        return StatisticValue(
            of_one_sample(FUNCTIONS[function], used, statistic.settings), own.size
        )
    if own.size < 2:
        return StatisticValue(math.nan, own.size)
    if function == "cor":
        return _correlation(operands, own, moments["y"])
    covariance = _covariance(operands, own, moments.get("y", own))
    return _root(covariance) if function == "sd" else covariance


def _named(operands: Operands) -> Iterator[Series]:
    return (dict(zip("xy", piece, strict=False)) for piece in operands())


def _moments(values: Callable[..., Floats], operands: Operands) -> Moments:
    found = accumulate({"x": values(*piece)} for piece in operands())
    return found.get("x", Moments(1, math.nan, math.nan))


def _mean(own: Moments) -> StatisticValue:
    divisor = math.sqrt(own.size * (own.size - 1))
    return StatisticValue(own.mean, own.size, own.mcse, lambda x: (x - own.mean) / divisor)


def _share(own: Moments) -> StatisticValue:
    mcse = share_mcse(own.mean, own.size)
    floor = 0.0 if own.squares else mcse
    return StatisticValue(own.mean, own.size, mcse, lambda x: (x - own.mean) / own.size, floor)


def _quantile(operands: Operands, count: int, p: float = 0.5) -> StatisticValue:
    value, mcse = quantiles(partial(_named, operands), {"x": count}, {"x": (p,)})["x", p]
    if min(p, 1 - p) * count < 1:  # No replicate shows what lies beyond it.
        return StatisticValue(value, count)
    terms = partial(quantile_terms, value, mcse, p, count)
    return StatisticValue(value, count, mcse, terms, degrees=spacings(count, p))


def quantile_terms(value: float, mcse: float, p: float, count: int, x: Floats) -> Floats:
    slope = mcse / math.sqrt(count * p * (1 - p))
    return slope * (p * (x > value) - (1 - p) * (x < value))


def _trimmed_mean(operands: Operands, count: int, share: float) -> StatisticValue:
    """R's trimmed mean, with the terms of the winsorised values (Tukey and McLaughlin, 1963)."""
    cut = tail_count(share, count)
    ranks = [cut, count - 1 - cut]
    ends = order_statistics(partial(_named, operands), {"x": count}, {"x": ranks})["x"]
    low, high = (ends[rank] for rank in ranks)
    clipped, kept = _moments(lambda x: np.clip(x, low, high), operands), count - 2 * cut
    excess = cut * (2 * clipped.mean - low - high) if cut else 0.0
    divisor = math.sqrt(kept * (kept - 1)) or math.nan
    return StatisticValue(
        clipped.mean + excess / kept,
        count,
        math.sqrt(clipped.squares) / divisor,
        lambda x: (np.clip(x, low, high) - clipped.mean) / divisor,
    )


def tail_count(share: float, count: int) -> int:
    """The values in one tail, rounded first since 0.29 * 100 falls just short of 29."""
    return min(math.floor(round(share * count, 6)), (count - 1) // 2)


def _covariance(operands: Operands, first: Moments, second: Moments) -> StatisticValue:
    def product(x: Floats, y: Floats | None = None) -> Floats:
        return (x - first.mean) * ((x if y is None else y) - second.mean)

    count, products = first.size, _moments(product, operands)
    return StatisticValue(
        products.mean * count / (count - 1),
        count,
        products.mcse,
        lambda *piece: (product(*piece) - products.mean) / (count - 1),
    )


def _root(variance: StatisticValue) -> StatisticValue:
    sd = math.sqrt(variance.value)
    slope = 1 / (2 * sd) if sd else 0.0
    return StatisticValue(
        sd, variance.used, slope * variance.scale, lambda x: slope * variance.terms(x)
    )


def _correlation(operands: Operands, first: Moments, second: Moments) -> StatisticValue:
    if not (first.varies and second.varies):
        return StatisticValue(math.nan, first.size)
    x_sd, y_sd = math.sqrt(first.variance), math.sqrt(second.variance)
    r = _covariance(operands, first, second).value / (x_sd * y_sd)

    def terms(x: Floats, y: Floats) -> Floats:
        u, v = (x - first.mean) / x_sd, (y - second.mean) / y_sd
        return (u * v - r * (u * u + v * v) / 2) / (first.size - 1)

    return StatisticValue(r, first.size, max(1 - r * r, 0) / math.sqrt(first.size), terms)
