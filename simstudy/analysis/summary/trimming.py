"""Leaving extreme estimates out of a summary."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.analysis.summary.moments import Series
from simstudy.analysis.summary.order_statistics import order_statistics
from simstudy.analysis.summary.quantiles import quantiles
from simstudy.analysis.summary.sample import Chunks, Sample
from simstudy.errors import InputError

_QUARTILES = (0.25, 0.5, 0.75)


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

    def apply(self, chunks: Chunks) -> Chunks:
        if not self.share and not self.iqrs:
            return chunks
        low, high = self._limits(chunks)

        def trimmed(chunk: Sample) -> Sample:
            errors = chunk.errors()
            return chunk if errors is None else chunk.keeping(~((errors < low) | (errors > high)))

        return lambda: map(trimmed, chunks())

    def _limits(self, chunks: Chunks) -> tuple[float, float]:
        def pieces() -> Iterator[Series]:
            return ({"error": errors} for each in chunks() if (errors := each.errors()) is not None)

        count = sum(int(np.count_nonzero(~np.isnan(piece["error"]))) for piece in pieces())
        if not count:
            return -math.inf, math.inf
        if self.iqrs:
            found = quantiles(pieces, {"error": count}, {"error": _QUARTILES})
            low, median, high = (found["error", p].value for p in _QUARTILES)
            return median - self.iqrs * (high - low), median + self.iqrs * (high - low)
        # Rounded first, since 0.29 * 100 falls just short of 29.
        cut = math.floor(round((self.share or 0) * count, 6))
        ends = order_statistics(pieces, {"error": count}, {"error": [cut, count - 1 - cut]})
        return ends["error"][cut], ends["error"][count - 1 - cut]
