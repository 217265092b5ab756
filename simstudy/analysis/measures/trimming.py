"""Leaving extreme estimates out of a summary.

Where the cut falls is itself random, and in a heavy tail that can be most of a trimmed measure's
Monte Carlo error. So a trimmed sample carries an `Edge` for each cut.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from simstudy.analysis.measures.sample import Chunks, Edge, ReplicateSample, resized
from simstudy.analysis.statistics.influence import quantile_terms, tail_count
from simstudy.analysis.statistics.moments import Moments, Series, accumulate
from simstudy.analysis.statistics.quantiles import order_statistics, quantiles
from simstudy.errors import InputError
from simstudy.numerics.arrays import Floats

_QUARTILES = (0.25, 0.5, 0.75)
_BAND = 0.2
"""The share of a fence's distance from the median within which replicates are near it."""

Keys = Callable[[], Iterable[Floats]]
"""What decides whether a replicate is cut, in the same pieces as its sample."""


class _Cut(NamedTuple):
    """It drops keys that, times ``sign``, are above ``limit``. Those from ``near`` are at it."""

    sign: int
    limit: float
    near: float
    inflow: Callable[[Floats], Floats]

    def depths(self, keys: Floats) -> Floats:
        """How far inside the cut each replicate that is near it lies."""
        depth = self.limit - self.sign * keys
        return np.where((depth >= 0) & (self.sign * keys >= self.near), depth, np.nan)


@dataclass(frozen=True)
class Trimming:
    """Which estimates to leave out, within each cell, estimator and term.

    Attributes
    ----------
    share
        That share of them, rounded down, from each tail. Ties at the cut are kept.
    iqrs
        Those more than this many interquartile ranges from the median.
    """

    share: float | None = None
    iqrs: float | None = None

    def __post_init__(self) -> None:
        if self.share is not None and not 0 <= self.share < 0.5:
            raise InputError(f"trim is a share of each tail, from 0 to below 0.5, not {self.share}")
        if self.iqrs is not None and not 0 < self.iqrs < math.inf:
            raise InputError(f"trim_iqr must be a positive number, not {self.iqrs}")
        if self.share is not None and self.iqrs is not None:
            raise InputError("give trim or trim_iqr, not both")

    def __bool__(self) -> bool:
        return bool(self.share or self.iqrs)

    def apply(self, chunks: Chunks) -> Chunks:
        keys = partial(_errors, chunks)
        if not self or not (count := _count(keys)):
            return chunks
        if self.iqrs:
            return _cut(chunks, keys, _fences(keys, count, self.iqrs))
        return _cut(chunks, keys, _tails(keys, count, tail_count(self.share or 0, count), (-1, 1)))


def without_largest(chunks: Chunks, judge: Chunks, dropped: int) -> Chunks:
    """All but the replicates in which ``judge`` has its ``dropped`` largest absolute errors."""

    def keys() -> Iterator[Floats]:
        return map(np.abs, _errors(judge))

    count = _count(keys)
    return _cut(chunks, keys, _tails(keys, count, min(dropped, count - 1), (1,)))


def _errors(chunks: Chunks) -> Iterator[Floats]:
    return (np.empty(0) if (errors := each.errors()) is None else errors for each in chunks())


def _count(keys: Keys) -> int:
    return sum(int(np.count_nonzero(~np.isnan(piece))) for piece in keys())


def _named(keys: Keys) -> Iterator[Series]:
    return ({"key": piece} for piece in keys())


def _tails(keys: Keys, count: int, dropped: int, signs: Sequence[int]) -> list[_Cut]:
    if dropped <= 0:
        return []
    near = dropped + min(max(round(2 * math.sqrt(dropped)), 5), (count - len(signs) * dropped) // 2)
    ranks = {s: [at if s < 0 else count - 1 - at for at in (dropped, near)] for s in signs}
    wanted = {"key": list(chain.from_iterable(ranks.values()))}
    found = order_statistics(partial(_named, keys), {"key": count}, wanted)["key"]

    def cut(sign: int) -> _Cut:
        limit, near = (sign * found[rank] for rank in ranks[sign])
        return _Cut(sign, limit, near, lambda x: np.subtract(sign * x > limit, dropped / count))

    return list(map(cut, signs))


def _fences(keys: Keys, count: int, iqrs: float) -> list[_Cut]:
    found = quantiles(partial(_named, keys), {"key": count}, {"key": _QUARTILES})
    low, median, high = (found["key", p].value for p in _QUARTILES)
    reach = iqrs * (high - low)
    band = _BAND * reach

    def cut(sign: int) -> _Cut:
        limit = sign * median + reach
        around = sum(int((np.abs(sign * piece - limit) < band).sum()) for piece in keys())

        def inflow(x: Floats) -> Floats:
            low, median, high = (quantile_terms(*found["key", p], p, count, x) for p in _QUARTILES)
            return (sign * median + iqrs * (high - low)) * (around and around / (2 * band))

        return _Cut(sign, limit, limit - band, inflow)

    return [cut(-1), cut(1)]


def _cut(chunks: Chunks, keys: Keys, cuts: Sequence[_Cut]) -> Chunks:
    def trimmed(chunk: ReplicateSample, own: Floats) -> ReplicateSample:
        own = resized(own, len(chunk))
        beyond = np.zeros(len(own), dtype=bool)
        for cut in cuts:
            beyond |= cut.sign * own > cut.limit
        edges = [_edge(cut, bands[str(at)], own) for at, cut in enumerate(cuts) if str(at) in bands]
        return replace(chunk.keeping(~beyond), edges=edges)

    if not cuts:
        return chunks
    with np.errstate(all="ignore"):
        bands = accumulate({str(at): c.depths(own) for at, c in enumerate(cuts)} for own in keys())
    return lambda: map(trimmed, chunks(), chain(keys(), repeat(np.empty(0))))


def _edge(cut: _Cut, band: Moments, keys: Floats) -> Edge:
    """The weights read off, at the cut, a straight line through the replicates that are near it."""
    with np.errstate(all="ignore"):
        gradient = band.mean / band.squares if band.varies and band.size > 3 else 0.0
        weight = 1 / band.size - gradient * (cut.depths(keys) - band.mean)
        inflow = np.where(np.isnan(keys), 0.0, cut.inflow(keys))
    return Edge(np.nan_to_num(inflow), np.nan_to_num(weight))
