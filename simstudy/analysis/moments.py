"""The mean and variance of a series that arrives in pieces."""

import math
from collections.abc import Iterable, Mapping

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats

Series = Mapping[str, Floats | Booleans]
"""Named values, one a replicate. NaN is absent."""


class Moments:
    """Running sums about the first value, so that an offset such as 1e9 costs no digits.

    Results are NumPy floats: too few values give NaN, not an exception.
    """

    __slots__ = ("_shift", "_squares", "_sum", "count")

    def __init__(self) -> None:
        self.count = 0
        self._shift = 0.0
        self._sum = self._squares = np.float64(0)

    def add(self, values: Floats | Booleans) -> None:
        if values.dtype.kind == "b":
            hits = np.count_nonzero(values)
            self.count += len(values)
            self._sum += hits - len(values) * self._shift
            self._squares += hits * (1 - 2 * self._shift) + len(values) * self._shift**2
        elif len(values):
            self._add_floats(values)

    def _add_floats(self, values: Floats | Booleans) -> None:
        if not self.count:
            self._shift = values[0] if math.isfinite(values[0]) else 0.0
        shifted = values - self._shift
        total = np.add.reduce(shifted)
        if math.isnan(total) and (absent := np.isnan(values)).any():
            self.add(values[~absent])
            return
        self.count += len(values)
        self._sum += total
        # Not a BLAS dot product, whose digits depend on the number of threads.
        self._squares += np.add.reduce(np.square(shifted, out=shifted))

    @property
    def total(self) -> float:
        return self._sum + self._shift * self.count

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def sum_of_squares(self) -> float:
        """About the mean."""
        return max(self._squares - self._sum * self._sum / self.count, np.float64(0))

    @property
    def variance(self) -> float:
        """With the divisor count − 1."""
        return self.sum_of_squares / (self.count - 1)

    @property
    def mcse(self) -> float:
        """The standard error of the mean."""
        return (self.variance / self.count) ** 0.5


def accumulate(pieces: Iterable[Series]) -> dict[str, Moments]:
    """The moments of each series that has any value."""
    moments: dict[str, Moments] = {}
    for piece in pieces:
        for name, values in piece.items():
            if name not in moments:
                moments[name] = Moments()
            moments[name].add(values)
    return {name: each for name, each in moments.items() if each.count}
