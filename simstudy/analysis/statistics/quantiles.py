"""Quantiles with their Monte Carlo standard errors."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from simstudy.analysis.statistics.moments import Series
from simstudy.analysis.statistics.order_statistics import order_statistics


class Quantile(NamedTuple):
    """A quantile q(p), as NumPy's and R's default, and its MCSE, q′(p) √(p (1 − p) / K)."""

    value: float
    mcse: float


def quantiles(
    pieces: Callable[[], Iterable[Series]],
    counts: Mapping[str, int],
    wanted: Mapping[str, Sequence[float]],
) -> dict[tuple[str, float], Quantile]:
    """The ``wanted`` quantiles of each series, by (series, probability)."""
    stencils = {(name, p): _stencil(counts[name], p) for name in wanted for p in wanted[name]}
    ranks = {name: [rank for p in wanted[name] for rank in stencils[name, p]] for name in wanted}
    values = order_statistics(pieces, counts, ranks)
    return {
        (name, p): _quantile(values[name], stencil, counts[name], p)
        for (name, p), stencil in stencils.items()
    }


def window(count: int, p: float) -> float:
    """Half the range of probabilities over which the slope q′(p) is measured.

    It shrinks as K^(−1/3), Hall and Sheather's rate, and is narrower in the tails, where the
    quantile function bends. Beyond the deciles it narrows more slowly, to keep some replicates.
    """
    variance = p * (1 - p)
    return 2.5 * variance * max(0.09 / variance, 1) ** (1 / 3) * count ** (-1 / 3)


def spacings(count: int, p: float) -> int:
    """How many gaps between neighbouring values the slope rests on."""
    low, _, _, high = _stencil(count, p)
    return high - low


def _stencil(count: int, p: float) -> tuple[int, int, int, int]:
    """The ranks at the window's lower end, either side of the quantile, and at its upper end."""
    last = count - 1
    position, reach = p * last, max(window(count, p) * last, 1)
    low, high = max(round(position - reach), 0), min(round(position + reach), last)
    return low, math.floor(position), math.ceil(position), high


def _quantile(
    values: Mapping[int, float], stencil: tuple[int, int, int, int], count: int, p: float
) -> Quantile:
    low, below, above, high = stencil
    value, weight = values[below], p * (count - 1) - below
    if values[above] != value:
        value = (1 - weight) * value + weight * values[above]
    if high == low:
        return Quantile(value, math.nan)
    slope = (values[high] - values[low]) * (count + 1) / (high - low)
    return Quantile(value, slope * math.sqrt(p * (1 - p) / count))
