"""One estimator's results for consecutive replicates of one cell."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from simstudy.numerics.arrays import Booleans, Floats

OK, WARNED, FAILED = 0.0, 1.0, 2.0
QUANTITIES = ("estimate", "se", "lower", "upper", "p_value", "truth")


@dataclass(frozen=True, eq=False)
class Replicates:
    """Column i is replicate ``first + i``.

    Attributes
    ----------
    status
        `OK`, `WARNED` (kept, and counted) or `FAILED`; NaN if it has not been run.
    values
        By (quantity, term), for those of `QUANTITIES` that exist; NaN where a replicate failed.
        ``lower`` and ``upper`` follow `simstudy.numerics.confidence_sets`.
    diagnostics
        By name; NaN where a replicate failed.
    message
        The id of each replicate's failure or warning, 0 for none; None if there are none at all.
    texts
        The text of each id. It is filled for writing; `Store.message` looks an id up.
    """

    first: int
    status: Floats
    values: Mapping[tuple[str, str], Floats] = field(default_factory=dict)
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)
    message: Floats | None = None
    texts: Mapping[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.status)

    @property
    def ok(self) -> Booleans:
        return self.status < FAILED

    @property
    def failed(self) -> Booleans:
        return self.status == FAILED
