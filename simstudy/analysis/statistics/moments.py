"""Means, variances and the terms of Monte Carlo errors, for series that arrive in pieces."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.jit import kernel, summing_kernel

Series = Mapping[str, Floats | Booleans]
"""Named values, one a replicate. NaN is absent."""


class Moments(NamedTuple):
    """A series' size, mean and sum of squares about the mean."""

    size: int
    mean: float
    squares: float

    @property
    def variance(self) -> float:
        """The variance, with the divisor size − 1."""
        return self.squares / (self.size - 1) if self.size > 1 else math.nan

    @property
    def mcse(self) -> float:
        """The standard error of the mean."""
        return math.sqrt(self.variance / self.size)

    @property
    def events(self) -> int:
        """The number of ones in a series of zeros and ones."""
        return round(self.mean * self.size)

    @property
    def varies(self) -> bool:
        return 0 < self.variance < math.inf

    def joined(self, other: "Moments") -> "Moments":
        """The moments of both series as one, by Chan, Golub and LeVeque's formula."""
        size, gap = self.size + other.size, other.mean - self.mean
        if not math.isfinite(gap):
            return Moments(size, self.mean + other.mean, math.nan)
        between = gap * gap * (self.size * other.size / size)
        mean = self.mean + gap * (other.size / size)
        return Moments(size, mean, self.squares + other.squares + between)


def share_mcse(share: float, count: int) -> float:
    """The binomial standard error, unless the share is 0 or 1, which it would call exact.

    Such a share gets Agresti and Coull's, with two more of each outcome. That is about 1.4 / K,
    so two MCSEs come close to the rule of three.
    """
    if not 0 < share < 1:
        share, count = 2 / (count + 4), count + 4
    return math.sqrt(share * (1 - share) / count)


def accumulate(pieces: Iterable[Series]) -> dict[str, Moments]:
    """The moments of each series that has any value."""
    moments: dict[str, Moments] = {}
    for piece in pieces:
        for name, values in piece.items():
            own = _of_events(values) if values.itemsize == 1 else Moments(*_of_numbers(values))
            if own.size:
                moments[name] = moments[name].joined(own) if name in moments else own
    return moments


def _of_events(events: Floats | Booleans) -> Moments:
    hits = int(np.count_nonzero(events))
    share = hits / (len(events) or 1)
    return Moments(len(events), share, hits * (1 - share))


@summing_kernel
def _of_numbers(values: Floats | Booleans) -> tuple[int, float, float]:
    # Summing about one of the values makes a constant's mean exact, and its variance zero.
    origin = 0.0
    for i in range(len(values)):
        if abs(values[i]) < math.inf:
            origin = values[i]
            break
    size, total = 0, 0.0
    for i in range(len(values)):
        present = values[i] == values[i]
        size += present
        total += values[i] - origin if present else 0.0
    mean = origin + total / size
    squares = 0.0
    for i in range(len(values)):
        deviation = values[i] - mean if values[i] == values[i] else 0.0
        squares += deviation * deviation
    return size, mean, squares


# The terms of a Monte Carlo error, in memory that does not grow with the replicates.
#
# Replicates whose numbers are `MOST_TERMS` apart share one term, which is the sum of theirs. Sums
# of independent terms keep their variance and their skew, and every sample pools the same
# replicates, so two pools can still be subtracted term by term. The standard error of a difference
# is then itself uncertain by about 0.3%.

MOST_TERMS = 2**16
_NOTHING = np.empty((2, 0))


class Pool:
    """The pooled terms of a Monte Carlo error, added in order of replicate. NaN is absent."""

    def __init__(self, pieces: Iterable[Floats] = ()) -> None:
        self._length, self._origin, self._totals = 0, math.nan, _NOTHING
        for piece in pieces:
            self.add(piece, len(piece))

    def add(self, values: Floats | Booleans | None, length: int) -> None:
        first, self._length = self._length, self._length + length
        if (size := min(self._length, MOST_TERMS)) > (held := self._totals.shape[1]):
            earlier, self._totals = self._totals, np.zeros((2, size))
            if held:
                self._totals[:, :held] = earlier
        if values is not None:
            self._origin = _add(values.astype(float), first, self._origin, self._totals)

    def centred(self) -> Floats:
        """The terms about their mean."""
        return _centred(self._totals)


@kernel
def set_norm(terms: Floats, norm: float) -> bool:
    """Centre the terms and scale them to ``norm`` in place, NaN as 0. False if none varies."""
    origin, count, total, squares = math.nan, 0, 0.0, 0.0
    for term in terms:
        if term == term:
            origin = origin if count else term
            count, total = count + 1, total + (term - origin)
    mean = origin + total / max(count, 1)
    for i in range(len(terms)):
        terms[i] = terms[i] - mean if terms[i] == terms[i] else 0.0
        squares += terms[i] * terms[i]
    if not 0 < squares < math.inf:
        return False
    factor = norm / math.sqrt(squares)
    for i in range(len(terms)):
        terms[i] *= factor
    return True


@kernel
def _add(values: Floats, first: int, origin: float, totals: Floats) -> float:
    """Add values to the totals about the first value, so that a constant has no terms."""
    for i in range(len(values)):
        if values[i] != values[i]:
            continue
        if origin != origin:
            origin = values[i]
        at = (first + i) % MOST_TERMS
        totals[0, at] += values[i] - origin
        totals[1, at] += 1
    return origin


@kernel
def _centred(totals: Floats) -> Floats:
    total, count = 0.0, 0.0
    for i in range(totals.shape[1]):
        total += totals[0, i]
        count += totals[1, i]
    mean = total / count if count else 0.0
    terms = np.empty(totals.shape[1])
    for i in range(len(terms)):
        terms[i] = totals[0, i] - mean * totals[1, i]
    return terms
