"""A number as a paper prints it, which stands for every value that would print that way."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Self

from simstudy.files.spelling import NO_NUMBER
from simstudy.store.manifest import Level

_PRINTED = re.compile(
    r"(?P<bound>[<>]=?|[≤≥])?\s*"
    r"(?P<number>[+-]?(?:[0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})(?:[eE][+-]?[0-9]{1,2})?)\s*%?"
)
_ABSENT = re.compile(rf"{NO_NUMBER}|[-‐‒–—―−.…·]+")
# A value exactly half way between two printed ones may round to either.
_SLACK = 1 + 1e-9


@dataclass(frozen=True)
class Printed:
    """``value`` is the number itself; ``low`` and ``high`` are what rounding leaves open."""

    text: str
    value: float
    low: float
    high: float

    @classmethod
    def parse(cls, text: str, *, significant: int | None = None) -> Self | None:
        """Read "+0.0033", "96.1%", "1.2e-3" or "<0.001". None if ``text`` is no such thing."""
        if not (match := _PRINTED.fullmatch(text.replace("−", "-").replace("–", "-"))):
            return None
        number = Decimal(match["number"])
        value = float(number)
        if bound := match["bound"]:
            limits = (-math.inf, value) if bound[0] in "<≤" else (value, math.inf)
            return cls(text, value, *limits)
        place = int(number.as_tuple().exponent)
        if significant and number:
            place = max(place, number.adjusted() - significant + 1)
        half = _SLACK * 10.0**place / 2
        return cls(text, value, value - half, value + half)

    def nearest(self, ours: float) -> float:
        """The value nearest to ``ours`` that would have been printed this way."""
        return min(max(ours, self.low), self.high)


def is_absent(text: str) -> bool:
    """Whether it is a blank, a dash or a missing value."""
    return _ABSENT.fullmatch(text.strip()) is not None


def level_printed_as(text: str, levels: Sequence[Level]) -> Level | None:
    """None if ``text`` is none of the levels. R and spreadsheets write true as TRUE."""
    number = Printed.parse(text)
    for level in levels:
        if isinstance(level, str):
            if level == text or (level in ("true", "false") and level == text.lower()):
                return level
        elif number and math.isclose(level, number.value, rel_tol=1e-9):
            return level
    return None
