"""The terms of a Monte Carlo error, in memory that does not grow with the replicates.

Replicates whose numbers are `MOST_TERMS` apart share one term, which is the sum of theirs. Sums of
independent terms keep their variance and their skew, and every sample pools the same replicates, so
two pools can still be subtracted term by term. The standard error of a difference is then itself
uncertain by about 0.3%.
"""

import math
from collections.abc import Iterable

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.jit import kernel

MOST_TERMS = 2**16
_NOTHING = np.empty((2, 0))


class Pool:
    """Values that arrive in the order of their replicates. NaN is absent."""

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
    """Centre and scale in place, with 0 for NaN. False if nothing varies, so that it cannot be."""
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
    """Sums are taken about the first value, so that a constant has no terms at all."""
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
