"""Verdicts on a scenario's expectations.

Only a failure can be a false alarm, so only refuting a claim shares the file's rate among its
comparisons (Bonferroni). An expectation passes only if all of its comparisons are established,
so each may use the whole rate (the intersection-union principle).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Literal

import pandas as pd

from simstudy.analysis.claims import CellClaim, Claims
from simstudy.analysis.summary.frames import with_factors
from simstudy.analysis.summary.reading import Known, ReadOptions
from simstudy.errors import InputError
from simstudy.scenario.model import Scenario
from simstudy.scenario.schema import MOST_REPLICATES
from simstudy.scenario.specs import ExpectSpec
from simstudy.store.reader import Store

Verdict = Literal["pass", "inconclusive", "fail"]
_WORST_FIRST: tuple[Verdict, ...] = ("fail", "inconclusive", "pass")
_ROUNDING = 1e-10
_POWER = 0.9


@dataclass(frozen=True)
class Finding:
    """The verdict on one comparison.

    Attributes
    ----------
    low, high
        The limits that decided it: of the value, or of its gap from a rival's.
    needed
        If it is inconclusive, the replicates that would settle it nine times in ten, were the
        value exact. None if no run could be so large.
    excess_failures
        The share of failed fits that was allowed, if more than that failed.
    """

    comparison: CellClaim
    verdict: Verdict
    low: float
    high: float
    needed: int | None = None
    excess_failures: float | None = None


@dataclass(frozen=True)
class ExpectationOutcome:
    """The findings on the expectation at ``position`` in the block."""

    position: int
    name: str
    location: str
    findings: list[Finding]

    @cached_property
    def verdict(self) -> Verdict:
        return _worst(finding.verdict for finding in self.findings)


@dataclass(frozen=True, repr=False)
class CheckResult:
    """What `simstudy.check` found. It is true only if every expectation passed."""

    name: str
    false_alarm_rate: float
    outcomes: list[ExpectationOutcome]
    command: tuple[str, ...] = ()
    """The command line that repeats the check, if the scenario is a file."""

    @property
    def verdict(self) -> Verdict:
        return _worst(outcome.verdict for outcome in self.outcomes)

    @property
    def passed(self) -> bool:
        return self.verdict == "pass"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        lines = (f"\n  {outcome.verdict}: {outcome.name}" for outcome in self.outcomes)
        return f"<CheckResult of {self.name}: {self.verdict}{''.join(lines)}>"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each comparison."""
        pairs = [(outcome, finding) for outcome in self.outcomes for finding in outcome.findings]
        levels = [finding.comparison.cells[0] for _, finding in pairs]
        frame, _ = with_factors([_row(*pair) for pair in pairs], levels, position=1)
        return frame.astype({"replicates_needed": "Int64"})


def judge(
    store: Store,
    scenario: Scenario,
    *,
    cells: Sequence[int] | None = None,
    replicates: int | None = None,
    complete: bool = False,
    known: Known | None = None,
) -> CheckResult:
    """Judge the expectations on the store's ``cells``, or all of them, at their first replicates.

    An expectation that concerns none of those cells is left out, or with ``complete`` refused.
    ``known`` looks up the store's summary.
    """
    spec = expectations_of(scenario)
    manifest, reference = store.manifest, scenario.spec.reference
    if (manifest.measures, manifest.reference) != (scenario.measures, reference):
        known = None
    limits = scenario.replicate_limits if replicates else {}
    reading = ReadOptions(
        store, replicates, reference, scenario.measures, known=known, limits=limits
    )
    places = [scenario.locate(("expect", "that", i)) for i in range(len(spec.that))]
    comparisons = []
    made = Claims(reading, scenario, cells).comparisons(spec.that)
    for own, place in zip(made, places, strict=True):
        if complete and not own:
            own = "its estimators estimate its terms in none of its cells"
        if isinstance(own, str):
            raise InputError(f"{place}: expect: {own}")
        comparisons.append(own)
    if not (total := sum(map(len, comparisons))):
        raise InputError(f"no expectation of {scenario.name} concerns the cells that were run")
    outcomes = []
    for position, (expectation, own) in enumerate(zip(spec.that, comparisons, strict=True)):
        allowed = expectation.max_failure_rate
        allowed = spec.max_failure_rate if allowed is None else allowed
        if findings := [_finding(each, spec.false_alarm_rate, total, allowed) for each in own]:
            outcomes.append(
                ExpectationOutcome(position, expectation.title, places[position], findings)
            )
    return CheckResult(scenario.name, spec.false_alarm_rate, outcomes)


def expectations_of(scenario: Scenario) -> ExpectSpec:
    if scenario.spec.expect is None:
        raise InputError(
            f"{scenario.name} has nothing to check; add a block such as 'expect: [{{bias: 0}}]'"
        )
    return scenario.spec.expect


def _worst(verdicts: Iterable[Verdict]) -> Verdict:
    return min(verdicts, key=_WORST_FIRST.index)


def _finding(comparison: CellClaim, rate: float, total: int, allowed: float) -> Finding:
    relation = comparison.relation
    refuting = rate / total / (2 if relation in ("equals", "between") else 1)
    low, high = comparison.limits(refuting)
    if comparison.failure_rate > allowed + _ROUNDING and comparison.measure != "failure_rate":
        return Finding(comparison, "fail", low, high, excess_failures=allowed)

    centre, least, most = _bounds(comparison)
    sizes = [comparison.value, comparison.mcse, *comparison.targets]
    slack = _ROUNDING * sum(abs(size) for size in sizes if math.isfinite(size))
    strict = relation in ("below", "above")
    tied = strict and high - low <= slack and min(abs(centre - least), abs(centre - most)) <= slack
    if high < least - slack or low > most + slack or tied:
        return Finding(comparison, "fail", low, high)
    if relation == "equals":
        informed = math.isfinite(high - low) or low == high
        return Finding(comparison, "pass" if informed else "inconclusive", low, high)
    inner = comparison.limits(rate)
    if least - slack <= inner[0] and inner[1] <= most + slack:
        return Finding(comparison, "pass", *inner)
    tail = rate if least < centre < most else refuting
    return Finding(comparison, "inconclusive", *comparison.limits(tail), _needed(comparison, tail))


def _bounds(comparison: CellClaim) -> tuple[float, float, float]:
    """The value, or its gap from a rival's, and the least and the most that the claim allows."""
    centre, targets = comparison.value, comparison.targets
    if comparison.rival is not None:
        centre, targets = centre - targets[0], (0.0,)
    least = -math.inf if comparison.relation == "below" else targets[0]
    return centre, least, math.inf if comparison.relation == "above" else targets[-1]


def _needed(comparison: CellClaim, tail: float) -> int | None:
    """The replicates K at which limits that narrow as 1 / √K would safely clear the bounds."""
    centre, least, most = _bounds(comparison)
    low, high = comparison.limits(tail)
    if centre in (least, most) or not math.isfinite(centre + high - low):
        return None
    overshoot = max(
        (high - centre if bound > centre else centre - low) / abs(bound - centre)
        for bound in ((least, most) if least < centre < most else [min(max(centre, least), most)])
    )
    room = 1 - NormalDist().inv_cdf(_POWER) / NormalDist().inv_cdf(tail)
    needed = max(comparison.replicates * min(overshoot * room, 1e9) ** 2, comparison.replicates + 1)
    if needed > MOST_REPLICATES:
        return None
    unit = 10 ** max(math.floor(math.log10(needed)) - 1, 0)
    return math.ceil(needed / unit) * unit


def _row(outcome: ExpectationOutcome, finding: Finding) -> dict[str, object]:
    comparison = finding.comparison
    ends = dict(zip(("target", "upper_target"), comparison.targets, strict=False))
    return {
        "expectation": outcome.name,
        **{key: getattr(comparison, key) for key in ("estimator", "term", "measure", "relation")},
        "rival": comparison.rival,
        "target": ends["target"],
        "upper_target": ends.get("upper_target", math.nan),
        "value": comparison.value,
        "mcse": comparison.mcse,
        "low": finding.low,
        "high": finding.high,
        "verdict": finding.verdict,
        "replicates": comparison.replicates,
        "replicates_needed": finding.needed,
        "failure_rate": comparison.failure_rate,
        "unstable": bool(comparison.unstable),
    }
