"""Exact order statistics in bounded memory, and quantiles with their Monte Carlo errors."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from simstudy.analysis.statistics.moments import Series
from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.jit import kernel

# Exact order statistics in bounded memory.
#
# A series short enough to hold goes through quickselect. A longer one is narrowed down by its
# values' leading bits: each pass counts the candidates' next 16 bits, until few enough are left.

MOST_SELECTED = 2**20
_DIGIT = 16
_SIGN = np.uint64(2**63)


def order_statistics(
    pieces: Callable[[], Iterable[Series]],
    counts: Mapping[str, int],
    ranks: Mapping[str, Sequence[int]],
) -> dict[str, dict[int, float]]:
    """The values at ``ranks`` (from 0) of each series, which has ``counts`` values beside NaN."""
    found: dict[str, dict[int, float]] = {name: {} for name in ranks}
    buckets = [_Bucket(name, counts[name], wanted) for name, wanted in ranks.items()]
    while buckets:
        for piece in pieces():
            for bucket in buckets:
                if bucket.name in piece:
                    bucket.add(np.asarray(piece[bucket.name], dtype=np.float64))
        buckets = [inner for bucket in buckets for inner in bucket.close(found[bucket.name])]
    return found


@dataclass(eq=False)
class _Bucket:
    """The ``size`` values whose keys start with ``prefix``; ``below`` values are smaller."""

    name: str
    size: int
    ranks: Sequence[int]
    below: int = 0
    prefix: int = 0
    prefix_bits: int = 0
    held: list[Floats] = field(default_factory=list)
    histogram: Integers | int = 0

    def add(self, values: Floats) -> None:
        if self.prefix_bits:
            values = values[_keys(values) >> (64 - self.prefix_bits) == self.prefix]
        if self.size <= MOST_SELECTED:
            self.held.append(values)
            return
        digits = _keys(values[~np.isnan(values)]) >> (64 - _DIGIT - self.prefix_bits)
        counts = np.bincount(digits.astype(np.uint16), minlength=2**_DIGIT)
        self.histogram = self.histogram + counts

    def close(self, found: dict[int, float]) -> list["_Bucket"]:
        """Put what this pass has settled in ``found``, and return what is left to search."""
        if self.held:
            values = np.concatenate(self.held)
            ranks = sorted(set(self.ranks))
            places = np.array(ranks) - self.below
            _select(values, places)
            found.update(zip(ranks, values[places].tolist(), strict=True))
            return []
        ends = self.below + np.cumsum(self.histogram)
        digits = np.searchsorted(ends, self.ranks, side="right")
        inner = []
        for digit in map(int, np.unique(digits)):
            ranks = [rank for rank, own in zip(self.ranks, digits, strict=True) if own == digit]
            below = int(ends[digit - 1]) if digit else self.below
            prefix, bits = self.prefix << _DIGIT | digit, self.prefix_bits + _DIGIT
            if bits == 64:
                found.update(dict.fromkeys(ranks, _value(prefix)))
            else:
                inner.append(_Bucket(self.name, ends[digit] - below, ranks, below, prefix, bits))
        return inner


@kernel
def _select(values: Floats, ranks: Integers) -> None:
    """Reorder ``values`` so that each of the ascending ``ranks`` holds what sorting would give.

    It is several times faster than NumPy's sort, or than its partition about many ranks.
    """
    size = 0
    for i in range(len(values)):
        values[size] = values[i]
        size += values[i] == values[i]
    # A fence stands before each position that is known to have nothing larger to its left.
    fence = np.zeros(size + 1, dtype=np.bool_)
    fence[size] = True
    low, draw = 0, 1
    for rank in ranks:
        if rank < low:
            continue
        high = rank + 1
        while not fence[high]:
            high += 1
        while low <= rank:
            draw = draw * 48271 % 2147483647
            pivot = values[low + draw % (high - low)]
            split = low
            for i in range(low, high):  # Lomuto's partition, with no branch to mispredict.
                value = values[np.uint64(i)]
                values[np.uint64(i)] = values[np.uint64(split)]
                values[np.uint64(split)] = value
                split += value < pivot
            if split > rank:
                high, fence[split] = split, True
            elif split > low:
                low = split
            else:  # The pivot is the least: settle it and its ties, however many.
                for i in range(low, high):
                    if values[i] == pivot:
                        values[i], values[low] = values[low], values[i]
                        low += 1


def _keys(values: Floats) -> Words:
    """Integers in the same order as the floats."""
    bits = values.view(np.uint64)
    return bits ^ ((values.view(np.int64) >> 63).view(np.uint64) | _SIGN)


def _value(key: int) -> float:
    word = np.uint64(key)
    return float((word ^ _SIGN if word & _SIGN else ~word).view(np.float64))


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
