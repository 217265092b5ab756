"""What a search is asked for, and what it answers."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from simstudy.analysis.planning.search import Crossing
from simstudy.analysis.summary.catalogue import find_measure
from simstudy.errors import InputError
from simstudy.scenario.measure_names import Measure

_GOAL = re.compile(
    r"(?P<name>abs\s*\(\s*(?P<signless>\w+)\s*\)|\w+)\s*(?P<relation>[<>=]=?|[≤≥])\s*"
    r"(?P<target>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?)"
)
_SIDES = {">": 1, "≥": 1, "<": -1, "≤": -1, "=": 0}
_ANSWER = ("value", "lower", "upper", "holds", "reason")


@dataclass(frozen=True)
class Goal:
    """``name`` is the measure as the user wrote it."""

    name: str
    measure: Measure
    absolute: bool
    relation: str
    target: float

    @classmethod
    def parse(cls, text: str, own: Mapping[str, str] | None = None) -> Self:
        """Read ``power >= 0.8`` or ``abs(bias) < 0.01``."""
        if not (match := _GOAL.fullmatch(text.strip()[:200])):
            raise InputError(
                f"until: write a measure and its target, as in 'power >= 0.8', not {text!r:.60}"
            )
        name = match["signless"] or match["name"]
        measure = find_measure(name, [name], own)
        target, absolute = float(match["target"]), bool(match["signless"])
        if not measure.has_mcse or measure.name == "relative_precision":
            raise InputError(f"until: {name} is not a measure that can be solved for")
        if measure.kind == "proportion" and not 0 < target < 1:
            raise InputError(f"until: a target for {name} lies between 0 and 1, as 0.8 does")
        if (measure.kind == "positive" or absolute) and target <= 0:
            raise InputError(f"until: a target for {match['name']} must be positive")
        return cls(match["name"], measure, absolute, match["relation"], target)

    def __str__(self) -> str:
        return f"{self.name} {self.relation} {self.target:g}"

    def answer(self, crossing: Crossing, step: float | None) -> dict[str, Any]:
        """On steps, each value moves to the nearest at which the goal is met."""
        side = _SIDES[self.relation[0]] * (1 if crossing.rising else -1)
        values = list(crossing[:3])
        if step:
            x, lower, upper = (value / step for value in values)
            if side:
                steps = [side * math.ceil(side * value) for value in (x, lower, upper)]
            else:
                steps = [round(x), math.floor(lower), math.ceil(upper)]
            values = [float(f"{count * step:.12g}") for count in steps]
        holds = {1: "or more", -1: "or less", 0: "about"}[side]
        return dict(zip(_ANSWER, [*values, holds, ""], strict=True))

    @staticmethod
    def no_answer(reason: str) -> dict[str, Any]:
        return dict(zip(_ANSWER, [math.nan, math.nan, math.nan, "", reason], strict=True))


@dataclass(frozen=True, eq=False)
class Solutions:
    """The values of ``factor`` at which ``goal`` is reached.

    Attributes
    ----------
    table
        The other factors, ``estimator``, ``term``, the ``value`` with its 95% Monte Carlo interval
        (``lower``, ``upper``), on which side of it the goal ``holds``, the ``reason`` where there
        is no value, all the ``replicates`` that the search used, and the ``failure_rate`` of the
        fits in the run nearest to the value.
    notes
        What a reader must know to weigh the answers, such as that fits failed.
    """

    factor: str
    goal: str
    factors: tuple[str, ...]
    table: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    @property
    def solved(self) -> bool:
        return bool(self.table["value"].notna().all())
