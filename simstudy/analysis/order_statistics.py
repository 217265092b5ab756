"""Exact order statistics in bounded memory.

A series short enough to hold is sorted. A longer one is narrowed down by its values' leading
bits: each pass counts the next 16 bits of the candidates, until few enough are left to sort.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from simstudy.analysis.moments import Series
from simstudy.numerics.arrays import Floats, Integers, Words

MOST_SORTED = 2**20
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
        if self.size <= MOST_SORTED:
            self.held.append(values)
            return
        digits = _keys(values[~np.isnan(values)]) >> (64 - _DIGIT - self.prefix_bits)
        counts = np.bincount(digits.astype(np.uint16), minlength=2**_DIGIT)
        self.histogram = self.histogram + counts

    def close(self, found: dict[int, float]) -> list["_Bucket"]:
        """Put what this pass has settled in ``found``, and return what is left to search."""
        if self.held:
            values = np.concatenate(self.held)
            values.sort()
            found.update((rank, values[rank - self.below]) for rank in self.ranks)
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


def _keys(values: Floats) -> Words:
    """Integers in the same order as the floats."""
    bits = values.view(np.uint64)
    return bits ^ ((values.view(np.int64) >> 63).view(np.uint64) | _SIGN)


def _value(key: int) -> float:
    word = np.uint64(key)
    return float((word ^ _SIGN if word & _SIGN else ~word).view(np.float64))
