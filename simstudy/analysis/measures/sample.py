"""The replicates that measures are computed from: one cell, one estimator, one term."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats
from simstudy.store.replicates import FAILED, OK, Replicates

TRIMMED = FAILED + 1
_RESULTS = ("estimate", "se", "lower", "upper", "p_value")


class Edge(NamedTuple):
    """One cut of a trimmed sample, by replicate.

    Attributes
    ----------
    inflow
        Its term in the error of the number of replicates that the cut lets in.
    weight
        Its weight in an average of the replicates that lie just at the cut.
    """

    inflow: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class ReplicateSample:
    """Position i of every array is the same replicate. NaN is a value that does not exist.

    Attributes
    ----------
    estimate, se, lower, upper, p_value
        None where the estimator has no such result.
    truth
        One number, or one for each replicate. NaN if it is unknown.
    status
        As in `Replicates`, or `TRIMMED`. If None, replicates without any result have failed.
    reference
        The reference estimator's sample from the same data sets. Its length may differ.
    other_terms
        The same fits' samples of their other terms, if a measure needs them.
    edges
        Where it was trimmed.
    """

    estimate: Floats | None = None
    se: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    p_value: Floats | None = None
    truth: Floats | float = math.nan
    status: Floats | None = None
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)
    reference: "ReplicateSample | None" = None
    df: Floats | None = None
    other_terms: Mapping[str, "ReplicateSample"] = field(default_factory=dict)
    edges: Sequence[Edge] = ()

    @classmethod
    def of(cls, replicates: Replicates, term: str, truth: float | None) -> Self:
        """One term of stored replicates. A ``truth`` of None is read from them."""
        values = replicates.values
        results: dict[str, Any] = {name: values.get((name, term)) for name in _RESULTS}
        return cls(
            **results,
            truth=values.get(("truth", term), math.nan) if truth is None else truth,
            df=values.get(("df", term)),
            status=replicates.status,
            diagnostics=replicates.diagnostics,
        )

    def __len__(self) -> int:
        return len(self.outcomes() if self.status is None else self.status)

    def errors(self) -> Floats | None:
        """Estimate minus truth; the estimate itself if the truth is unknown."""
        return None if self.estimate is None else self.estimate - self.origin

    @property
    def origin(self) -> Floats | float:
        return self.truth if self.has_truth else 0.0

    @property
    def has_truth(self) -> bool:
        return isinstance(self.truth, np.ndarray) or math.isfinite(self.truth)

    def outcomes(self) -> Floats:
        """Each replicate's status, where one with no result for this term has failed."""
        results = list(self._results().values())
        status = np.full(len(results[0]), OK) if self.status is None else self.status
        if not results or not (absent := np.isnan(results[0])).any():
            return status
        for values in results[1:]:
            absent &= np.isnan(values)
        return np.where(absent & (status < FAILED), FAILED, status)

    def keeping(self, keep: Booleans) -> Self:
        """The sample with the other replicates trimmed: blanked in place, and counted."""
        status = self.outcomes()
        results: dict[str, Any] = _blank(self._results(), keep)
        return replace(
            self,
            **results,
            status=np.where(~keep & (status < FAILED), TRIMMED, status),
            diagnostics=_blank(self.diagnostics, keep),
        )

    def against(self, reference: "ReplicateSample | None") -> Self:
        return self if reference is None else replace(self, reference=reference)

    def _results(self) -> dict[str, Floats]:
        return {name: values for name in _RESULTS if (values := getattr(self, name)) is not None}


Chunks = Callable[[], Iterable[ReplicateSample]]
"""A sample in consecutive pieces, which can be gone through more than once."""


def resized(values: Floats, length: int, fill: float = math.nan) -> Floats:
    """``values``, cut or padded to ``length``."""
    if len(values) >= length:
        return values[:length]
    return np.concatenate([values, np.full(length - len(values), fill)])


def _blank(arrays: Mapping[str, Floats], keep: Booleans) -> dict[str, Floats]:
    return {name: np.where(keep, values, np.nan) for name, values in arrays.items()}
