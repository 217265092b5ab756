"""From a printed figure and our value to a verdict."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from simstudy.analysis.comparison.reproduced import Reproduced
from simstudy.analysis.comparison.result import (
    DIFFERS,
    KNOWN_DIFFERENCE,
    NOT_COMPARABLE,
    SAME_DIGITS,
    WITHIN_ERROR,
)
from simstudy.analysis.comparison.tables import Figure, Levels
from simstudy.analysis.significance import fisher_test, standardised, t_test

_SPREADS = ("sd", "mse", "rmse", "model_se")
_UNSTABLE = "A few of our replicates dominate it, so its Monte Carlo error is unknown."


@dataclass(frozen=True)
class Pair:
    """A printed figure beside ours. ``exact`` means that both come from the same data sets."""

    figure: Figure
    levels: Levels
    ours: Reproduced
    exact: bool

    @cached_property
    def pinned(self) -> "Pair | None":
        """For a known difference, ours beside what we are known to get."""
        if (pin := self.figure.pin) is None:
            return None
        figure = replace(self.figure, printed=pin.value, replicates=pin.replicates, pin=None)
        return replace(self, figure=replace(figure, known_differences=None), exact=False)

    @property
    def gap(self) -> float:
        """Ours minus the printed figure, beyond its rounding."""
        return self.ours.value - self.figure.printed.nearest(self.ours.value)

    @cached_property
    def se(self) -> float:
        """Of the gap. The paper's MCSE is taken to be ours, at its own number of replicates."""
        ours, figure = self.ours, self.figure
        if not math.isfinite(ours.value):
            return math.nan
        ratio = ours.replicates / figure.replicates
        printed = figure.printed.nearest(ours.value)
        if figure.ours.kind == "proportion":
            pooled = (ratio * ours.value + printed) / (1 + ratio)
            variance = max(pooled * (figure.reading.scale - pooled), 0)
            return math.sqrt(variance * (1 + ratio) / ours.used)
        se = ours.mcse * math.sqrt(1 + ratio)
        if figure.ours.name in _SPREADS and self.gap and min(printed, ours.value) > 0:
            # A spread's error grows with its size, so the gap is judged on the log scale.
            se *= self.gap / ours.value / math.log1p(self.gap / printed)
        return se

    @property
    def z(self) -> float:
        return standardised(self.gap, self.se)

    @property
    def allowance(self) -> float:
        known = self.figure.known_differences
        return abs(self.figure.printed.value) * known.up_to if known and known.up_to else 0.0

    def p_value(self, allowance: float) -> float:
        """Of the gap beyond ``allowance``."""
        ours, figure = self.ours, self.figure
        excess = math.copysign(max(abs(self.gap) - allowance, 0.0), self.gap)
        if excess == 0:
            return 1.0
        if self.exact:
            return 0.0
        if figure.ours.kind != "proportion":
            return t_test(standardised(excess, self.se), ours.degrees)
        # A share of only some replicates would have had as few of the paper's.
        rested_on = ours.used / max(ours.replicates - ours.failed - ours.dropped, ours.used)
        scale, theirs = figure.reading.scale, max(round(figure.replicates * rested_on), 1)
        hits = round(ours.value / scale * ours.used)
        return fisher_test(hits, ours.used, round((ours.value - excess) / scale * theirs), theirs)

    def untested(self) -> tuple[str, str] | None:
        """The verdict and its reason, if no test is needed to reach them."""
        known, excluded = self.figure.known_differences, self.figure.not_comparable
        if self.ours.failed == self.ours.replicates:
            return DIFFERS, "Every fit failed."
        if excluded and not self.exact:
            return NOT_COMPARABLE, excluded.reason
        if self.figure.pin and (problem := self.figure.pin.problem):
            return DIFFERS, problem
        if known and not (known.up_to or known.ours):
            return KNOWN_DIFFERENCE, known.reason
        if math.isinf(self.ours.value) and self.figure.ours.name == "ci_length":
            return DIFFERS, "Some of our sets are unbounded; see the option `finite`."
        if not math.isfinite(self.ours.value) or self.ours.used < 2:
            return DIFFERS, "Our fits give no finite value for this measure."
        return None

    def verdict(self, cutoff: float) -> tuple[str, str]:
        if settled := self.untested():
            return settled
        if self.pinned and (known := self.figure.known_differences):
            if self.pinned.p_value(0.0) > cutoff:
                return KNOWN_DIFFERENCE, known.reason
            return DIFFERS, "It is listed as a known difference, but ours is not what that pins."
        if self.p_value(self.allowance) <= cutoff:
            return DIFFERS, "The data sets are the paper's, yet the digits are not." * self.exact
        if (known := self.figure.known_differences) and self.p_value(0.0) <= cutoff:
            return KNOWN_DIFFERENCE, known.reason
        if not self.exact and math.isnan(self.ours.mcse):
            return NOT_COMPARABLE, "Our value has no Monte Carlo error to judge it by."
        if not self.exact and (self.ours.unstable or not math.isfinite(self.se)):
            return NOT_COMPARABLE, _UNSTABLE
        return WITHIN_ERROR if self.gap else SAME_DIGITS, ""


def tested_p_values(pairs: Sequence[Pair]) -> list[float]:
    """The family of tests. A figure that is printed twice counts once."""
    distinct = {
        (pair.figure.estimator, pair.figure.measure, pair.figure.printed, pair.ours): pair.pinned
        or pair
        for pair in pairs
        if (pair.pinned or not pair.exact) and not pair.untested()
    }
    p_values = (pair.p_value(pair.allowance) for pair in distinct.values())
    return [p_value for p_value in p_values if not math.isnan(p_value)]
